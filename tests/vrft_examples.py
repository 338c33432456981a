"""The examples of Jeng (2018), simulated without optune: exact zero-order-hold plants under a sampled PID."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import signal


class Example(NamedTuple):
    denominator: np.ndarray
    delay: float
    plant_class: str
    ms: float
    interval: float
    length: float
    transfer: str

    def response(self, s):
        return np.exp(-self.delay * s) / np.polyval(self.denominator, s)


def lags(*times):
    return np.prod(times) * np.poly([-1 / time for time in times])


EXAMPLES = {
    1: Example(lags(2, 2, 2, 1, 1), 6, "stable", 1.58, 0.1, 300, "exp(-6*s)/((2*s+1)^3*(s+1)^2)"),
    2: Example(np.append(lags(1, 1, 1, 1), 0), 0.5, "integrating", 1.62, 0.05, 200, "exp(-0.5*s)/(s*(s+1)^4)"),
    3: Example(-lags(-5, 2, 0.5), 0.5, "unstable", 2.25, 0.1, 150, "exp(-0.5*s)/((5*s-1)*(2*s+1)*(0.5*s+1))"),
}
TEST_CONTROLLERS = {"1a": None, "1b": (0.4, 10, 1), "1c": (0.4, 4, 0.5), "2": (0.3, 10, 1), "3": (2, 20, 1)}
REST_ROWS = 50


def true_ms(response, pid, n=np.inf):
    s = 1j * np.geomspace(1e-4, 1e3, 30000)
    controller = pid.kc * (1 + 1 / (pid.ti * s) + pid.td * s / (1 + pid.td / n * s))
    return np.abs(1 / (1 + controller * response(s))).max()


def _run(advance, rest, settings, step, delay, interval, length, noise, seed, rest_rows, load=lambda time: 0):
    """Return time, u and y. `advance(u)` moves the plant by one interval, and `rest` is (u, y) before the step."""
    count, late = rest_rows + round(length / interval) + 1, round(delay / interval)
    time = (np.arange(count) - rest_rows) * interval
    errors = np.random.default_rng(seed).normal(0, noise, count)
    u, y = np.full(count, float(rest[0])), np.zeros(count)
    true, integral, lagged = rest[1], 0.0, rest[1]
    for k in range(count):
        y[k] = true + errors[k]
        if settings is None:
            u[k] += step * (k >= rest_rows)
        else:
            kc, ti, td = settings
            error = rest[1] + step * (k >= rest_rows) - y[k]
            slope = (y[k] - lagged) / (td / 10 + interval)
            integral, lagged = integral + error * interval / ti, lagged + slope * interval
            u[k] += kc * (error + integral - td * slope)
        true = advance((u[k - late] if k >= late else rest[0]) + load(time[k]))
    return {"time": time, "op": u, "pv": y, "sp": rest[1] + step * (time >= 0)}


def step_test(name, *, length=None, noise=0.0, seed=0, substeps=1, rest_rows=REST_ROWS, **more):
    """Simulate a test. With many `substeps` to a row, the controller is as good as continuous."""
    example = EXAMPLES[int(name[0])]
    interval = example.interval / substeps
    a, b, c, *_ = signal.cont2discrete(signal.tf2ss([1], example.denominator), interval)
    state = np.zeros(len(a))

    def advance(u):
        state[:] = a @ state + b[:, 0] * u
        return c[0] @ state

    run = (example.delay, interval, length or example.length, noise, seed, rest_rows * substeps)
    columns = _run(advance, (0, 0), TEST_CONTROLLERS[name], 1.0, *run, **more)
    return {name: values[::substeps] for name, values in columns.items()}


@cache
def clean_test(name):
    return step_test(name, substeps=1 if name == "1a" else 20)


def reactor_test(*, length=30, noise=0.0, seed=0, step=0.1):
    """Example 4: a set-point step on the bioreactor, whose biomass is measured an hour late."""

    def rates(x, dilution):
        growth = 0.53 * x[1] / (0.12 + x[1] + 0.4545 * x[1] ** 2)
        return np.array([(growth - dilution) * x[0], dilution * (4 - x[1]) - growth * x[0] / 0.4])

    state = np.array([0.995103, 1.512243])

    def advance(dilution):
        state[:] += 0.01 * rates(state + 0.005 * rates(state, dilution), dilution)
        return state[0]

    return _run(
        advance, (0.3, state[0]), (-0.952, 5.62, 0.53), step * state[0], 1, 0.01, length, noise, seed, REST_ROWS
    )


def reactor_response(s):
    return -0.9951 * np.exp(-s) / (s - 0.16984)
