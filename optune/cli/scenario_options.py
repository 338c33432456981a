"""What `optune online` and `optune reop` share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from optune.cli.outcome import Outcome, add_parameters, add_plot, add_study, save_plot
from optune.cli.study_options import study_of
from optune.core.errors import InputError
from optune.core.files import check_writable, write_atomically
from optune.core.study import Study
from optune.core.study_file import load_study
from optune.tuners.adviser import Adviser
from optune.tuners.scenario import run_scenario, scenario_of


def add_scenario(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    add_parameters(parser, "give a model parameter another value")
    parser.add_argument("--plant", metavar="STUDY", help="simulate this study's plant, while the tuner keeps its model")
    parser.add_argument("--log", type=Path, metavar="FILE", help="save every decision as CSV")
    add_plot(parser)


def scenario_outcome(arguments: argparse.Namespace, make_tuner: Callable[[Study], Adviser]) -> Outcome:
    study, plant = study_of(arguments), load_study(arguments.plant) if arguments.plant else None
    scenario_of(study)  # its lack explains more than what a tuner would miss
    if arguments.log and check_writable(arguments.log).suffix.lower() in (".toml", ".py", ".json"):
        raise InputError(f"'{arguments.log}' is the name of a study, a model or a table. Save the log as a .csv file.")
    run = run_scenario(study, make_tuner(study), plant=plant, progress=True)
    if arguments.log:
        write_atomically(arguments.log, run.log().to_csv())
    if arguments.plot:
        save_plot(run.plot(), arguments.plot)
    return Outcome(str(run), run.to_dict(), not run.failures)
