"""optune verify TABLE: audit a table again, on new moves.

A lookup imports this module and must load no modelling library, so optune.tables is imported where it is used.
"""

import argparse
import sys
from typing import Any

from optune.cli.outcome import Outcome, save_plot
from optune.core.errors import InputError
from optune.core.study import Study
from optune.core.study_file import load_study
from optune.core.table import Table
from optune.core.table_file import load_table


def add_study_option(group: argparse._ActionsContainer) -> None:
    group.add_argument("--study", dest="model_study", metavar="FILE", help="take the table's model from this study")


def add_arguments(group: argparse._ActionsContainer) -> None:
    group.add_argument("--moves", type=int, metavar="N", help="how many fresh moves to draw (400)")
    group.add_argument("--seed", type=int, metavar="S", help="draw the moves of an earlier audit again")
    group.add_argument("--workers", type=int, metavar="N", help="use so many local processes")
    group.add_argument("--record", action="store_true", help="store the result in the table, which sets its status")
    add_study_option(group)


def refuse_audit_options(arguments: argparse.Namespace) -> None:
    """Where no audit is run, its options must not seem to have had an effect."""
    if arguments.record or _audit_options(arguments):
        raise InputError(
            "--moves, --seed, --workers and --record belong to the audit of a whole table. Leave them out."
        )


def _audit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in ("moves", "seed", "workers") if (value := getattr(arguments, name)) is not None}


def named_study(arguments: argparse.Namespace, table: Table) -> Study | None:
    """Return the study of --study, if given, and say which model file is about to be run."""
    from optune.tables import source

    study = load_study(arguments.model_study) if arguments.model_study else None
    if (path := source.model_file(study or source.own_study(table))) is not None:
        print(f"Running the model file {path}", file=sys.stderr)
    return study


def run(arguments: argparse.Namespace) -> Outcome:
    from optune.tables.audit import audit_table

    table = load_table(arguments.study)
    if arguments.kc or arguments.ti or arguments.td:
        raise InputError("--kc, --ti and --td go with a study. A table brings its own settings.")
    if arguments.start is not None or arguments.target is not None:
        return _one_move(arguments, table)
    if arguments.parameters:
        raise InputError(
            "For a table, --set goes with --start and --target. An audit covers all of its parameter axes."
        )
    audit = audit_table(table, study=named_study(arguments, table), **_audit_options(arguments))
    if arguments.plot:
        save_plot(audit.plot(), arguments.plot)
    text = str(audit)
    if arguments.record:
        table.with_audit(audit).save(arguments.study)
        text += f"\nRecorded in {arguments.study}"
    elif table.status == "audited" and not audit.passed:
        text += "\nThe file still says 'audited'. Build it again, or withdraw that with --record."
    status = "audited" if audit.passed else "unchecked"
    return Outcome(text, audit.to_dict() | {"status": status, "verified": audit.passed}, audit.passed)


def _one_move(arguments: argparse.Namespace, table: Table) -> Outcome:
    from optune.tables.exact import verify_lookup

    refuse_audit_options(arguments)
    if arguments.start is None or arguments.target is None:
        raise InputError("A move needs both a start and a target. Give both, or neither to audit the whole table.")
    result = verify_lookup(
        table, arguments.start, arguments.target, dict(arguments.parameters), study=named_study(arguments, table)
    )
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    return Outcome(str(result), result.to_dict(), result.verified)
