"""The study that a command's arguments name."""

import argparse

from optune.core.study import Study
from optune.core.study_file import load_study


def study_of(arguments: argparse.Namespace) -> Study:
    """Load STUDY, with the parameter values that --set gives."""
    study = load_study(arguments.study)
    return study.replace(parameters={**study.parameters, **dict(arguments.parameters)})
