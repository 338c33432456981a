"""optune verify: what do these settings do? Given a table, audit it again."""

import argparse
from importlib import import_module
from pathlib import Path

from optune.analysis.verify import verify
from optune.cli.outcome import Outcome, add_move, add_parameters, add_plot, save_plot
from optune.cli.study_options import study_of
from optune.core.errors import InputError
from optune.core.settings import PID
from optune.core.study import Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY|TABLE", help="a study file or shipped example, or a table to audit")
    add_move(parser)
    for name, meaning in (("kc", "gain"), ("ti", "integral time"), ("td", "derivative time")):
        parser.add_argument(f"--{name}", type=float, nargs="+", action="extend", help=f"the {meaning}, one per loop")
    add_parameters(parser, "give a model parameter another value")
    add_plot(parser)
    import_module("optune.cli.audit").add_arguments(parser.add_argument_group("for a table"))


def _is_table(name: str) -> bool:
    path = Path(name)
    if path.suffix.lower() in (".json", ".toml") or not path.is_file():
        return path.suffix.lower() == ".json"
    with path.open("rb") as stream:
        return stream.read(64).lstrip().startswith(b"{")


def _settings(arguments: argparse.Namespace, study: Study) -> list[PID] | None:
    given = {name: values for name in ("kc", "ti", "td") if (values := getattr(arguments, name))}
    if not given:
        return None
    if "kc" not in given:
        raise InputError("--ti and --td need --kc as well. Leave all three out to verify the current settings.")
    for name, values in given.items():
        if len(values) != len(study.loops):
            raise InputError(
                f"--{name} needs one value for each loop: {', '.join(loop.label for loop in study.loops)}."
            )
    return [PID(**dict(zip(given, values, strict=True))) for values in zip(*given.values(), strict=True)]


def run(arguments: argparse.Namespace) -> Outcome:
    if _is_table(arguments.study):
        outcome: Outcome = import_module("optune.cli.audit").run(arguments)
        return outcome
    study = study_of(arguments)
    result = verify(study, _settings(arguments, study), start=arguments.start, target=arguments.target)
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    return Outcome(str(result), result.to_dict(), result.verified)
