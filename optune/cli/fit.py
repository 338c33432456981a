"""optune fit"""

import argparse
import shlex
from pathlib import Path

from optune.cli.outcome import Outcome, add_plot, save_plot
from optune.cli.record_options import add_record_options, record_options
from optune.core.files import check_writable
from optune.core.study_file import load_study
from optune.records.fit import fit
from optune.records.reader import read_record
from optune.records.search import MODELS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("record", metavar="RECORD", help="a text file or an Excel workbook with a plant test")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--model", metavar="|".join(MODELS), help="default: fopdt, or integrating if nothing settles")
    kind.add_argument("--plant", metavar="STUDY", help="fit parameters of this study's own model")
    parser.add_argument("--parameters", nargs="+", default=[], metavar="NAME", help="those to fit, with --plant")
    parser.add_argument("--study", metavar="FILE", help="write a study that 'optune tune FILE' can use as it is")
    add_plot(parser)
    add_record_options(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    if arguments.study:
        check_writable(arguments.study)
    result = fit(
        read_record(arguments.record, **record_options(arguments)),
        model=load_study(arguments.plant) if arguments.plant else arguments.model,
        parameters=arguments.parameters,
    )
    lines, data = [str(result)], result.to_dict()
    refused = bool(arguments.study and result.refusal)
    if refused:
        data |= {"study": None, "earlier_study": None}
        if Path(arguments.study).exists():
            lines.append(f"{arguments.study} is left as it was, and does not hold this fit.")
    elif arguments.study:
        kept = result.save_study(arguments.study)
        data |= {"study": arguments.study, "earlier_study": kept and str(kept)}
        if kept:
            lines.append(f"Another {arguments.study} was there, and is kept as {kept}.")
        lines.append(f"Wrote a study. For settings, run: optune tune {shlex.quote(arguments.study)}")
    if arguments.plot:
        save_plot(result.plot(), arguments.plot)
    return Outcome("\n".join(lines), data, acceptable=not refused)
