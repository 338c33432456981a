"""optune verify: what do these settings do? Given a table, audit it again."""

import argparse

from optune.analysis.verify import verify
from optune.cli import audit
from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, save_plot
from optune.cli.study_options import add_settings, is_table, settings_of, study_of
from optune.core.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY|TABLE", help="a study file or shipped example, or a table to audit")
    add_move(parser)
    add_settings(parser)
    add_parameters(parser, "give a model parameter another value")
    add_plot(parser)
    audit.add_arguments(parser.add_argument_group("for a table"))


def run(arguments: argparse.Namespace) -> Outcome:
    if is_table(arguments.study):
        return audit.run(arguments)
    audit.refuse_audit_options(arguments)
    if arguments.model_study:
        raise InputError("--study finds the model of a table. With a study, leave it out.")
    study = study_of(arguments)
    result = verify(study, settings_of(arguments, study), start=arguments.start, target=arguments.target)
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    return Outcome(str(result), result.to_dict(), result.verified)
