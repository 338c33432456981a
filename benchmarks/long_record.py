"""Read and fit long records: time should grow about linearly, and a million rows should stay under 1 GB.

Each size runs in a process of its own, beside the peer: pandas reading the same file and parsing its timestamps.
Run: python benchmarks/long_record.py
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import optune

SIZES = (100_000, 300_000, 1_000_000)
GAIN, LAG, DELAY = 2.0, 40.0, 12
MOST_MEGABYTES = 1000


def write_record(path, rows):
    """A hard case: timestamps, text among the values, and an op that moves in every row."""
    random = np.random.default_rng(0)
    op = random.choice([-5.0, 5.0], rows // 200).repeat(200) + random.normal(0, 0.2, rows)
    op[:20] = 0
    decay = np.exp(-1 / LAG)
    pv = signal.lfilter([0] * (DELAY + 1) + [GAIN * (1 - decay)], [1, -decay], op) + random.normal(0, 0.1, rows)
    frame = pd.DataFrame({"FIC1.OP": (50 + op).round(4), "FIC1.PV": (80 + pv).round(4).astype(object)})
    frame.iloc[500::5000, 1] = "Bad Input"
    frame.set_axis(pd.date_range("2024-06-01", periods=rows, freq="s", name="Timestamp")).to_csv(path)


def measure(path):
    began = time.process_time()
    record = optune.read_record(path)
    read = time.process_time()
    model = optune.fit(record)
    fitted = time.process_time()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    pd.read_csv(path, parse_dates=[0], low_memory=False)
    np.testing.assert_allclose([model.gain, *model.lags, model.delay], [GAIN, LAG, DELAY], rtol=0.01)
    return read - began, fitted - read, time.process_time() - fitted, megabytes


def main():
    print("     rows  read (s)  fit (s)  read / pandas  µs a row  peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for rows in SIZES:
            path = Path(folder) / "record.csv"
            with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                pool.apply(write_record, (path, rows))
                read, fit, peer, megabytes = pool.apply(measure, (path,))
            each = 1e6 * (read + fit) / rows
            print(f"{rows:9}  {read:8.1f}  {fit:7.1f}  {read / peer:13.1f}  {each:8.1f}  {megabytes:7.0f}")
    return int(megabytes > MOST_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
