"""What a study assumes, in words, for the files that leave optune."""

import math
from collections.abc import Mapping
from pathlib import PurePath

from optune.core.fields import Range
from optune.core.limit import Limit
from optune.core.study import DEFAULT_MS, IN_MEMORY, Study

AT_REST = "The plant is at rest at the start, with the controller's output steady."
SETTINGS_FIRST = (
    "The settings are written first, without a bump, and the set point after them. They stay for the whole move."
)


def study_facts(study: Study) -> list[tuple[str, str]]:
    """Return (name, statement) pairs, leaving out what the study does not have."""
    delays = [
        f"{time:g} {place}"
        for loop in study.loops
        for time, place in ((loop.delay, f"after {loop.input}"), (loop.measurement_delay, f"before {loop.sensed}"))
        if time
    ]
    others = {
        loop.output: loop.setpoint for loop in study.loops if loop is not study.lead and loop.setpoint is not None
    }
    uncertain = "; ".join(f"{name} {_between(ends)}" for name, ends in study.uncertainty.items())
    peaks = {"Ms": study.ms or math.inf, "Mt": study.mt, "noise gain": study.noise}
    bounds = (f"{kind} <= {bound:g}" for kind, bound in peaks.items() if bound < math.inf)
    pairs = [
        ("Model", _model(study)),
        ("Model's unit of time", study.time_unit or "not named in the study"),
        ("Parameters set", _listed(study.parameters)),
        ("Uncertainty", uncertain or "none, so only the nominal model is covered"),
        ("Added dead time", "; ".join(delays)),
        ("Other set points", _listed(others)),
        ("Load", "; ".join(f"{name} steps by {step:g}" for name, step in study.load.items())),
        ("Limits", "; ".join(_limit(name, limit) for name, limit in study.limits.items()) or "none"),
        ("Robustness", "; ".join(bounds) or ("no bound" if study.ms else "")),
    ]
    return [(name, statement) for name, statement in pairs if statement]


def table_facts(study: Study) -> list[tuple[str, str]]:
    """Return the same for a table's study, in which the default bound on Ms applies."""
    return study_facts(study.replace(ms=study.ms or DEFAULT_MS))


def _model(study: Study) -> str:
    if study.transfer is not None:
        return study.transfer
    return PurePath(study.model).name if isinstance(study.model, str) else IN_MEMORY.strip("<>")


def _listed(values: Mapping[str, float]) -> str:
    return "; ".join(f"{name} = {value:g}" for name, value in values.items())


def _between(ends: Range) -> str:
    low, high = ends
    if math.isfinite(high - low):
        return f"from {low:g} to {high:g}"
    return f">= {low:g}" if math.isfinite(low) else f"<= {high:g}" if math.isfinite(high) else ""


def _limit(name: str, limit: Limit) -> str:
    parts = [
        _between(limit.range),
        f"at a rate <= {limit.rate:g}" if limit.rate < math.inf else "",
        "" if limit.overshoot is None else f"overshoot <= {100 * limit.overshoot:g} %",
        "" if limit.settling_time is None else f"within {100 * limit.band:g} % by {limit.settling_time:g}",
    ]
    return f"{name} {', '.join(filter(None, parts)) or 'free'}"
