"""Optimal PID settings for nonlinear plants, checked by an independent simulation.

Names load on first use, so that a lookup beside a controller imports no modelling library.
"""

from importlib import import_module
from typing import Any

_PUBLIC = {
    "core.errors": (
        "OptuneError",
        "InfeasibleError",
        "InputError",
        "ModelError",
        "NoSolutionError",
        "OutsideTableError",
        "SimulationError",
        "SteadyStateError",
        "OptuneWarning",
    ),
    "core.settings": ("PID", "Structure"),
    "core.loop": ("Loop",),
    "core.limit": ("Limit",),
    "core.goals": ("Goal", "Goals"),
    "core.study": ("Study",),
    "core.study_file": ("load_study",),
    "core.table": ("Table",),
    "core.table_file": ("load_table",),
    "core.notation": ("Form",),
    "core.forms": ("convert",),
    "analysis.linear": ("linearise",),
    "analysis.verify": ("verify",),
    "nlp.to_pyomo": ("to_pyomo",),
    "records.reader": ("read_record",),
    "records.fit": ("fit",),
    "tuners.transition": ("tune",),
    "tuners.goals": ("attain_goals",),
    "tuners.goal_trade_off": ("trade_off",),
    "tuners.compare": ("compare",),
    "tuners.vrft": ("vrft",),
    "tuners.online": ("EnvelopeTuner",),
    "tuners.reop": ("ReopTuner",),
    "tuners.scenario": ("run_scenario",),
    "tables.build": ("build_table", "retune_table"),
    "tables.audit": ("audit_table",),
    "tables.exact": ("lookup_exact",),
    "tables.schedule": ("best_schedule",),
    "output.export": ("export",),
    "output.report": ("report",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("optune")
    if name not in _HOMES:
        raise AttributeError(f"module 'optune' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"optune.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
