"""Files and frames as rows of text cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from optune.core.errors import InputError, unknown_name
from optune.core.files import PathLike, check_readable, read_text
from optune.records.numbers import is_number
from optune.records.stamps import stamp_parts

MAX_MEGABYTES = 250
MAX_ROWS = 5_000_000
MAX_LINE = 100_000
"""In characters."""
MAX_WORKBOOK_MEGABYTES = 1000
"""Of a workbook's content, once it is unpacked."""

BLANKS = " "
"""Stands for any run of spaces, as a separator."""

_SEPARATORS = ("\t", ";", ",", "|", BLANKS)
_SNIFFED_LINES = 200
_SNIFFED_CHARACTERS = 500_000
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [AaPp][Mm]\b| [(\[][^\d)\]][^)\]]*[)\]])?)')

Row = list[str]


def is_value(cell: str) -> bool:
    return len(cell) < 64 and (is_number(cell) or any(stamp_parts(cell)))


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"There are more than the limit of {MAX_ROWS:,} rows. Export a shorter time range.")


def file_rows(path: PathLike, sheet: str | None, notes: list[str]) -> tuple[Iterator[Row], str | None]:
    """Return the rows of a text file or a workbook, and the separator of a text file."""
    file = check_readable(path, "record", MAX_MEGABYTES)
    if zipfile.is_zipfile(file):
        return _workbook_rows(file, sheet, notes), None
    if sheet is not None:
        raise InputError(f"--sheet is for Excel workbooks, and '{file}' is none. Leave it out.")
    text = read_text(file, "record", MAX_MEGABYTES)
    if "\0" in text[:_SNIFFED_CHARACTERS].rstrip("\0"):
        raise InputError(f"'{file}' is neither text nor an .xlsx workbook. Save it as .csv or .xlsx.")
    check_row_count(max(text.count("\n"), text.count("\r") // 2))
    separator = max(_SEPARATORS, key=lambda candidate: _merit(text, candidate))
    return _split(_lines(text), separator), separator


def _lines(text: str) -> Iterator[str]:
    """Yield lines under any mixture of line ends, a block at a time to spare memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _SNIFFED_CHARACTERS) + 1 or len(text)
        yield from re.sub(r"\r+\n|\r", "\n", text[start:end]).replace("\0", "").removesuffix("\n").split("\n")
        start = end


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    for line in lines:
        if len(line) > MAX_LINE:
            raise InputError(f"A line is longer than the limit of {MAX_LINE:,} characters. Save one sample a row.")
        if line.startswith(("#", "%")):
            line = line.lstrip("#% ")  # NumPy and MATLAB mark a header as a comment
        if separator == BLANKS:
            yield [quoted or bare for quoted, bare in _WORD.findall(line)]
        elif '"' in line:
            # One line at a time, so that a stray quote cannot swallow the rows after it.
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            yield line.split(separator)


def _merit(text: str, separator: str) -> int:
    """Count the characters that this separator turns into numbers and stamps."""
    lines = islice(filter(str.strip, _lines(text[:_SNIFFED_CHARACTERS])), _SNIFFED_LINES)
    rows = [[cell.strip() for cell in row[:50]] for row in _split(lines, separator) if len(row) > 1]
    merit = sum(len(cell) for row in rows for cell in row if is_value(cell))
    # Spaces also stand inside cells, so they must do clearly better than a proper separator.
    return merit // 2 if separator == BLANKS else merit


def _workbook_rows(file: Path, sheet: str | None, notes: list[str]) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_MEGABYTES * 1e6:
                raise InputError(
                    f"'{file}' unpacks to more than the limit of {MAX_WORKBOOK_MEGABYTES} MB. Cut it down."
                )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(file.read_bytes()), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some exporters state them wrongly
        for row in _choose_page(book.worksheets, sheet, notes).iter_rows(values_only=True):
            yield [_text(value) for value in row]
    except InputError:
        raise
    except Exception:  # a damaged workbook fails in openpyxl, zipfile, zlib or the XML parser, each in its own way
        raise InputError(f"'{file}' is not a readable .xlsx workbook. Save it again as .xlsx or .csv.") from None


def _choose_page(pages: list[Any], sheet: str | None, notes: list[str]) -> Any:
    if sheet is not None:
        for page in pages:
            if page.title.casefold() == sheet.casefold():
                return page
        raise unknown_name("sheet", sheet, (page.title for page in pages))

    def holds_data(page: Any) -> bool:
        rows = page.iter_rows(max_row=_SNIFFED_LINES, values_only=True)
        return sum(sum(is_value(_text(value)) for value in row) >= 2 for row in rows) >= 5

    filled = list(filter(holds_data, pages)) or pages[:1]
    if len(filled) > 1:
        raise InputError(
            f"Several sheets hold data: {', '.join(page.title for page in filled)}. Name one with --sheet."
        )
    if len(pages) > 1:
        notes.append(f"The data are taken from the sheet '{filled[0].title}'.")
    return filled[0]


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        return f"{value:.16e}"  # in this form, the point cannot be taken for a thousands mark
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).replace("\0", "")


def frame_rows(frame: Any) -> tuple[Row, Iterator[Row]]:
    """Return the names and rows of a pandas frame. An index that says more than the row number is its last column."""
    import pandas as pd

    try:
        frame = pd.DataFrame(frame)
    except (ValueError, TypeError):
        raise InputError("A record must be a file name, a pandas frame, or columns of equal length by name.") from None
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
        frame = pd.concat([frame, frame.index.to_frame(index=True)], axis=1).set_axis(
            [*frame.columns, *(name or "time" for name in frame.index.names)], axis=1
        )
    names = ["" if isinstance(name, int) else str(name) for name in frame.columns]
    return names, ([_text(value) for value in row] for row in frame.itertuples(index=False, name=None))
