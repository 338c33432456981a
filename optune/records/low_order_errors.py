"""The standard errors of a low-order model, and of what matters for tuning it."""

import math
from dataclasses import dataclass

import numpy as np

from optune.analysis.reduction import LowOrder
from optune.records.search import Estimate, Regression
from optune.records.uncertainty import covariance


@dataclass(frozen=True)
class Errors:
    parameters: dict[str, float]
    errors: dict[str, float]
    shares: dict[str, float]
    """The relative errors of the gain, the lag and the apparent dead time."""
    dead_time: float
    """The apparent dead time: the delay and the short lags."""
    dead_time_error: float
    pace_share: float
    """The relative error of how fast the plant first answers, which sets kc. It is known long before the gain is."""


def standard_errors(regression: Regression, estimate: Estimate) -> Errors:
    dynamics, interval = estimate.dynamics, regression.record.pv.interval
    factors = np.array([1, regression.record.rest_op - estimate.rest_op][: 1 + regression.free_rest])
    times = np.array([*dynamics.lags, dynamics.delay])
    responses = regression.responses(dynamics)
    unit = factors @ responses
    rows = [unit]
    for step in np.diag(1e-4 * (times + interval)):
        *lags, delay = times + step
        moved = factors @ regression.responses(LowOrder(tuple(lags), delay, dynamics.integrating))
        rows.append(estimate.gain * (moved - unit) / step.sum())
    rows += [np.ones(len(unit)), *(-estimate.gain * responses[1:])]
    spread = covariance(regression.weighted(np.array(rows)), regression.residuals(dynamics))

    names = ["gain", *("lag", "second lag")[: len(dynamics.lags)], "delay", "pv at rest", "op at rest"][: len(rows)]
    parameters = dict(zip(names, [estimate.gain, *times.tolist(), estimate.rest_pv, estimate.rest_op], strict=False))
    errors = dict(zip(names, np.sqrt(np.diag(spread)).tolist(), strict=True))

    def error(chosen: slice) -> float:
        return math.sqrt(abs(spread[1:, 1:][chosen, chosen].sum()))

    # Like lags stand in for each other, and so do a short lag and a delay. Only their sums matter to a loop.
    long = 0 if dynamics.integrating else sum(lag > 0.5 * times[0] for lag in dynamics.lags)
    lag, dead_time = float(times[:long].sum()), float(times[long:].sum())
    dead_time_error = error(slice(long, len(times)))
    shares = {
        "gain": errors["gain"] / abs(estimate.gain) if estimate.gain else math.inf,
        "lag": error(slice(long)) / max(lag, 2 * interval, 0.5 * dynamics.delay),
        "apparent dead time": dead_time_error / max(dead_time, 2 * interval, 0.1 * lag),
    }
    # The pace is gain/(lag + dead time), or an integrator's gain.
    count = 0 if dynamics.integrating else len(times)
    slopes = np.append(1 / (estimate.gain or math.nan), np.full(count, -1 / max(times.sum(), 4 * interval)))
    pace_share = math.sqrt(abs(slopes @ spread[: 1 + count, : 1 + count] @ slopes))
    return Errors(parameters, errors, shares, dead_time, dead_time_error, pace_share)
