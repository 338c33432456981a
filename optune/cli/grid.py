"""optune grid: build a table of optimal settings."""

import argparse
from pathlib import Path

from optune.cli.outcome import Outcome, add_parameters, add_plot, add_study, save_plot
from optune.cli.study_options import study_of
from optune.core.errors import InputError
from optune.core.study_file import find_study
from optune.core.table_file import load_table
from optune.tables.build import build_table, retune_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="TABLE", help="default: STUDY with the suffix .json")
    parser.add_argument("--plain", action="store_true", help="the grid's optima alone, with no refinement or audit")
    parser.add_argument("--workers", type=int, default=1, metavar="N", help="use so many local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")
    parser.add_argument("--from", dest="old", metavar="TABLE", help="re-tune: start from the optima of an older table")
    add_parameters(parser, "give a model parameter another value")
    add_plot(parser)


def _destination(arguments: argparse.Namespace) -> Path:
    source = find_study(arguments.study)
    is_example = source not in (Path(arguments.study), Path(f"{arguments.study}.toml"))
    output: Path = arguments.output or (Path(source.name) if is_example else source).with_suffix(".json")
    if output.resolve() == source.resolve() or output.suffix.lower() in (".toml", ".py"):
        raise InputError(f"'{output}' is the name of a study or a model. Save the table as a .json file, with -o.")
    return output


def run(arguments: argparse.Namespace) -> Outcome:
    study, output = study_of(arguments), _destination(arguments)
    options = {"plain": arguments.plain, "workers": arguments.workers, "scheduler": arguments.scheduler}
    if arguments.old:
        table = retune_table(load_table(arguments.old), study, output=output, **options)
    else:
        table = build_table(study, output=output, **options)
    if arguments.plot:
        save_plot(table.plot(), arguments.plot)
    acceptable = arguments.plain or table.status == "audited"
    return Outcome(f"{table}\n\nSaved as {output}", table.to_dict() | {"table": str(output)}, acceptable)
