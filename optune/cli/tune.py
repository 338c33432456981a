"""optune tune: the optimal settings for one problem."""

import argparse

from optune.cli.form_options import add_form_options, form_of, with_form
from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, add_study, save_plot
from optune.cli.study_options import study_of
from optune.tuners.transition import tune


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    add_move(parser)
    add_parameters(parser, "give a model parameter another value")
    parser.add_argument(
        "--ideal", action="store_true", help="also find the cost with a free input, as an ideal MPC has"
    )
    add_plot(parser)
    add_form_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    study = study_of(arguments)
    form = form_of(arguments, study)
    result = tune(study, start=arguments.start, target=arguments.target, ideal=arguments.ideal)
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    return with_form(Outcome(str(result), result.to_dict(), result.verified), form, result.pids, study)
