"""optune online: run the envelope tuner through a study's scenario."""

import argparse

from optune.cli.outcome import Outcome
from optune.cli.scenario_options import add_scenario, scenario_outcome
from optune.tuners.online import EnvelopeTuner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    return scenario_outcome(arguments, EnvelopeTuner)
