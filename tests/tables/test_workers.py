"""Several processes, interruptions and lost workers all end in the table that one process builds."""

import os
import signal
import subprocess
import sys
import time

import pytest

import optune
from optune.tables import atlas, workers
from optune.tables.bench import Bench


def interrupt_after(monkeypatch, count):
    solve, calls = atlas.solve_move, []

    def counted(bench, order):
        calls.append(order)
        if len(calls) > count:
            raise KeyboardInterrupt
        return solve(bench, order)

    monkeypatch.setattr(atlas, "solve_move", counted)
    return calls


def test_an_interrupted_build_harms_nothing_and_goes_on_from_its_cells(lag, tmp_path, monkeypatch):
    path, journal = tmp_path / "table.json", tmp_path / "table.json.partial"
    with monkeypatch.context() as patch:
        calls = interrupt_after(patch, 100)
        whole = optune.build_table(lag, plain=True, output=path)
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 3)
        optune.build_table(lag, plain=True, output=path)
    assert path.read_bytes() == before
    journal.write_bytes(journal.read_bytes()[:-20])  # as a kill in the middle of a line leaves it

    remaining = interrupt_after(monkeypatch, 100)
    resumed = optune.build_table(lag, plain=True, output=path)

    assert len(remaining) == len(calls) - 2
    assert resumed.cells == whole.cells and "interrupted build" in resumed.notes[-1]
    assert list(tmp_path.iterdir()) == [path]


def test_another_studys_journal_is_not_used(lag, tmp_path, monkeypatch):
    path, study = tmp_path / "table.json", lag.replace(targets=[1, 2])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 1)
        optune.build_table(study, plain=True, output=path)

    table = optune.build_table(study.replace(limits={"u": [-2.5, 2.5]}), plain=True, output=path)

    assert not table.notes and all("u <= 2.5" in cell.margins for cell in table.cells)


@pytest.mark.parametrize(
    ("options", "cause"), [({"workers": 0}, "from 1"), ({"workers": 2, "scheduler": "x"}, "either")]
)
def test_bad_options_are_named(lag, options, cause):
    with pytest.raises(optune.InputError, match=cause):
        optune.build_table(lag, **options)


@pytest.mark.slow
def test_workers_serve_a_script_without_a_main_guard_and_a_model_in_memory(strip, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import runpy, optune\n"
        "print('ran')\n"
        "study = optune.load_study('two_tanks_casadi').replace(starts=[2], targets=[2, 2.5, 2.999])\n"
        "model = runpy.run_path(study.model.rpartition(':')[0])['build']()\n"
        "print(optune.build_table(study.replace(model=model), workers=2).digest)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True, timeout=300)

    assert done.stdout.split() == ["ran", strip.digest]


@pytest.mark.slow
def test_a_lost_worker_costs_only_its_own_cells(lag):
    orders = [atlas.Order(move=(0.0, 1 + index / 10), horizon=100) for index in range(4)]
    with workers.workers_for(Bench(lag), 2, None) as pool:
        results = pool.each(atlas.solve_move, orders)
        first = [next(results)]
        for worker in list(pool._processes):
            worker.process.kill()
        solved = dict([*first, *results])

    assert [solved[index].cell for index in range(4)] == [atlas.solve_move(Bench(lag), one).cell for one in orders]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
def test_a_killed_command_is_resumed(plain, tmp_path):
    path, journal = tmp_path / "table.json", tmp_path / "table.json.partial"
    command = [sys.executable, "-m", "optune", "grid", "two_tanks_casadi", "--plain", "-o", path]
    with subprocess.Popen([*command, "--workers", "2"]) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 3000):
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert journal.exists() and not path.exists()

    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300)

    assert "taken over from an interrupted build" in done.stdout
    assert optune.load_table(path).cells == plain.cells and not journal.exists()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(strip):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster:
        table = optune.build_table(strip.study, scheduler=cluster.scheduler_address)

    assert (table.digest, table.status) == (strip.digest, "audited")
