"""Helpers that tests share."""

import json
from pathlib import Path

import pytest

from optune.cli.main import main

ROOT = Path(__file__).resolve().parents[1]


def shared_record(name):
    """Return the path of a third-party record, which is kept beside the project and not in it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.is_file():
        pytest.skip(f"{name} is not part of the project, and ../shared/data is absent")
    return path


def run_json(capsys, *words):
    """Run the command line with --json, and return its exit status and the one object that it printed."""
    status = main([*map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)
