"""optune reop: run REOP through a study's scenario."""

import argparse

from optune.cli.outcome import Outcome
from optune.cli.scenario_options import add_scenario, scenario_outcome
from optune.core.table_file import load_table
from optune.tuners.reop import ReopTuner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("--table", metavar="TABLE", help="take the schedule from this table")


def run(arguments: argparse.Namespace) -> Outcome:
    table = load_table(arguments.table) if arguments.table else None
    return scenario_outcome(arguments, lambda study: ReopTuner(study, table=table))
