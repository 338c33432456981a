"""A tuning or a table as one HTML page."""

from pathlib import Path

from optune.analysis.verification import Verification
from optune.core.errors import InputError
from optune.core.files import PathLike, check_writable, write_atomically
from optune.core.notation import Form
from optune.core.study import Study
from optune.core.table import Table
from optune.output.table_page import table_page
from optune.output.tuning_page import tuning_page
from optune.output.written import Written


def report(
    subject: Verification | Table, path: PathLike, *, form: Form | str | None = None, study: Study | None = None
) -> Written:
    """Write the result of `tune` or `verify`, or a table, as a page that needs no network and prints well.

    A table's responses need its model: `study` supplies it where the table's own has moved. Without one, the page says
    what it leaves out.
    """
    file = check_page(path)
    if isinstance(subject, Table):
        content, omissions = table_page(subject, form, study)
        what, status, warnings = "a table", subject.status, (*subject.warnings, *omissions)
    elif isinstance(subject, Verification):
        if study is not None:
            raise InputError("A tuning carries its own study. Leave study out: it only finds the model of a table.")
        content = tuning_page(subject, form)
        what, status = "; ".join(map(str, subject.pids)), "verified" if subject.verified else "NOT VERIFIED"
        warnings = (*subject.faults, *subject.warnings)
    else:
        raise InputError("report takes a table, or the result of tune or verify. Pass other settings through verify.")
    write_atomically(file, content)
    return Written(path=file, content=f"the report of {what}", status=status, warnings=warnings)


def check_page(path: PathLike) -> Path:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"A report's file must end in .html, but is '{path}'. For a PDF, print the page from a browser."
        )
    return check_writable(path)
