"""Fit a model to a plant record."""

from collections.abc import Sequence
from typing import Any

from optune.core import fields
from optune.core.errors import InputError
from optune.core.study import Study
from optune.records.fit_result import Fit
from optune.records.low_order_fit import fit_low_order
from optune.records.reader import as_record
from optune.records.record import warn
from optune.records.search import MODELS


def fit(record: Any, *, model: str | Study | None = None, parameters: Sequence[str] = ()) -> Fit:
    """Fit a model to a record by least squares on its simulated output.

    `record` comes from `read_record`, or is anything that it reads without options. `model` is "fopdt", "sopdt" or
    "integrating"; by default it is "fopdt", unless the plant shows no sign of settling. Where `model` is a study, the
    named `parameters` of its plant are fitted, starting from the values that they have there.

    >>> rise = [2 - 2 * 0.9 ** max(0, k - 8) for k in range(80)]
    >>> round(fit({"time": range(80), "op": [0] * 5 + [1] * 75, "pv": rise}).delay, 3)
    3.0
    """
    names = fields.sequence(fields.text)(parameters, "parameters")
    if isinstance(model, Study):
        from optune.records.study_fit import fit_study

        result = fit_study(as_record(record), model, names)
    elif names:
        raise InputError("Parameters by name belong to a model of your own. Give its study too, with --plant.")
    else:
        result = fit_low_order(as_record(record), None if model is None else fields.choice(*MODELS)(model, "model"))
    warn(result.warnings)
    return result
