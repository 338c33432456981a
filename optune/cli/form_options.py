"""The options that ask for settings in a controller's own terms."""

import argparse
from collections.abc import Sequence

from optune.cli.outcome import Outcome
from optune.core.errors import OptuneError
from optune.core.forms import check_form, convert
from optune.core.notation import ALGORITHMS, GAINS, Form
from optune.core.presets import PRESETS
from optune.core.settings import PID
from optune.core.study import Study


def add_form_options(parser: argparse.ArgumentParser, flag: str = "--form") -> None:
    group = parser.add_argument_group("settings in the controller's own terms")
    either = group.add_mutually_exclusive_group()
    either.add_argument(flag, dest="controller", metavar="|".join(ALGORITHMS), help="default: standard")
    either.add_argument("--controller", metavar="NAME", help=", ".join(PRESETS))
    group.add_argument("--gain", metavar="|".join(GAINS), help="default: the model's units")
    group.add_argument("--repeats", action="store_true", help="repeats per time unit in place of an integral time")
    group.add_argument("--times-in", metavar="s|min|h", help="the controller's unit of time")
    group.add_argument("--model-time-unit", metavar="s|min|h", help="the model's, where the study does not say")
    for option, what in (("--pv-range", "measurement"), ("--op-range", "controller's output")):
        group.add_argument(option, type=float, nargs=2, metavar=("LOW", "HIGH"), help=f"the range of the {what}")


def form_of(arguments: argparse.Namespace, study: Study | None = None) -> Form | None:
    """Return the form that was asked for, if any. With a study, refuse a hopeless one before the work begins."""
    options = {
        "name": arguments.controller,
        "gain": arguments.gain,
        "repeats": arguments.repeats,
        "time_unit": arguments.times_in,
        "model_time_unit": arguments.model_time_unit,
        "pv_range": arguments.pv_range,
        "op_range": arguments.op_range,
    }
    given = {name: value for name, value in options.items() if value}
    if not given:
        return None
    form = Form(**given)
    if study is not None:
        check_form(form, study)
    return form


def with_form(outcome: Outcome, form: Form | None, pids: Sequence[PID], study: Study | None) -> Outcome:
    """Add the converted settings to an outcome. Where they do not exist, say so and keep the rest."""
    if form is None:
        return outcome
    try:
        converted = [convert(pid, form, study=study) for pid in pids]
    except OptuneError as error:
        return Outcome(f"{outcome.text}\n\nNOT CONVERTED. {error}", outcome.data | {"error": str(error)}, False)
    return Outcome(
        "\n\n".join([outcome.text, *map(str, converted)]),
        outcome.data | {"converted": [settings.to_dict() for settings in converted]},
        outcome.acceptable,
    )
