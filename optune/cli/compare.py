"""optune compare: the optimum beside the classical rules and the current settings."""

import argparse

from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, add_study, save_plot
from optune.cli.study_options import study_of
from optune.tuners.compare import compare


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    add_move(parser)
    add_parameters(parser, "give a model parameter another value")
    parser.add_argument("--closed-loop-time", type=float, metavar="T", help="the closed-loop time of SIMC and lambda")
    add_plot(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    result = compare(
        study_of(arguments), start=arguments.start, target=arguments.target, closed_loop_time=arguments.closed_loop_time
    )
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    data = result.to_dict()
    return Outcome(str(result), data, data["verified"])
