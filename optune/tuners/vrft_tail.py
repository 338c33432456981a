"""The continuation of a step test that was stopped before it had settled."""

import itertools
from dataclasses import replace

import numpy as np

from optune.records.record import Array
from optune.tuners.vrft_step import StepTest

_FITTED_SAMPLES = 2000
_LONGEST = 20
"""The continuation lasts at most so many lengths of the test."""


def _modes(variables: Array, time: Array) -> Array:
    """Return a constant and the two solutions of a stable second-order equation, as columns."""
    damping, stiffness = np.exp(variables)
    split = np.sqrt(complex(damping**2 - stiffness)) + 1e-6
    slow, fast = np.exp((split - damping) * time), np.exp((-split - damping) * time)
    return np.column_stack([np.ones(len(time)), (slow + fast).real, ((slow - fast) / split).real])


def extended(test: StepTest) -> StepTest:
    """Fit one second-order mode, shared by u and y, to the last half of a test, and append the rest of its decay."""
    from scipy.optimize import least_squares

    half = len(test.y) // 2
    rows = np.arange(len(test.y) - half, len(test.y), 1 + half // _FITTED_SAMPLES)
    signals = np.column_stack([test.u[rows], test.y[rows]])
    sizes = np.ptp(signals, axis=0) + 1e-9 * np.abs(signals).max(axis=0) + np.finfo(float).tiny
    time = (rows - rows[0]) / half

    def weights(variables: Array) -> Array:
        return np.linalg.lstsq(_modes(variables, time), signals, rcond=None)[0]

    def residuals(variables: Array) -> Array:
        return ((_modes(variables, time) @ weights(variables) - signals) / sizes).ravel()

    starts = np.log(list(itertools.product(np.geomspace(0.3, 10, 6), np.geomspace(0.3, 3000, 25))))
    start = min(starts, key=lambda variables: np.linalg.norm(residuals(variables)))
    best = least_squares(residuals, start, bounds=(np.log([0.1, 0.01]), np.log([100, 1e5]))).x
    decay = -np.roots([1, 2 * np.exp(best[0]), np.exp(best[1])]).real.max()
    count = int(half * min(12 / decay, 2 * _LONGEST))
    tail = _modes(best, (len(test.y) + np.arange(count) - rows[0]) / half) @ weights(best)
    return replace(test, u=np.append(test.u, tail[:, 0]), y=np.append(test.y, tail[:, 1]))
