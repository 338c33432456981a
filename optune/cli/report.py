"""optune report: a table or a tuning as one HTML page."""

import argparse

from optune.analysis.verify import verify
from optune.cli.audit import add_study_option, named_study
from optune.cli.form_options import add_form_options, form_of
from optune.cli.outcome import Outcome, add_move, add_parameters
from optune.cli.study_options import add_settings, is_table, settings_of, study_of
from optune.core.errors import InputError
from optune.core.table_file import load_table
from optune.output.report import check_page, report
from optune.tuners.transition import tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="TABLE|STUDY", help="a table; or a study, which is tuned first")
    parser.add_argument("-o", "--output", required=True, metavar="FILE.html", help="the page to write")
    add_study_option(parser)
    add_move(parser)
    add_parameters(parser, "give a model parameter another value")
    parser.add_argument("--current", action="store_true", help="report the study's current settings, and do not tune")
    add_settings(parser)
    add_form_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    check_page(arguments.output)
    return _table(arguments) if is_table(arguments.study) else _tuning(arguments)


def _table(arguments: argparse.Namespace) -> Outcome:
    given = (arguments.start, arguments.target, arguments.kc, arguments.ti, arguments.td)
    if arguments.parameters or arguments.current or any(value is not None for value in given):
        raise InputError("A table's report covers all its moves, so give no move or settings: pick a move on the page.")
    table = load_table(arguments.study)
    try:
        study = named_study(arguments, table)
    except InputError:
        if arguments.model_study:
            raise
        study = None  # the page says what it lacks without the model
    written = report(table, arguments.output, form=form_of(arguments), study=study)
    return Outcome(str(written), written.to_dict())


def _tuning(arguments: argparse.Namespace) -> Outcome:
    if arguments.model_study:
        raise InputError("--study finds the model of a table. With a study, leave it out.")
    study = study_of(arguments)
    form, pids = form_of(arguments, study), settings_of(arguments, study)
    if pids and arguments.current:
        raise InputError("Give either --current or --kc, and not both.")
    move = {"start": arguments.start, "target": arguments.target}
    result = verify(study, pids, **move) if pids or arguments.current else tune(study, **move)
    written = report(result, arguments.output, form=form)
    return Outcome(str(written), result.to_dict() | written.to_dict(), result.verified)
