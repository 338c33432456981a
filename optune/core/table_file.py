"""Table files: JSON with a format version. Reading one runs no code."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from optune.core import fields
from optune.core.errors import InputError
from optune.core.fields import Checked
from optune.core.files import PathLike, read_text, write_atomically
from optune.core.interpolation import Interpolation
from optune.core.region import FIRST_PARAMETER
from optune.core.settings import PID
from optune.core.study import IN_MEMORY, Study
from optune.core.study_file import examples_folder, split_model_reference
from optune.core.table import Table
from optune.core.table_audit import Audit
from optune.core.table_cell import Cell

FORMAT, VERSION = "optune table", 1
MAX_TABLE_MEGABYTES = 500

_EXAMPLE = "example:"
_texts = fields.sequence(fields.text)
_SIMPLE: dict[str, fields.Reader[Any]] = {
    "fingerprint": fields.text,
    "model_digest": lambda value, where: None if value is None else fields.text(value, where),
    "horizon": fields.positive,
    "solver": fields.text,
    "iterations": fields.count(2**53, least=0),
    "notes": _texts,
    "cautions": _texts,
}
_KEYS = ("format", "version", "study", *_SIMPLE, "cells", "interpolation", "audit", "checksum")


def save_table(table: Table, path: PathLike) -> Path:
    study = table.study.to_dict()
    if study.get("model", IN_MEMORY) != IN_MEMORY:
        study["model"] = _portable(study["model"], Path(path).resolve().parent)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "study": study,
        **{key: fields.plain(getattr(table, key)) for key in _SIMPLE},
        "cells": [cell_data(cell) for cell in table.cells],
        "interpolation": table.interpolation.to_dict(),
        "audit": table.audit and Checked.to_dict(table.audit),
    }
    return write_atomically(path, _layout(document | {"checksum": _checksum(document)}) + "\n")


def cell_data(cell: Cell) -> dict[str, Any]:
    """Return a cell in the short form that `Cell.read` accepts; the settings' structure is in the study."""

    def terms(pid: PID) -> dict[str, float]:
        return {"kc": pid.kc} | ({"ti": pid.ti} if pid.ki else {}) | ({"td": pid.td} if pid.kd else {})

    data = Checked.to_dict(cell)
    return data | {key: [terms(pid) for pid in data[key]] for key in ("pids", "pids_to_use") if key in data}


def read_cell(data: Any, study: Study, where: str) -> Cell:
    cell = Cell.read(data, where)
    if set(cell.parameters) != set(study.axes):
        raise InputError(f"{where} does not name the parameters of the study's grid.")
    return cell.replace(
        parameters={name: cell.parameters[name] for name in study.axes},
        **{key: study.adopt(pids) for key in ("pids", "pids_to_use") if (pids := getattr(cell, key))},
    )


def _layout(value: Any, depth: int = 0) -> str:
    """Return JSON with a line for each cell and each piece, which is short and compares well."""
    indent = "\n" + " " * (depth + 1)
    if isinstance(value, Mapping) and depth < 2:
        entries = (f"{json.dumps(key)}: {_layout(item, depth + 1)}" for key, item in value.items())
        return f"{{{indent}{f',{indent}'.join(entries)}}}"
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return f"[{indent}{f',{indent}'.join(json.dumps(item, allow_nan=False) for item in value)}]"
    return json.dumps(value, allow_nan=False)


def _checksum(document: Mapping[str, Any]) -> str:
    """Return a digest that is blind to layout, to the order of keys, and to whether 1.0 is written as 1."""
    content = json.loads(json.dumps(document), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _shipped_models() -> Path:
    return examples_folder().parent / "models"


def _portable(reference: str, folder: Path) -> str:
    """Name a model file so that it is found again when it moves together with the table."""
    file, name = split_model_reference(reference)
    path = Path(file).expanduser().resolve()
    if path.parent == _shipped_models():
        file = _EXAMPLE + path.name
    elif path.parts[:2] == folder.parts[:2]:
        file = Path(os.path.relpath(path, folder)).as_posix()
    else:  # the two share no folder that could be moved
        file = path.as_posix()
    return f"{file}:{name}" if name else file


def _located(reference: str, folder: Path) -> str:
    file, name = split_model_reference(reference)
    if file.startswith(_EXAMPLE):
        file = Path(file.removeprefix(_EXAMPLE)).name
        shipped = _shipped_models() / file
        file = str(shipped) if os.path.isfile(shipped) else f"../models/{file}"
    file = os.path.normpath(folder / file)
    return f"{file}:{name}" if name else file


def load_table(path: PathLike) -> Table:
    """Read a table file. Its model is not needed, and is not run."""
    document = _parse(read_text(path, "table file", MAX_TABLE_MEGABYTES), path)
    try:
        return _table(document, Path(path).resolve().parent)
    except RecursionError:
        cause = "it is nested too deeply."
    except InputError as error:
        cause = str(error)
    raise InputError(f"The table file '{path}' is damaged: {cause[:400]} Restore it from a copy, or build it again.")


def _parse(content: str, path: PathLike) -> dict[str, Any]:
    content = content.strip("\x1a\x00 \t\r\n")
    if not content:
        raise InputError(f"The table file '{path}' is empty. Restore it from a copy, or build it again.")
    try:
        document = json.loads(content) if content.startswith("{") else None
    except (ValueError, RecursionError) as error:
        cause = "it is cut short" if not content.endswith("}") or "checksum" not in content else "it is not valid JSON"
        place = f" (at line {error.lineno})" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(
            f"The table file '{path}' is damaged: {cause}{place}. Restore it from a copy, or build it again."
        ) from None
    if document is None or document.get("format") != FORMAT:
        raise InputError(
            f'\'{path}\' is not a table file: it is not JSON with "format": "{FORMAT}". '
            "'optune grid STUDY -o TABLE' makes one from a study."
        )
    if document.get("version") != VERSION:
        raise InputError(
            f"The table file '{path}' has the format version {str(document.get('version'))[:20]}, and this optune "
            f"reads version {VERSION}. Update optune, or build the table again."
        )
    return dict(document)


def _table(document: dict[str, Any], folder: Path) -> Table:
    for key in _KEYS:
        if key not in document:
            raise InputError(f"'{key}' is missing.")
    study = Study.read(document["study"], "its study")
    if study.model not in (None, IN_MEMORY):
        study = study.replace(model=_located(fields.text(study.model, "its model"), folder))
    if not isinstance(document["cells"], list) or not document["cells"]:
        raise InputError("it has no list of cells.")
    table = Table(
        study=study,
        cells=tuple(read_cell(data, study, f"cell {index + 1}") for index, data in enumerate(document["cells"])),
        interpolation=Interpolation.read(document["interpolation"], "its interpolation"),
        audit=None if document["audit"] is None else Audit.read(document["audit"], "its audit"),
        **{key: read(document[key], key) for key, read in _SIMPLE.items()},
    )
    _check_agreement(table)
    if document["checksum"] != _checksum({key: value for key, value in document.items() if key != "checksum"}):
        raise InputError("its content does not match its checksum, so it was changed after it was built and checked.")
    return table


def _check_agreement(table: Table) -> None:
    study, interpolation = table.study, table.interpolation
    used = [*interpolation.axes, *(split.coordinate for split in interpolation.splits)]
    if max(used, default=0) >= FIRST_PARAMETER + len(table.region.names[2:]):
        raise InputError("its interpolation uses an axis that the study's grid does not have.")
    expected: set[tuple[int | None, str]] = {(None, name) for name in study.decisions}
    for index, loop in enumerate(study.loops):
        present = {"kc": True, "ti": loop.has_integral, "td": loop.has_derivative}
        expected |= {(index, name) for name in present if present[name]}
    if {(column.loop, column.name) for column in interpolation.columns} != expected:
        raise InputError("the columns of its interpolation are not the settings of the study's loops.")
    if table.audit is not None and table.audit.subject != table.digest:
        raise InputError("its audit is not of these settings, so it was changed after it was built and checked.")
