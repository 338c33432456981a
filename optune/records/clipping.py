"""A process value that lies at the end of its transmitter's range."""

from dataclasses import dataclass

import numpy as np

from optune.records.record import MIN_SAMPLES, Array, Record

_HIDING_SHARE = 0.05
"""Of the samples. A briefer touch of the limit leaves most of the answer to be seen."""
_ROUND_OFF = 1e-6
"""Of the range. Smaller steps are a simulation's arithmetic, and no sensor's noise."""


@dataclass(frozen=True)
class Clipping:
    name: str
    level: float
    since: float
    share: float
    at_start: bool
    """A record may well begin at the end of the range, as a flow or a speed does at zero."""

    @property
    def hides_answer(self) -> bool:
        return self.share > _HIDING_SHARE and not self.at_start

    @property
    def warning(self) -> str:
        return (
            f"'{self.name}' lies flat at {self.level:g} in {self.share:.0%} of the samples, first at time "
            f"{self.since:g}, as where a transmitter saturates. That may hide part of the plant's answer, and put "
            "the result far off. Test again within the transmitter's range, or cut that stretch with --from and --to."
        )


def find_clipping(record: Record) -> list[Clipping]:
    """Return the extremes at which pv stands stiller than its noise, or its way there, allows."""
    pv, found = record.pv, []
    for level in np.unique([pv.values.min(), pv.values.max()]):
        flat = pv.values == level
        starts, ends = np.flatnonzero(np.diff(flat, prepend=False, append=False)).reshape(-1, 2).T
        starts = starts[ends - starts >= MIN_SAMPLES]
        if not starts.size:
            continue
        least = _ROUND_OFF * float(np.ptp(pv.values))
        # A second move of op can stop a plant dead, but a single step cannot.
        stops_dead = record.op.moves.size <= 1 and _stops_dead(_steps(pv.values[: starts[0]], least))
        if stops_dead or _is_noisy(_steps(pv.values[~flat], least)):
            found.append(Clipping(pv.name, float(level), float(pv.time[starts[0]]), float(flat.mean()), bool(flat[0])))
    return found


def _steps(values: Array, least: float) -> Array:
    steps = np.diff(values)
    return np.where(np.abs(steps) > least, steps, 0.0)


def _is_noisy(steps: Array) -> bool:
    """Whether a signal turns all the time and seldom repeats itself, unlike a smooth or a coarsely rounded one."""
    if len(steps) < 2 * MIN_SAMPLES:
        return False
    return bool(np.mean(steps[1:] * steps[:-1] < 0) > 0.15 and np.mean(steps == 0) < 0.25)


def _stops_dead(steps: Array) -> bool:
    """Whether the last samples still move at a good pace, where a plant that settles slows down."""
    steps = steps[-6:]
    return bool(len(steps) == 6 and np.all(steps * steps[0] > 0.6 * steps[0] ** 2))
