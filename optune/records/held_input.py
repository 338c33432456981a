"""The exact response of a low-order model to an input that holds between uneven samples."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from optune.analysis.reduction import LowOrder
from optune.records.record import Array, Record

_LAGS_APART = 1e-5
"""Equal lags are moved this far apart, relatively, so that one formula serves; the error is of its square."""


class HeldInput:
    """An input that is 0 until `times[0]`, and has `levels[k]` from `times[k]` on."""

    def __init__(self, times: Array, levels: Array) -> None:
        self._times, self._levels = times, levels
        self._areas = np.append(0, np.cumsum(levels[:-1] * np.diff(times)))
        self._shortfalls: Callable[[float], Array] = lru_cache(maxsize=3)(self._solve_shortfalls)

    @classmethod
    def of(cls, record: Record) -> "HeldInput":
        """Return a record's controller output, less its level at rest."""
        changes = np.append(0, record.op.moves)
        return cls(record.op.time[changes], record.op.values[changes] - record.rest_op)

    def _solve_shortfalls(self, lag: float) -> Array:
        """Return how far a lag's output is behind the input, just after each move."""
        from scipy.linalg.lapack import dtbtrs

        # Each is the one before, decayed, plus the move: a bidiagonal system, solved in linear time.
        bands = np.zeros((2, len(self._times)), order="F")
        bands[1, :-1] = -np.exp(-np.diff(self._times) / lag)
        return dtbtrs(bands, np.diff(self._levels, prepend=0), uplo="L", diag="U")[0]

    def response(self, dynamics: LowOrder, times: Array) -> Array:
        """Return the output, from rest and for a gain of 1, at the given times."""
        shifted = times - dynamics.delay
        last = np.maximum(np.searchsorted(self._times, shifted, side="right") - 1, 0)
        since = np.maximum(shifted - self._times[last], 0)

        def behind(lag: float) -> Array:
            return self._shortfalls(lag)[last] * np.exp(-since / lag)

        level = self._levels[last]
        if dynamics.integrating:
            (lag,) = dynamics.lags
            return self._areas[last] + level * since - lag * (level - behind(lag))
        if len(dynamics.lags) == 1:
            return level - behind(*dynamics.lags)
        fast, slow = sorted(dynamics.lags)
        if slow - fast < _LAGS_APART * slow:
            fast, slow = (fast + slow) / 2 * (1 - _LAGS_APART), (fast + slow) / 2 * (1 + _LAGS_APART)
        return level - (slow * behind(slow) - fast * behind(fast)) / (slow - fast)
