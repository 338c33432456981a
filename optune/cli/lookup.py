"""optune lookup: the settings for one move, from a table."""

import argparse

from optune.cli.audit import add_study_option, named_study
from optune.cli.form_options import add_form_options, form_of, with_form
from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, save_plot
from optune.core.errors import InputError
from optune.core.table_file import load_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a table file, as optune grid saves it")
    add_move(parser, required=True)
    add_parameters(parser, "the value on one of the table's parameter axes")
    parser.add_argument("--exact", action="store_true", help="polish into the verified optimum; this runs the model")
    add_study_option(parser)
    add_plot(parser)
    add_form_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    table, move = load_table(arguments.table), (arguments.start, arguments.target, dict(arguments.parameters))
    form = form_of(arguments, table.study)
    if not arguments.exact:
        if arguments.plot or arguments.model_study:
            raise InputError("--plot and --study need --exact, since a lookup alone runs no model.")
        found = table.lookup(*move)
        return with_form(Outcome(str(found), found.to_dict()), form, found.pids, table.study)

    from optune.tables.exact import lookup_exact  # a lookup alone loads no modelling library

    result = lookup_exact(table, *move, study=named_study(arguments, table))
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    status = "verified" if result.verified else "unverified"
    outcome = Outcome(str(result), result.to_dict() | {"status": status}, result.verified)
    return with_form(outcome, form, result.pids, table.study)
