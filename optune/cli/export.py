"""optune export: a table for a controller or a spreadsheet."""

import argparse

from optune.cli.audit import add_study_option, named_study
from optune.cli.form_options import add_form_options, form_of
from optune.cli.outcome import Outcome, add_plot, save_plot
from optune.core.errors import InputError
from optune.core.table_file import load_table
from optune.output.export import check_destination, export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a table, as 'optune grid' writes it")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="a .csv, .xlsx, .c or .st file to write")
    group = parser.add_argument_group("a gain schedule in place of the whole table (runs the model)")
    group.add_argument("--points", type=int, metavar="N", help="how many points the controller's schedule has")
    group.add_argument("--on", metavar="VARIABLE", help="setpoint (default), step, or a parameter of the table")
    add_study_option(group)
    add_plot(parser)
    add_form_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    check_destination(arguments.output, schedule=arguments.points is not None)
    table, form = load_table(arguments.table), form_of(arguments)
    if arguments.points is None:
        if arguments.on or arguments.model_study or arguments.plot:
            raise InputError("--on, --study and --plot belong to a schedule. Give --points N as well.")
        written = export(table, arguments.output, form=form)
        return Outcome(str(written), written.to_dict())

    from optune.tables.schedule import best_schedule  # only a schedule needs the modelling libraries

    study = named_study(arguments, table)
    schedule = best_schedule(table, arguments.points, on=arguments.on or "setpoint", form=form, study=study)
    written = export(schedule, arguments.output)
    if arguments.plot:
        save_plot(schedule.plot(), arguments.plot)
    text = f"{schedule}\n\nWrote {written.path}."
    return Outcome(text, written.to_dict() | schedule.to_dict(), schedule.status == "audited")
