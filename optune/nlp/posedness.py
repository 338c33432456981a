"""Signs that a problem leaves a setting unbounded, so that its "optimum" is an accident of the search."""

import math
from collections.abc import Sequence

import numpy as np

from optune.analysis.cases import pace, round_up
from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import PEAKS, gain_crossovers
from optune.analysis.sizes import dead_time
from optune.core.loop import Loop
from optune.core.settings import PID
from optune.core.study import Study
from optune.nlp.optimise import Optimum
from optune.nlp.seeds import gain_bounds
from optune.nlp.space import Axis

_ILL_POSED = "a sign of an ill-posed problem"


def active_bounds(optimum: Optimum) -> tuple[str, ...]:
    """Return the study's own bounds on settings that the optimum stands on."""
    space, found = optimum.space, []
    for axis, side in space.on_bounds(optimum.x):
        if axis.given[side]:
            label = space.label(axis).replace("kc", "|kc|" if axis.unit < 0 else "kc")
            found.append(f"{label} {'<=' if side else '>='} {axis.bounds[side]:g}")
    return tuple(found)


def free_gains(optimum: Optimum) -> list[int]:
    """Return the loops whose gain nothing bounds: it is on the search's own bound, or ten times it would do as well."""
    problem, space = optimum.problem, optimum.space
    here, free = problem.evaluate(space, optimum.x), []
    for index, axis in enumerate(space.axes):
        if axis.loop is None or axis.name != "kc" or axis.given[1] or here is None:
            continue
        there = problem.evaluate(space, optimum.x + math.log(10) * (np.arange(len(optimum.x)) == index))
        no_worse = there is not None and there.merit() <= here.merit() + 2e-3
        if no_worse or optimum.x[index] > space.upper[index] - 0.1 or _outruns_plant(optimum, axis.loop):
            free.append(axis.loop)
    return free


def _outruns_plant(optimum: Optimum, index: int) -> bool:
    """Say whether a loop is far faster than anything in the model, with no limit to hold it: all but a relay."""
    study, result = optimum.space.study, optimum.verification
    outputs, point = {loop.output for loop in study.loops}, result.cases[0].setup.end
    loop = study.loops[index]
    if loop.sample_time or dead_time(point, loop) or study.noise < math.inf:
        return False
    held = (limit for limit in result.limits if limit.active and limit.kind not in PEAKS and limit.name not in outputs)
    if any(not any(other.input == limit.name and other.saturation for other in study.loops) for limit in held):
        return False
    crossover = gain_crossovers(result.cases[0].open_loops["target"], index)[0].max(initial=0)
    return bool(crossover > 30 * np.abs(point.poles).max(initial=0) > 0)


def restrained(optimum: Optimum, loops: Sequence[int]) -> tuple[Study, str]:
    """Return the study with a bound on some loops' gains, and that bound in words.

    It lets a loop be ten times as fast as its plant, or as fast as the plant's second lag.
    """
    study, setup = optimum.space.study, optimum.verification.cases[0].setup
    sweep = 10 / pace(optimum.problem.rig, setup) * np.geomspace(1, 1e3, 31)
    gains = {}
    for index in loops:
        pids = list(optimum.verification.pids)
        pids[index] = study.loops[index].adopt(PID(kc=math.copysign(1, pids[index].kc)))
        open_loop = OpenLoop(setup.end, study.loops, pids)
        plant = open_loop.each_loop(open_loop.gain(sweep)[0])[index]
        second_lag = int(np.argmax((plant.real < 0) & (np.abs(plant.imag) < -plant.real)))  # 0 where there is none
        gains[index] = round_up(1 / abs(plant[second_lag]))
        # A very long td would serve as the gain that is no longer to be had.
        if study.loops[index].has_derivative and study.loops[index].td is None:
            study = study.replace_loop(index, td=(0, round_up(2 / sweep[second_lag])))
    lone = study.loops[0]
    if len(study.loops) == 1 and not (lone.has_derivative and lone.has_ideal_derivative) and gains[0] < study.noise:
        return study.replace(noise=gains[0]), f"[robustness] noise = {gains[0]:g}"
    for index, gain in gains.items():
        least = gain_bounds(study.loops[index], optimum.verification.pids[index].kc)[0]
        study = study.replace_loop(index, kc=(least, max(gain, 10 * least)))
    return study, ", ".join(f"|kc| <= {gain:g} in the loop on {study.loops[i].label}" for i, gain in gains.items())


def unbounded_gain(study: Study, outcome: str) -> str:
    wanted = "ms = 1.6 or noise" if study.ms == math.inf else "noise"
    return (
        f"Nothing bounds the gain, which is {_ILL_POSED}: {outcome}. Add the loop's real dead time or sensor lag, a "
        f"limit on its input, a bound on kc, or [robustness] {wanted}."
    )


def _on_far_bound(optimum: Optimum, index: int, axis: Axis) -> str | None:
    space, value = optimum.space, axis.decode(optimum.x[index])[0]
    label = space.label(axis)
    slowest = max(optimum.problem.horizon, optimum.verification.cases[0].setup.sizes.time)
    if axis.loop is not None and axis.name == "ti" and not axis.given[1] and value > 3 * slowest:
        return (
            f"{label} ran to {value:.3g}, far beyond the horizon, which is {_ILL_POSED}: nothing in it calls for "
            "integral action. Add a [load] that does, tune without a move, or put a bound on ti."
        )
    if any(other is axis and not axis.given[side] for other, side in space.on_bounds(optimum.x)):
        return f"{label} ran to {value:.3g}, a bound that the study does not give, which is {_ILL_POSED}. Bound it."
    return None


def _odd_shape(optimum: Optimum, loop: Loop, pid: PID) -> str | None:
    if pid.td > 3 * pid.ti:
        return (
            f"td is far above ti in the loop on {loop.label}, which is unusual: the derivative term does the work of "
            "the gain. For usual settings, bound td, or give the loop a p_weight below 1."
        )
    crossovers = [found.crossover or math.inf for found in optimum.verification.margins if found.loop == loop.label]
    if loop.ti is None and pid.ti * max(crossovers) < 1e-2:
        return f"The loop on {loop.label} is all but purely integral, with ki = {pid.ki:.6g}. Bound ti to avoid that."
    return None


def cautions(optimum: Optimum) -> tuple[str, ...]:
    """Return a warning for each setting that nothing in the study holds back."""
    study, pids = optimum.space.study, optimum.verification.pids
    if free := free_gains(optimum):  # the other settings mean nothing then
        return (unbounded_gain(study, f"kc ran to {pids[free[0]].kc:.3g}, and more would do as well"),)
    found = [_on_far_bound(optimum, index, axis) for index, axis in enumerate(optimum.space.axes)]
    found += [_odd_shape(optimum, loop, pid) for loop, pid in zip(study.loops, pids, strict=True)]
    return tuple(filter(None, found))
