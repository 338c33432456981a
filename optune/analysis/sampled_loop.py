"""Loops that share one sample time, as one linear difference equation: how fast does a disturbance die out?"""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import linalg

from optune.analysis.point import Point
from optune.analysis.sizes import dead_time
from optune.core.loop import Loop, inner_of, inside_out
from optune.core.settings import PID
from optune.model import pid_law
from optune.model.buffered import Array, Buffered, per_thread

_MEMORY = len(pid_law.Memory._fields)


def _linear_law(loop: Loop) -> Buffered:
    """Return gains -> the unclipped law's matrix from (memory, set point, measurement) to (memory, output)."""
    gains, given = ca.SX.sym("gains", 3), ca.SX.sym("given", _MEMORY + 2)
    *memory, setpoint, measurement = ca.vertsplit(given)
    action = pid_law.sampled(
        loop.replace(saturation=None),
        pid_law.Gains(*ca.vertsplit(gains)),
        pid_law.Memory(*memory),
        pid_law.Reading(setpoint, measurement),
    )
    matrix = ca.jacobian(ca.vertcat(*action.memory, action.output), given)
    return Buffered(ca.Function("law", [gains], [ca.densify(ca.substitute(matrix, given, ca.SX.zeros(given.shape)).T)]))


def held_input(a: Array, b: Array, time: float) -> tuple[Array, Array]:
    """Return the effects of the states, and of inputs that are held, on the states after `time`."""
    order = len(a)
    widths = np.abs(b).max(axis=0, initial=0) * time + 1e-300  # keeps the exponential sound in any units
    augmented = np.zeros((order + len(widths),) * 2)
    augmented[:order] = np.hstack([a, b / widths]) * time
    effects = linalg.expm(augmented)[:order]
    return effects[:, :order], effects[:, order:] * widths


def _lags(point: Point, loops: Sequence[Loop], period: float) -> list[tuple[int, float]]:
    """Return each loop's dead time as whole samples and a fraction, all of it moved behind its controller.

    Between the controllers of a cascade it is rounded up to whole samples.
    """
    lags = []
    for index, loop in enumerate(loops):
        inner, samples = inner_of(loops, index), dead_time(point, loop) / period
        if inner is not None:
            samples = math.ceil(max(samples - loops[inner].measurement_delay / period, 0) - 1e-9)
        whole, part = divmod(samples + 1e-9, 1)
        lags.append((int(whole), part if part > 2e-9 else 0.0))
    return lags


class SampledLoop:
    """The loops linearised at a point, without clipping. The state is the plant's, past outputs, and memories."""

    def __init__(self, point: Point, loops: Sequence[Loop]) -> None:
        period = loops[0].sample_time
        assert period is not None
        self._loops, self._lags = loops, _lags(point, loops, period)
        self._laws = per_thread(point.plant.cache, ("linear laws", *loops), lambda: list(map(_linear_law, loops)))
        self._drivers = [index for index in range(len(loops)) if inner_of(loops, index) is None]
        a, b, c, d = point.state_space([loops[index].input for index in self._drivers], [loop.sensed for loop in loops])
        order = self._order = len(a)
        self._first_past = np.cumsum([order, *(whole + 1 for whole, _ in self._lags)]).tolist()
        self._states = np.eye(self._first_past[-1] + _MEMORY * len(loops))

        self._transition, self._held = held_input(a, b, period)
        self._recent = self._held.copy()
        self._measurements = c @ self._states[:order]
        for column, index in enumerate(self._drivers):
            whole, part = self._lags[index]
            if part:
                self._recent[:, column] = held_input(a, b, period * (1 - part))[1][:, column]
            # A measurement is taken before its controller acts, but after whatever arrives at that instant.
            self._measurements[:, self._first_past[index] + whole - bool(whole and not part)] += d[:, column]

    def radius(self, pids: Sequence[PID], factor: float = 1.0) -> float:
        """Return the spectral radius with every controller's gains multiplied by `factor`. Below 1 is stable."""
        states, order, first_past = self._states, self._order, self._first_past
        matrix = np.zeros_like(states)
        matrix[:order, :order] = self._transition
        given = np.zeros((len(pids), _MEMORY + 2, len(states)))
        for index in reversed(inside_out(self._loops)):
            pid, (whole, _), past = pids[index], self._lags[index], first_past[index]
            memory = slice(first_past[-1] + _MEMORY * index, first_past[-1] + _MEMORY * (index + 1))
            given[index, :_MEMORY], given[index, -1] = states[memory], self._measurements[index]
            law = self._laws[index]((factor * pid.kp, factor * pid.ki, factor * pid.kd))[0]
            acted = law.reshape(_MEMORY + 1, -1) @ given[index]
            matrix[memory], matrix[past] = acted[:-1], acted[-1]
            matrix[past + 1 : past + whole + 1] = states[past : past + whole]
            arriving = matrix[past + whole]
            if (inner := inner_of(self._loops, index)) is not None:
                given[inner, -2] = arriving
            else:
                column = self._drivers.index(index)
                matrix[:order] += self._recent[:, column, None] * arriving
                matrix[:order, past + whole] += self._held[:, column] - self._recent[:, column]
        if not np.isfinite(matrix).all():
            return math.inf
        poles = np.linalg.eigvals(matrix)
        # A bias without integral action, or a conserved quantity, stays where it is and harms nothing.
        return float(np.abs(poles[np.abs(poles - 1) > 1e-10]).max(initial=0))


def steadying_gain(point: Point, outputs: Sequence[str], sizes: Array, period: float) -> Array | None:
    """Return an observer's gain, from gaps in `outputs` to states, that moves only unstable modes; None without any.

    It is the Kalman gain for no process noise, which mirrors those modes into the stable region.
    """
    least = 1e-6 / period
    if not (point.poles.real > least).any():
        return None
    a, _, c, _ = point.state_space([], outputs)
    balanced, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    triangle, basis, count = linalg.schur(balanced, sort=lambda real, imaginary: real > least)
    modes = scale[:, None] * basis[:, :count]
    modes /= np.abs(c @ modes / sizes[:, None]).max() or 1.0
    seen, identity = c @ modes / sizes[:, None], np.eye(len(outputs))
    growth = linalg.expm(triangle[:count, :count] * period)
    try:
        spread = linalg.solve_discrete_are(growth.T, seen.T, np.zeros((count, count)), identity)
    except (np.linalg.LinAlgError, ValueError):  # the measurements do not show these modes
        return None
    gain: Array = modes @ spread @ seen.T @ np.linalg.inv(seen @ spread @ seen.T + identity) / sizes
    return gain
