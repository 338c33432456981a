"""What tables promise, measured: python benchmarks/tables.py [safety] [default] [workers] [scale] [retune] [lookup]

Times are CPU seconds of this process, except for the workers, which are timed by the clock and need two idle cores.
"""

import multiprocessing
import os
import resource
import sys
import time
import timeit
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from two_tanks_peer import GRID, Peer

import optune

PLANTS = ("two_tanks", "van_de_vusse", "ph", "conical_tank")
MOVES, COSTED = 1000, 100


def timed(work, clock=time.process_time):
    began = clock()
    return work(), clock() - began


def build(study, **options):
    return optune.build_table(study, progress=False, **options)


def two_tanks(side):
    """Return the two-tank study with side*(side - 1) cells."""
    points = np.linspace(1.001, 2.999, side).tolist()
    return optune.load_study("two_tanks_casadi").replace(starts=points, targets=points)


def unseen_moves(study, seed):
    """Yield moves by a rule that the audit does not use: 70 % even, 15 % on a border, 15 % with a small step."""
    random = np.random.default_rng(seed)
    low, high = np.array([[study.starts[0], study.targets[0]], [study.starts[-1], study.targets[-1]]])
    while True:
        move, kind, side = random.uniform(low, high), random.random(), random.integers(2)
        if kind < 0.2:
            move[side] = random.choice([low[side], high[side]])
        if 0.15 < kind < 0.3:
            move[1 - side] = move[side] + random.uniform(-0.05, 0.05) * (high - low).max()
        if (low <= move).all() and (move <= high).all():
            yield move.tolist()


def safety(seed=2718):
    """Look up unseen moves, verify each, and set the cost of some against the full search of `tune`."""
    print("plant          build s  pieces  cells  refused  broken  least margin  median loss  95 % loss")
    for name in PLANTS:
        study = optune.load_study(name)
        table, seconds = timed(lambda study=study: build(study))
        refused, broken, margins, losses = 0, 0, [], []
        for _, (start, target) in zip(range(MOVES), unseen_moves(study, seed), strict=False):
            try:
                check = optune.verify(study, table.lookup(start, target).pids, start=start, target=target)
            except optune.OutsideTableError:
                refused += 1
                continue
            margins.append(min(limit.share for limit in check.limits))
            broken += margins[-1] < -5e-4 or not (check.stable and check.settled)
            if len(losses) < COSTED and abs(target - start) >= table.region.span / 20:
                losses.append(check.cost / optune.tune(study, start=start, target=target, progress=False).cost - 1)
        median, high = 100 * np.percentile(losses, [50, 95])
        print(
            f"{name:14} {seconds:7.1f} {len(table.interpolation.pieces):7} {len(table.cells):6} {refused:8} {broken:7} "
            f"{min(margins):13.1e} {median:10.2f} % {high:8.2f} %",
            flush=True,
        )


def default():
    def script():
        peer = Peer()
        return [peer.solve(*cell) for cell in GRID]

    study = optune.load_study("two_tanks")
    optune.build_table  # noqa: B018 (imports are not counted)
    import pyomo.environ  # noqa: F401

    ours, theirs = timed(lambda: build(study))[1], timed(script)[1]
    print(
        f"default build {ours:.1f} s, script for 36 unchecked cells {theirs:.1f} s: {ours / theirs:.1f} times as long"
    )


def workers():
    study = two_tanks(64)
    one, two = (timed(lambda n=n: build(study, plain=True, workers=n), time.perf_counter)[1] for n in (1, 2))
    print(f"4032 cells: {one:.1f} s with one worker, {two:.1f} s with two: {one / two:.2f} times as fast")


def _scale(side):
    optune.build_table  # noqa: B018 (imports are not counted)
    table, seconds = timed(lambda: build(two_tanks(side), plain=True))
    count, megabytes = len(table.cells), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    verified = sum(cell.verified for cell in table.cells)
    return f"{verified} of {count} cells verified: {1000 * seconds / count:.1f} ms a cell, {megabytes:.0f} MB at most"


def scale():
    for side in (21, 64):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:  # so that each has its own peak of memory
            print(fresh.apply(_scale, (side,)), flush=True)


def retune():
    study = optune.load_study("two_tanks")
    drifted = study.replace(parameters={"k": 1.05 * 0.0105})
    for plain in (True, False):
        fresh = build(drifted, plain=plain)
        again = optune.retune_table(build(study, plain=plain), drifted, progress=False)
        print(
            f"{'plain' if plain else 'default'}: {again.iterations} iterations from the old table, {fresh.iterations} "
            f"afresh ({again.iterations / fresh.iterations:.2f}); total costs {again.total_cost:.1f}, {fresh.total_cost:.1f}"
        )


def lookup():
    table, seconds = timed(lambda: build(two_tanks(21), plain=True))
    solve = seconds / len(table.cells)
    with warnings.catch_warnings(action="ignore"):
        once = min(timeit.repeat(lambda: table.lookup(1.3, 2.9), number=1000, timer=time.process_time)) / 1000
    print(f"a lookup takes {1e6 * once:.0f} us, and a cell of a large table {1e3 * solve:.1f} ms: 1/{solve / once:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (safety, default, workers, scale, retune, lookup)}
    for word in sys.argv[1:] or parts:
        parts[word]()
