"""Time the entries of a contest, and find the peak memory of each one's largest process."""

import importlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.contest import SCRATCH, Contest, Entry, FailedError

ROUNDS = 3  # Every entry gets so many turns.
MAX_TURNS, ENTRY_SECONDS = 7, 5  # A quick one gets more, as far as they fit in so long.
_MARK = "measured: "
# A child's peak memory starts at its parent's, so commands are started by a very small process.
_TIMER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(time.perf_counter() - start, usage.ru_maxrss, file=sys.stderr)
sys.exit(status != 0)
"""

Run = tuple[float, int, float]  # seconds, the size of the result, peak megabytes


def measure(module: str, index: int, contest: Contest, turns: int = 0) -> dict:
    entries = contest.entries
    times: list[list[float]] = [[] for _ in entries]
    peaks = [0.0] * len(entries)
    with ExitStack() as cleanup:
        started = [
            cleanup.enter_context(_started(entry, [module, str(index), str(number)]))
            for number, entry in enumerate(entries)
        ]
        runners = [ready() for ready in started]  # They prepare together, and are timed alone.
        for number in range(len(entries)) if contest.once else _turns(times, turns):
            entry, (seconds, size, megabytes) = entries[number], runners[number]()
            if size != entry.size:
                raise FailedError(f"{entry.name} gave a result of size {size}, not {entry.size}")
            times[number].append(seconds)
            peaks[number] = max(peaks[number], megabytes)
    ours, *others = (
        {"name": e.name, "seconds": statistics.median(t), "times": t, "megabytes": peak}
        for e, t, peak in zip(entries, times, peaks, strict=True)
    )
    peers = sorted(others[: len(contest.peers)], key=lambda peer: peer["seconds"])
    return {"name": contest.name, "ours": ours, "peers": peers, "floors": others[len(peers) :]}


def _turns(times: list[list[float]], at_least: int) -> Iterator[int]:
    """Whose turn is next, given the times so far.

    The entries take turns, so that a slow spell of the machine falls on all of them alike. Slow
    ones all get as many, since a JVM's first turn is its slowest.
    """
    everyone, rounds = range(len(times)), max(at_least, ROUNDS)
    for _ in range(rounds):
        yield from everyone
    for _ in range(rounds, MAX_TURNS):
        yield from [n for n in everyone if sum(times[n]) + times[n][-1] <= ENTRY_SECONDS]


@contextmanager
def _started(entry: Entry, address: list[str]) -> Iterator[Callable[[], Callable[[], Run]]]:
    """A function that waits until the entry is prepared, and gives the function that runs it."""
    if entry.command:
        yield lambda: partial(_run_command, entry)
        return
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    words = [sys.executable, "-m", __name__, *address]
    with tempfile.TemporaryFile() as log, subprocess.Popen(words, stderr=log, **pipes) as child:

        def answer() -> Any:
            for line in child.stdout:
                if line.startswith(_MARK):
                    return json.loads(line[len(_MARK) :])
            log.seek(0)
            raise FailedError(f"{entry.name} failed:\n{log.read().decode()[-4000:]}")

        def run() -> Run:
            print(file=child.stdin, flush=True)
            return answer()

        def ready() -> Callable[[], Run]:
            answer()
            return run

        yield ready


def _run_command(entry: Entry) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        words = [word.replace(SCRATCH, scratch) for word in entry.command]
        done = subprocess.run([sys.executable, "-S", "-c", _TIMER, *words], capture_output=True)
        if done.returncode:
            raise FailedError(f"{entry.name} failed:\n{done.stderr.decode()[-4000:]}")
        seconds, kibibytes = map(float, done.stderr.split()[-2:])
        return seconds, entry.count(done.stdout, Path(scratch)), kibibytes * 1024 / 1e6


def _largest_process() -> float:
    """Includes children that are still running, such as Spark's JVM."""
    import psutil

    peaks = []
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        peaks += [int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")]
    return max(peaks)


def _serve(module: str, index: str, number: str) -> None:
    """Prepare an entry, then run it once for each line of standard input."""
    run = importlib.import_module(module).CONTESTS[int(index)].entries[int(number)].prepare()
    print(f"{_MARK}null", flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        size = run()
        seconds = time.perf_counter() - start
        print(_MARK + json.dumps([seconds, size, _largest_process()]), flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
