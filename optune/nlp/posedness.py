"""Signs that a problem leaves a setting unbounded, so that its "optimum" is an accident of the search."""

import math

import numpy as np

from optune.nlp import sqp
from optune.nlp.optimise import Optimum
from optune.nlp.space import Axis

_ILL_POSED = "That is a sign of an ill-posed problem"


def active_bounds(optimum: Optimum) -> tuple[str, ...]:
    """Return the study's own bounds on settings that the optimum stands on."""
    space = optimum.space
    return tuple(
        f"{'|kc|' + space.label(axis)[2:] if axis.unit < 0 else space.label(axis)} {('>=', '<=')[side]} {axis.bounds[side]:g}"
        for axis, side in space.on_bounds(optimum.x)
        if axis.given[side]
    )


def _gain_is_free(optimum: Optimum, index: int) -> bool:
    """Say whether ten times the gain would do no worse. The cost may flatten long before any bound is met."""
    problem, space = optimum.problem, optimum.space
    here = problem.evaluate(space, optimum.x)
    there = problem.evaluate(space, optimum.x + math.log(10) * (np.arange(len(optimum.x)) == index))
    if here is None or there is None:
        return False
    return there.violation <= 10 * sqp.FEASIBLE and there.objective <= here.objective + 2e-3


def _caution(optimum: Optimum, index: int, axis: Axis) -> str | None:
    space, value = optimum.space, axis.decode(optimum.x[index])[0]
    sides = [side for other, side in space.on_bounds(optimum.x) if other is axis and not axis.given[side]]
    label, study = space.label(axis), space.study
    if (
        axis.loop is not None
        and axis.name == "kc"
        and not axis.given[1]
        and (1 in sides or _gain_is_free(optimum, index))
    ):
        wanted = (
            "noise (the input moved per unit of measurement noise)" if study.ms != math.inf else "ms = 1.6 or noise"
        )
        return (
            f"Nothing bounds the gain: {label} ran to {value:.3g}, and more would do as well. {_ILL_POSED}. Add the "
            f"loop's real dead time or sensor lag, a limit on its input, a bound on kc, or [robustness] {wanted}."
        )
    if axis.loop is not None and axis.name == "ti" and not axis.given[1] and value > 3 * optimum.problem.horizon:
        return (
            f"{label} ran to {value:.3g}, far beyond the horizon, so there is next to no integral action. {_ILL_POSED}: "
            "a set-point move alone does not need it here. Add a [load], tune without a move, or put a bound on ti."
        )
    if sides:
        return f"{label} ran to {value:.3g}, a bound that the study does not give. {_ILL_POSED}: bound it yourself."
    return None


def cautions(optimum: Optimum) -> tuple[str, ...]:
    """Return a warning for each setting that nothing in the study holds back."""
    found = [_caution(optimum, index, axis) for index, axis in enumerate(optimum.space.axes)]
    found += [
        f"td is far above ti in the loop on {loop.label}, so the derivative term acts as a second gain on the "
        "measurement alone. For usual settings, bound td, or give the loop a p_weight below 1."
        for loop, pid in zip(optimum.space.study.loops, optimum.verification.pids, strict=True)
        if pid.td > 3 * pid.ti
    ]
    return tuple(filter(None, found))
