"""The linearised loops in the frequency domain, with true delays, and their stability."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from optune.analysis.point import Point, back_substitute
from optune.analysis.sizes import dead_time
from optune.core.errors import InputError
from optune.core.loop import Loop, inner_of
from optune.core.settings import PID
from optune.model import pid_law
from optune.model.buffered import Array, Complex

_PER_DECADE = 24
_PHASE_STEP = 0.3  # radians of dead time between frequencies
_RESOLVED_PHASE = {True: 100.0, False: 600.0}  # radians of dead time that are followed turn by turn, by "one loop?"


class _PlantResponse:
    """From each controller's output to each measurement. Arrays have the shape (to, from, frequency)."""

    def __init__(self, point: Point, loops: Sequence[Loop]) -> None:
        self.inner = [inner_of(loops, index) for index in range(len(loops))]
        self._drivers = [index for index, inner in enumerate(self.inner) if inner is None]
        inputs = [loops[index].input for index in self._drivers]
        self._triangle, self._b, self._c, self._d = point.triangular(inputs, [loop.sensed for loop in loops])
        self._check_proper(point, loops, inputs)
        sending = [dead_time(point, loop) - loop.measurement_delay for loop in loops]
        self._delays = np.add.outer([loop.measurement_delay for loop in loops], sending)
        self.longest_delay = float(self._delays.max())
        periods = {loop.sample_time for loop in loops}
        self.period = periods.pop() if len(periods) == 1 else None
        """Where all loops share one sample time, the response is that of the exactly discretised plant."""
        self._holds = [(index, loop.sample_time) for index, loop in enumerate(loops) if loop.sample_time]
        self.grids: dict[tuple[int, int], tuple[Array, Complex]] = {}

    def _check_proper(self, point: Point, loops: Sequence[Loop], inputs: list[str]) -> None:
        for loop, direct in zip(loops, self._d, strict=True):
            if loop.has_derivative and loop.has_ideal_derivative and not loop.pv_filter and direct.any():
                raise InputError(
                    f"{loop.sensed} follows {inputs[int(np.argmax(direct != 0))]} without a lag, so an unfiltered "
                    "derivative of it has no finite value. Give derivative_n a finite value, or use a PI."
                )
        if not (np.isfinite(self._b).all() and np.isfinite(self._c).all() and np.isfinite(self._d).all()):
            where = ", ".join(f"{name} = {point[name]:g}" for name in inputs)
            raise InputError(f"The model has no finite gain at {where}. Move the set point a little away from there.")

    def __call__(self, omega: Array | Complex) -> Complex:
        s, count = 1j * omega, len(self.inner)
        response = np.zeros((count, count, len(s)), dtype=complex)
        if self.period is not None:
            self._fill_sampled(response, np.exp(s * self.period))
            return response
        states = back_substitute(self._triangle, s, self._b[:, :, None])
        flat = self._c @ states.reshape(len(states), len(self._drivers) * len(s))
        response[:, self._drivers] = flat.reshape(count, len(self._drivers), len(s)) + self._d[:, :, None]
        if self.longest_delay:
            response *= np.exp(-self._delays[:, :, None] * s)
        for index, period in self._holds:
            response[:, index] *= -np.expm1(-s * period) / (s * period)
        return response

    def _held(self, column: int, time: float) -> tuple[Complex, Complex]:
        """Return the effects of the states, and of an input that is held, after `time`."""
        order = len(self._triangle)
        size = np.abs(self._b[:, column]).max(initial=0) * time or 1.0
        augmented = np.zeros((order + 1, order + 1), dtype=complex)
        augmented[:order, :order], augmented[:order, order] = self._triangle, self._b[:, column] / size
        effect = linalg.expm(augmented * time)
        return effect[:order, :order], effect[:order, order] * size

    @cached_property
    def _sampled_paths(self) -> list[tuple[int, int, int, Complex, Complex, Complex]]:
        assert self.period is not None
        paths = []
        for row, column in np.ndindex(self._d.shape):
            whole, part = divmod(self._delays[row, self._drivers[column]] / self.period + 1e-9, 1)
            transition, total = self._held(column, self.period)
            recent = self._held(column, self.period * (1 - part))[1] if part > 2e-9 else total
            # A measurement is taken before its controller acts, but after whatever arrives at that instant.
            direct_lag = int(whole) + (part > 2e-9 or not whole)
            paths.append((int(whole), direct_lag, column, transition, recent, total - recent))
        return paths

    def _fill_sampled(self, response: Complex, z: Complex) -> None:
        for path, (lag, direct_lag, column, transition, recent, earlier) in enumerate(self._sampled_paths):
            row = path // len(self._drivers)
            states = back_substitute(transition, z, (recent[:, None] + earlier[:, None] / z)[:, None, :])[:, 0]
            response[row, self._drivers[column]] = self._c[row] @ states / z**lag + self._d[row, column] / z**direct_lag


class OpenLoop:
    """Loops with given settings at one point, cut at the controllers' outputs."""

    def __init__(self, point: Point, loops: Sequence[Loop], pids: Sequence[PID]) -> None:
        self.loops = tuple(loop.running(pid) for loop, pid in zip(loops, pids, strict=True))
        self.pids, self.point = tuple(pids), point
        key = ("plant response", self.loops)
        if key not in point.cache:
            point.cache[key] = _PlantResponse(point, self.loops)
        self.plant: _PlantResponse = point.cache[key]
        self.fast = math.inf
        """Above this frequency the dead time spins a lone loop's phase so fast that only its worst value counts."""
        if self.plant.longest_delay and len(loops) == 1 and self.plant.period is None:
            self.fast = _RESOLVED_PHASE[True] / self.plant.longest_delay

    def retuned(self, pids: Sequence[PID]) -> "OpenLoop":
        """Return the same loops with other gains."""
        other = copy.copy(self)
        other.pids = tuple(pids)
        vars(other).pop("sweep", None)
        return other

    def gain(self, omega: Array, plant: Complex | None = None) -> tuple[Complex, Complex]:
        """Return the return ratio, with the shape (to, from, frequency), and each controller's feedback response."""
        plant, s = self.plant(omega) if plant is None else plant, 1j * omega
        responses = [
            pid_law.frequency_response(loop, pid_law.Gains(pid.kp, pid.ki, pid.kd), s)
            for loop, pid in zip(self.loops, self.pids, strict=True)
        ]
        feedback = np.array([response[0] for response in responses])
        ratio = feedback[:, None, :] * plant
        for outer, inner in enumerate(self.plant.inner):
            if inner is not None:
                loop = self.loops[outer]
                ratio[inner, outer] -= responses[inner][1] * np.exp(-s * loop.delay)
                if loop.sample_time and self.plant.period is None:
                    ratio[inner, outer] *= -np.expm1(-s * loop.sample_time) / (s * loop.sample_time)
        if self.fast < math.inf:
            ratio = np.where(omega > self.fast, -np.abs(ratio), ratio)
        return ratio, feedback

    def each_loop(self, ratio: Complex) -> Complex:
        """Return each loop's own gain L with the others closed, with the shape (loop, frequency)."""
        if len(ratio) == 1:
            return ratio[0]
        gains = []
        for index in range(len(ratio)):
            others = [other for other in range(len(ratio)) if other != index]
            closed = np.eye(len(others)) + ratio[np.ix_(others, others)].transpose(2, 0, 1)
            through = np.linalg.solve(closed, ratio[others, index].T[:, :, None])[:, :, 0]
            gains.append(ratio[index, index] - (ratio[index, others].T * through).sum(axis=1))
        return np.array(gains)

    def _corners(self) -> list[float]:
        corners = np.abs(self.point.poles[self.point.poles != 0]).tolist()
        times = [self.plant.longest_delay]
        for loop, pid in zip(self.loops, self.pids, strict=True):
            times += [loop.pv_filter, loop.sample_time or 0, loop.derivative_filter or 0]
            if pid.kp:
                lead = pid.kd / pid.kp
                times += [pid.kp / pid.ki if pid.ki else 0, lead, lead / loop.derivative_n]
        return corners + [1 / time for time in times if time] or [1.0]

    def _frequencies(self, low: int, high: int) -> Array:
        """Return frequencies between two powers of ten, with more where dead time or a resonance needs them."""
        parts = [10.0 ** (np.arange(low * _PER_DECADE, high * _PER_DECADE + 1) / _PER_DECADE)]
        if delay := self.plant.longest_delay:
            last = _RESOLVED_PHASE[len(self.loops) == 1 and self.plant.period is None]
            parts.append(np.arange(2.5, last, _PHASE_STEP) / delay)
        for pole in self.point.poles[self.point.poles.imag > 3 * np.abs(self.point.poles.real)]:
            width = max(abs(pole.real), 1e-6 * pole.imag)
            offsets = np.geomspace(width / 4, pole.imag / 3, 16)
            parts += [pole.imag - offsets, pole.imag + offsets]
        omega = np.sort(np.concatenate(parts))
        omega = omega[np.append(True, omega[1:] > omega[:-1] * (1 + 1e-7))]
        if fastest := min(loop.sample_time or 0 for loop in self.loops):
            return np.append(omega[omega < 0.999 * math.pi / fastest], math.pi / fastest)
        return omega

    @cached_property
    def sweep(self) -> tuple[Array, Complex, Complex]:
        """Frequencies that reach past everything of interest, with the two results of `gain` at them."""
        corners = self._corners()
        low = math.floor(math.log10(min(corners))) - (2 if len(self.loops) == 1 else 5)
        high = math.ceil(math.log10(max(corners))) + 3
        for _ in range(8):
            if (low, high) not in self.plant.grids:
                omega = self._frequencies(low, high)
                self.plant.grids[low, high] = omega, self.plant(omega)
            omega, plant = self.plant.grids[low, high]
            ratio, feedback = self.gain(omega, plant)
            first, second, before_last, last = np.abs(ratio[:, :, [0, 1, -2, -1]]).max(axis=(0, 1)).tolist()
            lower = first < 300 and first > 1.01 * second
            higher = last > 1e-2 and abs(last - before_last) > 0.01 * last and omega[-1] > 0.99 * 10.0**high
            if not (lower or higher):
                break
            low, high = low - 3 * lower, high + 3 * higher
        return omega, ratio, feedback

    def _characteristic(self, omega: Array, ratio: Complex) -> Complex:
        """Return the direction of a function that has the closed loop's unstable poles as zeros, and no such poles."""
        values = 1 + ratio[0, 0] if len(ratio) == 1 else np.linalg.slogdet(np.eye(len(ratio)) + ratio.T).sign
        poles = self.point.poles
        unstable = [*poles[poles.real >= -0.05 * np.abs(poles)].tolist(), *(0.0 for pid in self.pids if pid.ki)]
        s, period = 1j * omega, self.plant.period
        for pole in unstable:  # or nearly so: taking out a stable pole as well does no harm
            factor = (s - pole) / (s + self._middle) if period is None else -np.expm1((pole - s) * period)
            values = values * factor / np.abs(factor)
        return values

    @property
    def _middle(self) -> float:
        return math.sqrt(self.sweep[0][0] * self.sweep[0][-1])

    @property
    def is_stable(self) -> bool:
        """Count the closed loop's unstable poles by the winding of its characteristic function."""
        omega, ratio, _ = self.sweep
        if not np.isfinite(ratio).all():
            return False
        if self.plant.longest_delay and self.plant.period is None:
            beyond = omega > min(self.fast, omega[-2])
            if np.abs(np.linalg.eigvals(ratio[:, :, beyond].T) if len(ratio) > 1 else ratio[0, 0, beyond]).max() >= 1:
                return False  # the dead time will turn this gain through -1, again and again
        values = self._characteristic(omega, ratio)
        turns = np.angle(values[1:] / values[:-1])
        for _ in range(12):
            steep = np.flatnonzero((np.abs(turns) > 1.5) & (omega[1:] <= self.fast))
            if not len(steep) or len(omega) > 50_000:
                break
            between = (omega[steep] + omega[steep + 1]) / 2
            values = np.insert(values, steep + 1, self._characteristic(between, self.gain(between)[0]))
            omega, turns = np.insert(omega, steep + 1, between), np.angle(values[1:] / values[:-1])
        # A conserved quantity leaves a pole at 0 that no loop moves. It counts for a half, and is harmless.
        return bool(-(turns.sum() - self._last_turn(values[-1])) / math.pi < 0.75)

    def _last_turn(self, last: complex) -> float:
        """The phase that is left at the highest frequency, and goes as the loop gain dies out."""
        return 0.0 if self.plant.period is not None else math.atan2(last.imag, abs(last.real))
