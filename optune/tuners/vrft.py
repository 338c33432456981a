"""Model-reference VRFT: PID settings from one step test, measured or simulated."""

from collections.abc import Sequence
from typing import Any

from optune.core import fields
from optune.core.errors import InputError
from optune.core.settings import Structure
from optune.core.study import Study
from optune.records.reader import as_record
from optune.records.record import warn
from optune.tuners.vrft_criterion import MS_RANGES
from optune.tuners.vrft_design import checked_ms
from optune.tuners.vrft_record import tune_on_record
from optune.tuners.vrft_result import VrftResult


def vrft(
    source: Any,
    *,
    plant_class: str | None = None,
    ms: float | None = None,
    type: str | None = None,
    derivative_n: float | None = None,
    held_op: bool = False,
    extend: bool = False,
    start: float | None = None,
    target: float | None = None,
    parameters: Sequence[str] | None = None,
) -> VrftResult:
    """Tune a PI or a PID so that its loop follows a reference model whose peak sensitivity is `ms`.

    `source` is a record of a step test, or a Study, on whose plant the step from `start` to `target` is simulated.
    `plant_class` is "stable", "integrating" or "unstable"; a record needs it. By default `ms` is 1.6 (2.25 for an
    unstable plant), `type` is "PID" and `derivative_n` is 10, unless a study says otherwise.

    For a record, `held_op` says that the controller acted once a row, and `extend` continues an unsettled test.
    For a study, `parameters` are those by which the settings are differentiated; by default, all.

    >>> rise = [2 - 2 * 0.9 ** max(0, k - 10) for k in range(120)]
    >>> round(vrft({"time": range(120), "op": [0] * 5 + [1] * 115, "pv": rise}, plant_class="stable").ms, 1)
    1.6
    """
    plant_class = None if plant_class is None else fields.choice(*MS_RANGES)(plant_class, "class")
    ms = None if ms is None else fields.positive(ms, "ms")
    type = None if type is None else fields.choice("PI", "PID")(type, "type")
    if isinstance(source, Study):
        from optune.tuners.vrft_study import tune_on_study

        if held_op or extend:
            raise InputError("--held-op and --extend apply to a record, and not to a study. Leave them out.")
        study = source if derivative_n is None else source.replace_loop(derivative_n=derivative_n)
        result = tune_on_study(study, plant_class, ms, type, start=start, target=target, parameters=parameters)
    else:
        if (start, target, parameters) != (None, None, None):
            raise InputError("--start, --target and --by apply to a study. To cut a record, use --from and --to.")
        if plant_class is None:
            raise InputError(
                "Say what kind of plant this is: --class stable if it settles by itself in manual, integrating if it "
                "ramps, or unstable if it runs away."
            )
        ms = checked_ms(plant_class, ms)
        structure = Structure() if derivative_n is None else Structure(derivative_n=derivative_n)
        result = tune_on_record(
            as_record(source), plant_class, ms, type or "PID", structure, held_op=held_op, extend=extend
        )
    warn(result.warnings)
    return result
