"""Where a table's work runs: in this process, in local worker processes, or on a Dask cluster.

Local workers are started as programs of their own. Unlike multiprocessing, that never runs the caller's script again,
so it needs no `__main__` guard and works in a notebook.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import lru_cache
from typing import Any, TypeVar

from optune.core import fields
from optune.core.errors import InputError, NoSolutionError
from optune.tables.bench import Bench

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_WORKERS = 256
_LARGEST_BATCH = 8
_ATTEMPTS = 3
_CONNECT_SECONDS = 15
_ONE_AT_A_TIME = threading.Lock()  # a plant's compiled functions share buffers, and a Dask worker may have threads
_LOST = "Worker processes died {} times on the same moves. Try one worker, to see the cause; finished cells are kept."


class Workers:
    """Runs `function(bench, task)` for many tasks. This base class does so in the calling process."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench

    def each(self, function: Callable[[Bench, Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[int, Result]]:
        """Yield each task's index and result as soon as it is there."""
        return enumerate(function(self.bench, task) for task in tasks)

    def close(self) -> None:
        """Stop what was started."""


@contextlib.contextmanager
def workers_for(bench: Bench, count: int, scheduler: str | None) -> Iterator[Workers]:
    count = fields.count(MAX_WORKERS)(count, "workers")
    if scheduler is not None and count > 1:
        raise InputError("Give either workers or scheduler. A Dask cluster brings its own workers.")
    workers = _Cluster(bench, scheduler) if scheduler else _Local(bench, count) if count > 1 else Workers(bench)
    with contextlib.closing(workers):
        yield workers


def _batches(count: int, workers: int) -> list[range]:
    """Return runs of tasks that get shorter towards the end, so that all workers finish together."""
    batches, first = [], 0
    while first < count:
        size = min(max((count - first) // (4 * workers), 1), _LARGEST_BATCH)
        batches.append(range(first, first + size))
        first += size
    return batches


@lru_cache(maxsize=4)
def _bench_of(study: bytes) -> Bench:
    return Bench(pickle.loads(study))


def _run_batch(study: bytes, function: Callable[[Bench, Any], Any], tasks: Sequence[Any]) -> list[Any]:
    with _ONE_AT_A_TIME:
        return [function(_bench_of(study), task) for task in tasks]


def serve() -> None:
    """Be a local worker: answer the parent's pipe until it closes, as it also does when the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), answers:
        study = pickle.load(sys.stdin.buffer)
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                answer: object = _run_batch(study, *request)
            except Exception as error:
                answer = error
            pickle.dump(answer, answers)
            answers.flush()


class _Process:
    """One local worker."""

    def __init__(self, study: bytes) -> None:
        single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import optune.tables.build, {__name__} as workers; workers.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | single | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        self._greeting = pickle.dumps(study)

    def ask(self, request: object) -> Any:
        assert self.process.stdin and self.process.stdout
        self.process.stdin.write(self._greeting + pickle.dumps(request))
        self.process.stdin.flush()
        self._greeting = b""
        return pickle.load(self.process.stdout)

    def stop(self) -> None:
        self.process.kill()
        with contextlib.suppress(OSError), self.process:  # leaving the block closes the pipes and reaps the process
            pass


class _Local(Workers):
    def __init__(self, bench: Bench, count: int) -> None:
        super().__init__(bench)
        self._study, self._closed = pickle.dumps(bench.study), False
        self._processes = [_Process(self._study) for _ in range(count)]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(count):
            self._idle.put(slot)
        self._threads = ThreadPoolExecutor(count)

    def each(self, function: Callable[[Bench, Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[int, Result]]:
        futures = {
            self._threads.submit(self._run, (function, [tasks[index] for index in batch])): batch
            for batch in _batches(len(tasks), len(self._processes))
        }
        for future in as_completed(futures):
            if isinstance(answer := future.result(), Exception):
                raise answer
            yield from zip(futures.pop(future), answer, strict=True)

    def _run(self, request: object) -> Any:
        slot = self._idle.get()
        try:
            for _ in range(_ATTEMPTS):
                try:
                    return self._processes[slot].ask(request)
                except (EOFError, OSError, pickle.UnpicklingError):
                    if self._closed:
                        break
                    self._processes[slot].stop()
                    self._processes[slot] = _Process(self._study)
            return NoSolutionError(_LOST.format(_ATTEMPTS))
        finally:
            self._idle.put(slot)

    def close(self) -> None:
        self._closed = True
        for worker in self._processes:
            worker.process.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._processes:
            worker.stop()


class _Cluster(Workers):
    def __init__(self, bench: Bench, address: str) -> None:
        super().__init__(bench)
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler needs Dask: pip install 'optune[dask]'. Local workers need nothing."
            ) from None
        self._dask, self._study = distributed, pickle.dumps(bench.study)
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at '{address}' ({error}). Start one with 'dask scheduler'."
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=4 * _CONNECT_SECONDS)
        except TimeoutError:
            self.close()
            raise InputError(f"The scheduler has no workers. Start some with 'dask worker {address}'.") from None

    def each(self, function: Callable[[Bench, Task], Result], tasks: Sequence[Task]) -> Iterator[tuple[int, Result]]:
        futures = {
            self._client.submit(_run_batch, self._study, function, [tasks[index] for index in batch], pure=False): batch
            for batch in _batches(len(tasks), len(self._client.nthreads()) or 1)
        }
        try:
            for future in self._dask.as_completed(list(futures), loop=self._client.loop):
                yield from zip(futures.pop(future), future.result(), strict=True)
        except self._dask.KilledWorker:
            raise NoSolutionError(_LOST.format("several")) from None

    def close(self) -> None:
        self._client.close()
