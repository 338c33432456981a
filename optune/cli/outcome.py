"""What a command hands back, and the options that commands share."""

import argparse
import io
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optune.core import fields
from optune.core.errors import InputError
from optune.core.files import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Outcome:
    text: str
    """For people."""
    data: dict[str, Any]
    """For --json."""
    acceptable: bool = True
    """False gives the exit status 1."""


def add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="a study file, or the name of a shipped example")


def add_move(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    parser.add_argument("--start", type=float, required=required, metavar="A", help="the set point before the move")
    parser.add_argument("--target", type=float, required=required, metavar="B", help="the set point after it")


def add_parameters(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add --set NAME=VALUE; `dict(arguments.parameters)` then holds the values."""
    parser.add_argument(
        "--set", dest="parameters", type=_assignment, action="append", default=[], metavar="NAME=VALUE", help=purpose
    )


def _assignment(word: str) -> tuple[str, float]:
    name, _, value = word.rpartition("=")
    try:
        return fields.text(name, "NAME"), fields.finite(value, "VALUE")
    except InputError:
        raise argparse.ArgumentTypeError(f"'{word}' is not NAME=VALUE with a number as the value") from None


def add_plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", type=_picture_path, metavar="FILE", help="save a plot as .png, .svg or .pdf")


def _picture_path(word: str) -> Path:
    if Path(word).suffix.lower() not in _PICTURE_SUFFIXES:
        raise argparse.ArgumentTypeError(f"'{word}' must end in one of {', '.join(_PICTURE_SUFFIXES)}")
    try:
        return check_writable(word)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error).removesuffix(".")) from None


def save_plot(figure: "Figure", path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lower().removeprefix("."), dpi=130)
    write_atomically(path, picture.getvalue())
