"""Tables as CSV and Excel files, read back as a spreadsheet or a program would."""

import csv
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
from export_examples import NAMES, expected, random_table
from support import run_json

from optune import Form, export


@pytest.mark.parametrize(("suffix", "read"), [(".csv", pd.read_csv), (".XLSX", pd.read_excel)])
def test_rows_hold_the_lookups_and_the_refusals(tmp_path, suffix, read):
    table = random_table(1, depth=2, audited=True)
    frame = read(export(table, tmp_path / f"table{suffix}"))
    assert set(frame.status) == {"audited", "refused"}
    assert len(frame) == len(table.grid_cells)
    for row in frame.itertuples():
        if (found := expected(table, (row.start, row.target))[1]) is None:
            assert (row.status, pd.isna(row.kc), "No settings keep" in row.remark) == ("refused", True, True)
        else:
            assert (row.kc, row.ti, row.td) == pytest.approx((found.pid.kc, found.pid.ti, found.pid.td), rel=1e-14)


def test_a_form_names_its_units(tmp_path):
    table = random_table(1)
    frame = pd.read_csv(export(table, tmp_path / "table.csv", form=Form(gain="band", time_unit="min"))).dropna(
        subset="td (min)"
    )
    pids = [table.lookup_quietly(start, target).pid for start, target in zip(frame.start, frame.target, strict=True)]
    assert list(frame["band (%)"]) == pytest.approx([100 / (pid.kc * 5 / 2) for pid in pids], rel=5e-6)
    assert list(frame["ti (min)"]) == pytest.approx([pid.ti / 60 for pid in pids], rel=5e-6)


def test_each_file_states_its_status_and_what_it_assumes(tmp_path):
    for audited in (False, True):
        table = random_table(1, audited=audited)
        book = openpyxl.load_workbook(export(table, tmp_path / "table.xlsx"))
        texts = [export(table, tmp_path / f"table{suffix}").path.read_text() for suffix in (".csv", ".c", ".st")]
        for text in (*texts, " ".join(cell.value for cell in book["Assumptions"]["A"])):
            assert all(words in text for words in ("at rest", "written first", "u = kc*(", table.digest))
            assert ("UNCHECKED" in text) != audited
        assert ("UNCHECKED" in book.sheetnames[0]) != audited


def test_names_are_never_formulas(tmp_path):
    table = random_table(1, loops=3, parameters=2, decisions=1, names=NAMES[::-1])
    with export(table, tmp_path / "table.csv").path.open(encoding="utf-8-sig", newline="") as stream:
        headings, *rows = csv.reader(stream)
    assert {len(row) for row in rows} == {len(headings)}
    assert {f"{NAMES[2]}p", "'=1+1p", f"'{NAMES[3]}y.kc"} <= set(headings)
    assert not [heading for heading in headings if heading[0] in "=+-@"]

    book = openpyxl.load_workbook(export(table, tmp_path / "table.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert "=1+1p" in [cell.value for cell in cells]


def test_the_command_runs_no_model_and_imports_no_modelling_library(tmp_path):
    (tmp_path / "absent.py").write_text("raise SystemExit('the model was run')")
    random_table(1).save(tmp_path / "table.json")
    script = (
        "import sys; from optune.cli.main import main\n"
        "assert not any(main(['export', 'table.json', '-o', f't.{end}']) for end in ('csv', 'c', 'st'))\n"
        "assert not {'casadi', 'pyomo'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Status: unchecked") == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "t.pdf"], "must end in one of .csv, .xlsx, .c, .st"),
        (["-o", "nowhere/t.csv"], "does not exist"),
        (["-o", "t.c", "--points", "3"], "A schedule is typed"),
        (["-o", "t.csv", "--on", "step"], "Give --points"),
        (["-o", "t.csv", "--form", "serial"], "Did you mean 'series'"),
        (["-o", "t.csv", "--points", "3"], "absent.py' does not exist"),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    status, data = run_json(capsys, "export", random_table(1).save("table.json"), *words)
    assert (status, [path.name for path in tmp_path.iterdir()]) == (2, ["table.json"])
    assert message in data["error"]
