"""The least-squares search for a low-order model.

The output is linear in the gain and the levels, so those are solved for, and only the lags and the delay are searched:
first over a wide grid on a sample of the rows, then locally on all rows.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optune.analysis.reduction import LowOrder
from optune.core.display import Progress
from optune.records.held_input import HeldInput
from optune.records.record import Array, Record, Signal

MODELS = ("fopdt", "sopdt", "integrating")
CLEARLY_BETTER = 0.6
"""A model with one more parameter must cut the RMS to this share before it is preferred."""

_LONGEST_LAG = 100
"""In lengths of the record."""
_SHORTEST_LAG = 0.01
"""In sample intervals."""
_SAMPLED_ROWS = 1200
_STARTS = 3


@dataclass(frozen=True)
class Estimate:
    dynamics: LowOrder
    gain: float
    rest_pv: float
    rest_op: float
    rms: float
    free_rest: bool
    at_rest: bool
    """False where the fitted input at rest differs from the record's by more than its noise."""

    @property
    def model(self) -> LowOrder:
        return replace(self.dynamics, gain=self.gain)


@dataclass(frozen=True, eq=False)
class Regression:
    """The fit of a record's process value, or of some of its rows, for given dynamics."""

    record: Record
    pv: Signal
    free_rest: bool = False
    """Whether the input at rest is fitted too, and not taken from the record."""

    @classmethod
    def sampled(cls, record: Record) -> "Regression":
        """Use rows from all over the record, and more of them soon after its largest moves."""
        op, pv = record.op, record.pv
        if len(pv) <= _SAMPLED_ROWS:
            return cls(record, pv)
        sizes = np.abs(np.diff(op.values, prepend=record.rest_op))
        largest = np.argsort(sizes)[-min(6, int(np.count_nonzero(sizes))) :]
        after = np.searchsorted(pv.time, op.time[largest])[:, None] + np.geomspace(1, len(pv), 100).astype(int) - 1
        spread = np.random.default_rng(0).integers(len(pv), size=_SAMPLED_ROWS // 2)  # a stride could alias
        rows = np.union1d(after, spread)
        return cls(record, pv.rows(rows[rows < len(pv)]))

    @cached_property
    def _input(self) -> HeldInput:
        return HeldInput.of(self.record)

    def responses(self, dynamics: LowOrder) -> Array:
        """Return the unit response to the record's input and, if the rest is free, to a change of that rest."""
        rows = [self._input.response(dynamics, self.pv.time)]
        if self.free_rest:
            op, pv = self.record.op, self.record.pv
            # An op that is on its way at once has likely just stepped. Any other has long been where it is.
            first = op.held_at(pv.time[:6])
            just_now = first[0] != first[3] and abs(first[-1] - first[0]) > 6 * op.noise
            head_start = 0 if just_now else dynamics.delay + 20 * dynamics.integrating * dynamics.lags[0]
            rows.append(HeldInput(op.time[:1] - head_start, np.ones(1)).response(dynamics, self.pv.time))
        return np.array(rows)

    def weighted(self, rows: Array) -> Array:
        """Return signals as they count in the sum of squares."""
        return rows

    @cached_property
    def _level(self) -> Array:
        return self.weighted(np.ones(len(self.pv)))

    def _levelled(self, rows: Array) -> tuple[Array, Array]:
        """Return the level that suits each signal best, and the weighted rest."""
        rows = self.weighted(rows)
        levels = rows @ self._level / (self._level @ self._level)
        return levels, rows - np.multiply.outer(levels, self._level)

    @cached_property
    def _levelled_pv(self) -> tuple[Array, Array]:
        return self._levelled(self.pv.values)

    def _solve(self, dynamics: LowOrder) -> tuple[Array, float, Array]:
        (means, responses), (level, pv) = self._levelled(self.responses(dynamics)), self._levelled_pv
        sizes = np.linalg.norm(responses, axis=1) + np.finfo(float).tiny
        responses /= sizes[:, None]
        weights = np.linalg.lstsq(responses @ responses.T, responses @ pv, rcond=None)[0]
        return weights / sizes, float(level - weights / sizes @ means), pv - weights @ responses

    def predicted(self, dynamics: LowOrder) -> Array:
        factors, rest_pv, _ = self._solve(dynamics)
        return rest_pv + factors @ self.responses(dynamics)

    def residuals(self, dynamics: LowOrder) -> Array:
        return self._solve(dynamics)[2]

    def estimate(self, dynamics: LowOrder) -> Estimate:
        factors, rest_pv, residuals = self._solve(dynamics)
        shift = float(factors[1] / factors[0]) if self.free_rest and factors[0] else 0.0
        return Estimate(
            dynamics=dynamics,
            gain=float(factors[0]),
            rest_pv=float(rest_pv),
            rest_op=self.record.rest_op - shift,
            rms=float(np.std(residuals)),
            free_rest=self.free_rest,
            at_rest=abs(shift) <= 4 * _rest_noise(self.record),
        )

    def refine(self, start: LowOrder, tolerance: float = 1e-8) -> Estimate:
        from scipy.optimize import least_squares

        interval, duration = self.record.pv.interval, self.record.duration
        scale = max(interval, start.delay, min(*start.lags, duration) / 10)

        # In these variables short lags and the delay trade off linearly, and long lags move by ratios.
        def dynamics(variables: Array) -> LowOrder:
            return LowOrder(
                tuple((scale * np.sinh(variables[1:] - 1)).tolist()), scale * float(variables[0] - 1), start.integrating
            )

        def variables(delay: float, lags: Array) -> Array:
            return 1 + np.append(delay / scale, np.arcsinh(lags / scale))

        ones = np.ones(len(start.lags))
        low = variables(0, _SHORTEST_LAG * interval * ones)
        high = variables(duration, _LONGEST_LAG * duration * ones)
        first = np.clip(variables(start.delay, np.array(start.lags)), low, high)
        size = np.linalg.norm(self.residuals(dynamics(first))) or 1.0
        found = least_squares(
            lambda point: self.residuals(dynamics(point)) / size,
            first,
            bounds=(low, high),
            method="dogbox",
            ftol=tolerance,
            xtol=tolerance,
            max_nfev=40,
        ).x
        best = dynamics(found)
        return self.estimate(replace(best, lags=tuple(sorted(best.lags, reverse=True))))

    def search(self, model: str) -> Estimate:
        starts = self._second_order_starts() if model == "sopdt" else self._grid_starts(model == "integrating")
        return min((self.refine(start, 1e-5) for start in starts), key=lambda estimate: estimate.rms)

    def _grid_starts(self, integrating: bool) -> list[LowOrder]:
        interval, duration = self.record.pv.interval, self.record.duration
        lags = _ladder(interval / 2, duration, 3.0)
        delays = np.unique([0, *_ladder(interval, duration / 2, 1.5), *_correlation_peaks(self.record)])
        grid = [LowOrder((float(lag),), float(delay), integrating) for lag, delay in itertools.product(lags, delays)]
        costs = np.zeros(len(grid))
        with Progress("Searching for a model", len(grid)) as progress:
            for index, dynamics in enumerate(grid):
                costs[index] = np.linalg.norm(self.residuals(dynamics))
                progress.advance()
        # One start from each valley along the delay: a periodic input makes several.
        table = costs.reshape(len(lags), len(delays))
        least = np.pad(table.min(axis=0), 1, constant_values=np.inf)
        valleys = np.flatnonzero((least[1:-1] <= least[:-2]) & (least[1:-1] <= least[2:]))
        best = sorted(valleys, key=lambda column: least[column + 1])[:_STARTS]
        return [grid[table[:, column].argmin() * len(delays) + column] for column in best]

    def _second_order_starts(self) -> list[LowOrder]:
        first = self.search("fopdt").dynamics
        (lag,), delay = first.lags, first.delay
        shares = [(0.9, 0.7 * delay + 0.1 * lag, 0.3 * delay), (0.65, 0.55 * lag, max(0, delay - 0.3 * lag))]
        return [LowOrder((lag, 0.0), delay), *(LowOrder((share * lag, second), rest) for share, second, rest in shares)]


def _rest_noise(record: Record) -> float:
    """Return how far `rest_op` may be off, where it is one sample of a controller that answers noise."""
    return record.op.noise if record.initial_op is None and np.ptp(record.op.values[:4]) else 0.0


def _ladder(low: float, high: float, ratio: float) -> Array:
    return np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(ratio)))


def _correlation_peaks(record: Record) -> Array:
    """Return the delays at which moves of op and pv match best. A fast input makes valleys too narrow for the grid."""
    from scipy.fft import irfft, next_fast_len, rfft

    pv = record.pv
    times = np.linspace(pv.time[0], pv.time[-1], len(pv))
    moves, answers = np.diff(record.op.held_at(times)), np.diff(np.interp(times, pv.time, pv.values))
    length = next_fast_len(2 * len(times), real=True)
    match = irfft(rfft(answers, length) * rfft(moves, length).conj(), length)[: len(times) // 2]
    sizes = np.abs(match)
    peaks = np.flatnonzero((sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1)))
    return times[peaks[np.argsort(sizes[peaks])[-6:]]] - times[0]


def first_estimates(record: Record, models: Iterable[str] = ("fopdt", "integrating")) -> dict[str, Estimate]:
    """Return estimates from a sample of the rows. The input at rest is fitted too where that is clearly better."""
    sampled = Regression.sampled(record)
    estimates = {model: sampled.search(model) for model in models}
    for model, fixed in estimates.items():
        if record.initial_op is None and (_rest_noise(record) or fixed.rms > 1.2 * record.pv.noise):
            free = replace(sampled, free_rest=True).search(model)
            plausible = abs(free.rest_op - record.rest_op) < 10 * np.ptp(record.op.values)
            if plausible and free.rms < (1 if free.at_rest else CLEARLY_BETTER) * fixed.rms:
                estimates[model] = free
    return estimates
