"""The `optune` command: choose a subcommand, run it, and turn its outcome into output and an exit status."""

import argparse
import contextlib
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module, metadata
from typing import Any, NoReturn

from optune.cli.outcome import Outcome
from optune.core.display import json_ready
from optune.core.errors import InputError, NoSolutionError, OptuneError, OptuneWarning, unknown_name

COMMANDS = {
    "grid": "build a table of optimal settings for the moves of a study",
    "lookup": "read the settings for one move from a table",
    "tune": "find the optimal settings for one problem",
    "verify": "check what given settings do, or audit a table again",
    "goals": "find the best compromise between goals",
    "compare": "set the optimum beside the classical rules and the current settings",
    "vrft": "tune from one step test, without a model",
    "fit": "fit a model to a plant record",
    "online": "run the envelope tuner through a scenario",
    "reop": "run REOP through a scenario",
    "export": "write a table for a controller or a spreadsheet",
    "report": "write a table or a tuning as one HTML page",
}
"""Each is a module of this package with `add_arguments(parser)` and `run(arguments) -> Outcome`."""

_NO_ANSWER, _BAD_INPUT, _FAULT, _INTERRUPTED = 1, 2, 3, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)
        # Left alone, argparse takes "-1e-3" and "-inf" for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="optune", description="Optimal PID settings for nonlinear plants, checked by simulation.")
    parser.add_argument("--version", action="version", version=f"optune {metadata.version('optune')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    words = sorted(words, key=lambda word: word == "--json")
    if words and not words[0].startswith("-") and words[0] not in COMMANDS:
        raise unknown_name("command", words[0], COMMANDS)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if words and words[0] == name:  # only the chosen command's libraries are imported
            module = import_module(f"optune.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print one JSON object, also on failure")
            command.set_defaults(run=module.run)
    return parser.parse_args(words or ["--help"])


def _run(words: Sequence[str]) -> Outcome:
    arguments = _parse(words)
    # A model file may print; standard output is kept for the answer.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.simplefilter("ignore", OptuneWarning)  # every result prints its own warnings
        outcome: Outcome = arguments.run(arguments)
    return outcome


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = sys.argv[1:] if argv is None else list(argv)
    try:
        outcome = _run(words)
    except NoSolutionError as error:
        message, status = str(error), _NO_ANSWER
    except OptuneError as error:
        message, status = str(error), _BAD_INPUT
    except KeyboardInterrupt:
        message, status = "Interrupted. No existing file was damaged.", _INTERRUPTED
    except Exception as error:
        if os.environ.get("OPTUNE_DEBUG"):
            raise
        cause = f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2][:200]}"
        message, status = f"This is a fault in optune ({cause}). Set OPTUNE_DEBUG=1 to see where it arose.", _FAULT
    else:
        _print(json.dumps(json_ready(outcome.data)) if "--json" in words else outcome.text)
        return 0 if outcome.acceptable else _NO_ANSWER
    print(f"optune: {message}", file=sys.stderr)
    if "--json" in words:
        _print(json.dumps({"error": message, "verified": False, "exit_status": status}))
    return status


def _print(content: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    with contextlib.suppress(BrokenPipeError):
        print(content.encode(encoding, errors="replace").decode(encoding), flush=True)
