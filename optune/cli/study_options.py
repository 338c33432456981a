"""The study, and the settings, that a command's arguments name."""

import argparse
from pathlib import Path

from optune.core.errors import InputError
from optune.core.settings import PID
from optune.core.study import Study
from optune.core.study_file import load_study


def study_of(arguments: argparse.Namespace) -> Study:
    """Load STUDY, with the parameter values that --set gives."""
    study = load_study(arguments.study)
    return study.replace(parameters={**study.parameters, **dict(arguments.parameters)})


def is_table(name: str) -> bool:
    path = Path(name)
    if path.suffix.lower() in (".json", ".toml") or not path.is_file():
        return path.suffix.lower() == ".json"
    with path.open("rb") as stream:
        return stream.read(64).lstrip().startswith(b"{")


def add_settings(parser: argparse.ArgumentParser) -> None:
    for name, meaning in (("kc", "gain"), ("ti", "integral time"), ("td", "derivative time")):
        parser.add_argument(f"--{name}", type=float, nargs="+", action="extend", help=f"the {meaning}, one per loop")


def settings_of(arguments: argparse.Namespace, study: Study) -> list[PID] | None:
    given = {name: values for name in ("kc", "ti", "td") if (values := getattr(arguments, name))}
    if not given:
        return None
    if "kc" not in given:
        raise InputError("--ti and --td need --kc as well. Give it, or leave all three out.")
    for name, values in given.items():
        if len(values) != len(study.loops):
            raise InputError(
                f"--{name} needs one value for each loop: {', '.join(loop.label for loop in study.loops)}."
            )
    return [PID(**dict(zip(given, values, strict=True))) for values in zip(*given.values(), strict=True)]
