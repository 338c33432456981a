"""What an exported table says about itself."""

from importlib import metadata

from optune.core.form_columns import FormColumns
from optune.core.table import Table
from optune.output.assumed import AT_REST, SETTINGS_FIRST, table_facts


def alarm_of(table: Table) -> list[str]:
    if table.status == "audited":
        return []
    why = "has not been audited" if table.audit is None else "FAILED its audit"
    return [f"UNCHECKED. This table {why}. Its settings may break a limit. Do not put it in a controller."]


def origin_of(table: Table) -> str:
    return (
        f"From table {table.digest}, for the model {table.fingerprint}. Written by optune {metadata.version('optune')}."
    )


def controller_lines(columns: FormColumns) -> list[str]:
    """Say what the controllers must be, and how they are used."""
    lines = ["It assumes:", f"- {AT_REST}", f"- {SETTINGS_FIRST}"]
    lines += [f"- {name}: {statement}." for name, statement in table_facts(columns.study)]
    for index, (loop, sample) in enumerate(zip(columns.study.loops, columns.samples, strict=True)):
        lines += ["", f"The controller of {loop.input}, with set point r and measurement y = {loop.sensed}:"]
        lines += [f"- {line}" for line in (f"{sample.title}: {sample.equation}", *columns.assumptions(index))]
    return lines


def table_lines(table: Table, columns: FormColumns) -> list[str]:
    """Return paragraphs, the status first; an empty one is a gap."""
    alarm = alarm_of(table)
    audit = [] if table.audit is None else [" ".join(str(table.audit).split())]
    warnings = [f"Warning: {line}" for line in table.warnings[len(alarm) :]]
    title = f"PID settings for the set-point moves of {table.study.name}. {origin_of(table)}"
    return [
        *alarm,
        *[""] * len(alarm),
        title,
        f"Status: {table.status}.",
        *audit,
        *warnings,
        "",
        *controller_lines(columns),
    ]
