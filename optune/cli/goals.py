"""optune goals: the best compromise between goals, or the trade-off between two."""

import argparse

from optune.cli.form_options import add_form_options, form_of, with_form
from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, add_study, save_plot
from optune.cli.study_options import study_of
from optune.core.errors import InputError
from optune.core.goals import FORMS
from optune.tuners.goal_result import Attainment
from optune.tuners.goal_trade_off import TradeOff, trade_off
from optune.tuners.goals import attain_goals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    add_move(parser)
    add_parameters(parser, "give a model parameter another value")
    parser.add_argument("--gamma", type=float, metavar="G", help="how fast the error's weight grows (default: 0.6)")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--form", type=str.lower, choices=FORMS, help="exact (default), or the paper's formulas")
    either.add_argument(
        "--trade-off", nargs=2, metavar=("BEST", "BOUNDED"), help="find the best of one goal under bounds on another"
    )
    parser.add_argument(
        "--bounds", type=float, nargs="+", metavar="V", help="those bounds (default: from the bad to the good value)"
    )
    add_plot(parser)
    add_form_options(parser, "--controller-form")


def run(arguments: argparse.Namespace) -> Outcome:
    study, start, target, gamma = study_of(arguments), arguments.start, arguments.target, arguments.gamma
    form = form_of(arguments, study)
    if form is not None and arguments.trade_off:
        raise InputError("A trade-off has many settings. Tune for the point that you choose, and convert that one.")
    result: Attainment | TradeOff
    if arguments.trade_off:
        best, bounded = arguments.trade_off
        result = trade_off(study, best, bounded, bounds=arguments.bounds, start=start, target=target, gamma=gamma)
    elif arguments.bounds:
        raise InputError("--bounds belongs to a trade-off curve. Add --trade-off BEST BOUNDED, or leave it out.")
    else:
        result = attain_goals(study, start=start, target=target, gamma=gamma, form=arguments.form)
    if arguments.plot:
        save_plot(result.plot_levels() if isinstance(result, Attainment) else result.plot(), arguments.plot)
    outcome = Outcome(str(result), result.to_dict(), result.verified)
    return with_form(outcome, form, result.pids, study) if isinstance(result, Attainment) else outcome
