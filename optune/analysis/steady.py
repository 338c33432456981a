"""Steady states, found from the model alone."""

import contextlib
import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from optune.analysis import roots
from optune.analysis.point import Equations, Point, solve_balanced
from optune.core.errors import InputError, SteadyStateError
from optune.core.fields import Range
from optune.core.study import Study
from optune.model.buffered import Array
from optune.model.plant import Plant

_OPEN = (-math.inf, math.inf)
_POINTS_KEPT, _ENTRIES_KEPT = 1024, 2_000_000  # a point keeps matrices, which are large for a large plant
_RANDOM_STARTS = 16
_DESPERATE_STARTS = 200
_LARGE = 60  # unknowns; beyond this, the search for further steady states is cut short


class SteadyStates:
    """The steady states of a study's plant. The first is searched for, and later ones continue its branch."""

    def __init__(self, plant: Plant, study: Study) -> None:
        self.plant, self._study = plant, study
        self.notes: list[str] = []
        self._unknown_count = len(plant.states) + len(plant.algebraics)
        self._anchor: Point | None = None
        self._anchor_line: tuple[object, ...] = ()
        self._found: dict[tuple[object, ...], Point] = {}
        self.ranges = {name: limit.range for name, limit in study.limits.items() if name in plant.index}
        for loop in study.loops:
            if loop.saturation is not None and loop.input in plant.index:
                low, high = self.ranges.get(loop.input, _OPEN)
                self.ranges[loop.input] = (max(low, loop.saturation[0]), min(high, loop.saturation[1]))
        given = {**plant.values, **study.parameters, **study.guess}
        self._guessed = np.array([given.get(name, math.nan) for name in plant.names[: self._size]])
        for name, value in study.parameters.items():
            if name not in study.driven_inputs:
                self._guessed[plant.index[name]] = value

    @property
    def _size(self) -> int:
        return self._unknown_count + len(self.plant.knowns)

    def at(
        self, held: Mapping[str, float], parameters: Mapping[str, float] | None = None, near: Point | None = None
    ) -> Point:
        """Return the steady state in which the loops' inputs hold some variables at the given values.

        `held` has one entry per driven input; it may name the inputs themselves. With `near`, the result is on the
        same branch as that point. Without, it is inside the limits if any steady state is.
        """
        parameters = parameters or {}
        if near is not None and near.cache.get("line") == (self._anchor, *self._line(held, parameters)):
            # Both ways run along one curve. The one from the anchor serves every move with this target.
            with contextlib.suppress(SteadyStateError):
                return self.at(held, parameters, self._anchor)
        key = (*held.items(), None, *parameters.items(), near)
        if key not in self._found:
            if len(self._found) >= min(_POINTS_KEPT, 16 + _ENTRIES_KEPT // self._size**2):
                del self._found[next(iter(self._found))]
            self._found[key] = self._find(held, parameters, near)
        return self._found[key]

    def _line(self, held: Mapping[str, float], parameters: Mapping[str, float]) -> tuple[object, ...]:
        """Return what steady states have in common if only the lead's output, or only its input, tells them apart."""
        by_input = next(iter(held), None) in self._study.driven_inputs
        return by_input, *list(held.values())[1:], *parameters.items()

    def breach(
        self, point: Point, ranges: Mapping[str, Range] | None = None, loads: Mapping[str, float] | None = None
    ) -> str | None:
        """Say which limit, or saturation, a steady state is beyond. `loads` on inputs do not count."""
        for name, (low, high) in (self.ranges if ranges is None else ranges).items():
            value = point[name] - (loads or {}).get(name, 0)
            slack = 1e-9 * (high - low if high - low < math.inf else abs(value))
            if not low - slack <= value <= high + slack:
                return f"{name} = {value:.5g}, outside [{low:g}, {high:g}]"
        return None

    def gradient(self, point: Point, held: Mapping[str, float], parameters: list[str]) -> Array:
        """Return the derivatives of `point.stacked` by some parameters, with the held variables staying put."""
        jacobian = np.vstack([np.eye(self._size), Equations.of(self.plant).jacobian(point.stacked)])[self._rows(held)]
        columns = [self.plant.index[name] for name in parameters]
        gradient = np.eye(self._size)[:, columns]
        gradient[self._free] = -solve_balanced(jacobian[:, self._free], jacobian[:, columns])
        return gradient

    def orientation(self, point: Point, held: Mapping[str, float]) -> float:
        """Return +1 or -1, which differ between two steady states where the plant's gain has opposite signs."""
        return float(np.linalg.slogdet(self._system(point.stacked, held).jacobian(point.stacked[self._free])).sign)

    @property
    def _free(self) -> list[int]:
        return [*range(self._unknown_count), *(self.plant.index[name] for name in self._study.driven_inputs)]

    def _rows(self, held: Mapping[str, float]) -> NDArray[np.intp]:
        """Return where the balances, then the held variables, stand in `Point.stacked` followed by `Equations`."""
        size, unknowns = self._size, self._unknown_count
        places = [self.plant.index[name] for name in held]
        return np.array([*range(size, size + unknowns), *(at if at < size else at + unknowns for at in places)])

    def _system(self, base: Array, held: Mapping[str, float]) -> roots.System:
        equations, stacked, identity = Equations.of(self.plant), base.copy(), np.eye(self._size)
        rows, free = self._rows(held), np.array(self._free)
        wanted = np.array([0.0] * self._unknown_count + list(held.values()))

        def residual(values: Array) -> Array:
            stacked[free] = values
            return np.concatenate([stacked, equations.values(stacked)])[rows] - wanted

        def jacobian(values: Array) -> Array:
            stacked[free] = values
            return np.concatenate([identity, equations.jacobian(stacked)])[rows[:, None], free]

        return roots.System(residual, jacobian)

    def _point(self, base: Array, root: Array) -> Point:
        stacked = base.copy()
        stacked[self._free] = root
        return Point(self.plant, stacked)

    def _continue(self, origin: Point, held: Mapping[str, float], base: Array) -> tuple[Point, bool]:
        """Move the held values and the parameters from those of `origin`. Say whether the branch reaches so far."""
        change = np.nan_to_num(base - origin.stacked)

        def system_at(share: float) -> roots.System:
            between = {name: value + (1 - share) * (origin[name] - value) for name, value in held.items()}
            return self._system(base if share == 1 else origin.stacked + share * change, between)

        root, reached = roots.follow(system_at, origin.stacked[self._free])
        return self._point(base if reached == 1 else origin.stacked + reached * change, root), reached == 1

    def _find(self, held: Mapping[str, float], parameters: Mapping[str, float], near: Point | None) -> Point:
        base = self._guessed.copy()
        base[[self.plant.index[name] for name in parameters]] = list(parameters.values())
        for position in sorted(set(np.flatnonzero(np.isnan(base))) - set(self._free)):
            raise InputError(f"{self.plant.names[position]} has no value. Give it one under [plant] parameters.")
        origin, end, arrived = near or self._anchor, None, False
        if origin is not None:
            end, arrived = self._continue(origin, held, base)
            if arrived and (near is not None or self.breach(end) is None):
                if origin is self._anchor and self._line(held, parameters) == self._anchor_line:
                    end.cache["line"] = (origin, *self._anchor_line)
                return end
        found = self._search(held, base, [end] if end is not None and arrived else [], thorough=origin is None)
        if not found or near is not None:
            if near is not None:
                near.require_smooth()
            raise SteadyStateError(self._why_not(held, end, found))
        if self._anchor is None:
            self._anchor, self._anchor_line = found[0], self._line(held, parameters)
        self._note_others(held, found)
        return found[0]

    def _why_not(self, held: Mapping[str, float], end: Point | None, elsewhere: list[Point]) -> str:
        wanted, inputs = describe(held), self._study.driven_inputs
        if end is None:
            return (
                f"No steady state was found with {wanted}. Check that {', '.join(inputs)} can hold that value and that "
                "every state can come to rest, or give rough values of the states under [plant] guess."
            )
        reach = f"{describe({name: end[name] for name in held})} (at {describe({name: end[name] for name in inputs})})"
        if not elsewhere:
            return (
                f"The plant has no steady state with {wanted}: it gets no further than {reach}. Choose a nearer value."
            )
        other_branch = describe({name: elsewhere[0][name] for name in inputs})
        return (
            f"The plant's gain changes sign on the way to {wanted}: this branch of steady states turns back at "
            f"{reach}, and the value is met only on another, at {other_branch}. "
            "No fixed PID can cross that. Keep the move on one side, or pick the other branch with [plant] guess."
        )

    def _range_of(self, name: str) -> Range:
        return self.ranges.get(name) or self.plant.bounds.get(name, _OPEN)

    def _starts(self, held: Mapping[str, float], base: Array, count: int) -> Iterator[Array]:
        """Yield the best guess, completed in several ways where it is silent, and then random ones about it."""
        names = [self.plant.names[position] for position in self._free]
        low, high = np.array([self._range_of(name) for name in names]).T
        bounded = np.isfinite(high - low)
        low, width = np.where(bounded, low, 0), np.where(bounded, high - low, 0)
        guess = np.where(np.isnan(base[self._free]) & bounded, low + width / 2, base[self._free])
        sensed = {loop.sensed: held[loop.output] for loop in self._study.loops if loop.output in held}
        fixed = np.array([held.get(name, sensed.get(name, math.nan)) for name in names])
        guess = np.where(np.isnan(fixed), guess, fixed)
        level = next(iter(held.values()), 1.0) or 1.0
        yield np.nan_to_num(guess, nan=level)
        for filler in (level, 1.0, 0.0):
            yield np.where(np.isnan(guess) | ((guess == 0) & np.isnan(fixed)), filler, guess)
        random = np.random.default_rng(0)
        for attempt in range(count):
            typical = np.where(np.isnan(guess) | (guess == 0), level if attempt % 2 else 1.0, guess)
            decades = 1 + attempt // 8 % 8
            spread = random.uniform(-decades, decades, len(names) if attempt % 4 else 1)
            start = typical * 10**spread * np.where(random.random(len(names)) < 0.25 * (attempt % 3), -1, 1)
            start = np.where(bounded & (attempt % 3 != 2), low + width * random.random(len(names)), start)
            yield np.where(np.isnan(fixed), start, fixed)

    def _search(self, held: Mapping[str, float], base: Array, found: list[Point], *, thorough: bool) -> list[Point]:
        """Return the distinct steady states that can be found, the likeliest to be meant first."""
        system, small = self._system(base, held), len(self._free) <= _LARGE
        typical = np.abs(list(self._starts(held, base, 0))).max(axis=0)

        def keep(root: Array | None) -> None:
            if root is None:
                return
            point = self._point(base, root)
            noise = 1e-12 * np.maximum(typical, np.abs(root).max())  # what is left of an unknown that should be 0
            if not any(np.allclose(root, other.stacked[self._free], rtol=1e-5, atol=noise) for other in found):
                found.append(point)

        def none_inside() -> bool:
            return all(self.breach(point) for point in found)

        for start in self._starts(held, base, _RANDOM_STARTS if small else 0):
            keep(roots.newton(system, start, iterations=30 if found else 100))
        for start in self._starts(held, base, 4):
            if none_inside():
                keep(roots.homotopy(system, start))
            if none_inside() and (open_loop := self._open_loop(base, start)) is not None:
                end, arrived = self._continue(open_loop, held, base)
                keep(end.stacked[self._free] if arrived else None)
        for start in self._starts(held, base, small * (_DESPERATE_STARTS if thorough else 2 * _RANDOM_STARTS)):
            if not found:
                keep(roots.newton(system, start))
        return self._ranked(found)

    def _open_loop(self, base: Array, start: Array) -> Point | None:
        """Return where the plant goes with its inputs fixed at their guesses."""
        inputs = dict(zip(self._study.driven_inputs, start[self._unknown_count :].tolist(), strict=True))
        root = roots.relax(self._system(base, inputs), start, len(self.plant.states))
        return None if root is None else self._point(base, root)

    def _ranked(self, found: list[Point]) -> list[Point]:
        def distances(guess: Mapping[str, float]) -> Array:
            gaps = np.array([[abs(point[name] - guess[name]) for name in guess] for point in found])
            return (gaps / (gaps.max(axis=0, initial=0) + 1e-300)).sum(axis=1).round(6)

        if len(found) < 2:
            return found
        free = {self.plant.names[position] for position in self._free}
        largest = np.abs([point.stacked for point in found]).max(axis=0)
        chosen = distances(self._study.guess)
        modelled = distances({name: value for name, value in self.plant.values.items() if name in free})
        ranks = [
            (
                self.breach(point) is not None,
                chosen[index],
                self.breach(point, self.plant.bounds) is not None,
                modelled[index],
                int((point.stacked <= 1e-12 * largest).sum()),
                np.abs(point.stacked[self._free[self._unknown_count :]]).prod(),
            )
            for index, point in enumerate(found)
        ]
        return [found[index] for index in sorted(range(len(found)), key=ranks.__getitem__)]

    def _note_others(self, held: Mapping[str, float], found: list[Point]) -> None:
        # A root with a sign that the chosen one lacks, such as a negative concentration, is seldom worth a word.
        chosen, order = found[0], len(self.plant.states)
        others = [
            point
            for point in found[1:]
            if not self.breach(point, self.plant.bounds) and (point.stacked[:order] * chosen.stacked[:order] >= 0).all()
        ]
        if others:
            gaps = np.abs(others[0].stacked - chosen.stacked) / (np.abs(chosen.stacked) + 1e-300)
            inputs = [name for name in self._study.driven_inputs if gaps[self.plant.index[name]] > 1e-4]
            name = inputs[0] if inputs else self.plant.names[int(np.argmax(gaps))]
            self.notes.append(
                f"There are several steady states with {describe(held)}. The one used has {name} = {chosen[name]:.5g}; "
                f"another has {name} = {others[0][name]:.5g}. [plant] guess picks between them."
            )


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
