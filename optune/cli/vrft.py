"""optune vrft"""

import argparse
from pathlib import Path

from optune.cli.form_options import add_form_options, form_of, with_form
from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, save_plot
from optune.cli.record_options import add_record_options, record_options
from optune.cli.study_options import study_of
from optune.core.errors import InputError
from optune.core.study_file import examples_folder
from optune.records.reader import read_record
from optune.tuners.vrft import vrft
from optune.tuners.vrft_criterion import MS_RANGES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", metavar="RECORD|STUDY", help="a file with a step test; or a study, to simulate the test"
    )
    parser.add_argument(
        "--class", dest="plant_class", metavar="|".join(MS_RANGES), help="what the plant does in manual"
    )
    parser.add_argument(
        "--ms", type=float, metavar="M", help="the peak sensitivity to aim at; 1.6, or 2.25 if unstable"
    )
    parser.add_argument("--type", metavar="PI|PID", help="default: PID")
    parser.add_argument("--derivative-n", type=float, metavar="N", help="the filter's time is td/N; default 10, or inf")
    parser.add_argument("--held-op", action="store_true", help="the controller acted once a row, and held its output")
    parser.add_argument("--extend", action="store_true", help="continue a test that was stopped while it oscillated")
    add_move(parser)
    add_parameters(parser, "give a parameter of a study's model another value")
    parser.add_argument(
        "--by", nargs="*", metavar="NAME", help="a study's parameters to differentiate by; default: all"
    )
    add_plot(parser)
    add_record_options(parser)
    add_form_options(parser)


def _is_study(source: str) -> bool:
    path = Path(source)
    if path.is_file() or path.suffix:
        return path.suffix.lower() == ".toml"
    return any((folder / f"{source}.toml").is_file() for folder in (Path(), examples_folder()))


def run(arguments: argparse.Namespace) -> Outcome:
    options, is_study = record_options(arguments), _is_study(arguments.study)
    if is_study and options:
        raise InputError(f"'{arguments.study}' is a study, so the options for reading a record do not apply.")
    if arguments.parameters and not is_study:
        raise InputError("--set applies to a study, and not to a record. Leave it out.")
    study = study_of(arguments) if is_study else None
    form = form_of(arguments, study)
    result = vrft(
        study or read_record(arguments.study, **options),
        plant_class=arguments.plant_class,
        ms=arguments.ms,
        type=arguments.type,
        derivative_n=arguments.derivative_n,
        held_op=arguments.held_op,
        extend=arguments.extend,
        start=arguments.start,
        target=arguments.target,
        parameters=arguments.by,
    )
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    if form is not None and form.model_time_unit is None:
        form = form.replace(model_time_unit=result.test.time_unit)
    outcome = Outcome(str(result), result.to_dict(), acceptable=result.verified or not is_study)
    return with_form(outcome, form, result.pids, study)
