"""How results and progress are shown: one text for the terminal and the notebook alike."""

import html
import math
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np


class Shown:
    """A result whose `__str__` is also what a prompt and a notebook show."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def text_table(rows: Sequence[Sequence[object]], indent: str = "  ") -> str:
    """Lay out rows in aligned columns; numbers get five digits, and None is a dash."""
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)
    return "\n".join((indent + line).rstrip() for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.5g}"
    return "-" if value is None else str(value)


def json_ready(value: Any) -> Any:
    """Return a value as strict JSON data: NumPy types become Python's, and what is not finite becomes None."""
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if isinstance(value, tuple | list):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Progress:
    """Counts long work on standard error. It stays silent for the first seconds, so quick work prints nothing."""

    QUIET_SECONDS = 2.0

    def __init__(self, task: str, total: int | None = None, *, shown: bool = True) -> None:
        self._task, self._total, self._shown = task, total, shown
        self._done = 0
        self._began = time.monotonic()
        self._due = self._began + self.QUIET_SECONDS
        self._line_open = False

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        now = time.monotonic()
        if not self._shown or now < self._due:
            return
        share = f"{self._done}" if self._total is None else f"{self._done} of {self._total}"
        line = f"{self._task}: {share} ({now - self._began:.0f} s)"
        self._line_open = sys.stderr.isatty()
        print(f"\r{line}\x1b[K" if self._line_open else line, end="" if self._line_open else "\n", file=sys.stderr)
        self._due = now + (0.2 if self._line_open else 10.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._line_open:
            print("\r\x1b[K", end="", file=sys.stderr)
