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
from pathlib import Path
from typing import Any

from benchmarks.contest import Contest, Entry

MIN_RUNS = 3
MAX_RUNS = 7
ENOUGH_SECONDS = 10  # An entry that has taken so long in all gets no more than `MIN_RUNS`.
MOST_SECONDS = 60  # And one that has taken so long gets no more runs at all.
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
    """The entries take turns, so that a slow spell of the machine falls on all of them alike."""
    entries = contest.entries
    times: list[list[float]] = [[] for _ in entries]
    with ExitStack() as cleanup:
        runners = [
            cleanup.enter_context(_runner(entry, [module, str(index), str(number)]))
            for number, entry in enumerate(entries)
        ]
        peaks = [0.0] * len(entries)
        for turn in range(max(turns, MAX_RUNS)):
            for number, entry in enumerate(entries):
                budget = MOST_SECONDS if turn < MIN_RUNS else ENOUGH_SECONDS
                if turn < turns or (turn < MAX_RUNS and sum(times[number]) < budget):
                    seconds, size, megabytes = runners[number]()
                    if size != entry.size:
                        sys.exit(f"{entry.name} gave a result of size {size}, not {entry.size}")
                    times[number].append(seconds)
                    peaks[number] = max(peaks[number], megabytes)
    ours, *others = (
        {"name": e.name, "seconds": statistics.median(t), "times": t, "megabytes": peak}
        for e, t, peak in zip(entries, times, peaks, strict=True)
    )
    peers = sorted(others[: len(contest.peers)], key=lambda peer: peer["seconds"])
    floor = others[-1] if contest.floor else None
    return {
        "name": contest.name,
        "ours": ours,
        "peers": peers,
        "floor": floor,
    }


@contextmanager
def _runner(entry: Entry, address: list[str]) -> Iterator[Callable[[], Run]]:
    if entry.command:
        yield lambda: _run_command(entry)
        return
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    words = [sys.executable, "-m", __name__, *address]
    with tempfile.TemporaryFile() as log, subprocess.Popen(words, stderr=log, **pipes) as child:

        def answer() -> Any:
            for line in child.stdout:
                if line.startswith(_MARK):
                    return json.loads(line[len(_MARK) :])
            log.seek(0)
            sys.exit(f"{entry.name} failed:\n{log.read().decode()[-4000:]}")

        def run() -> Run:
            print(file=child.stdin, flush=True)
            return answer()

        answer()
        yield run


def _run_command(entry: Entry) -> Run:
    done = subprocess.run([sys.executable, "-S", "-c", _TIMER, *entry.command], capture_output=True)
    if done.returncode:
        sys.exit(f"{entry.name} failed:\n{done.stderr.decode()[-4000:]}")
    seconds, kibibytes = map(float, done.stderr.split()[-2:])
    return seconds, done.stdout.count(b"\n"), kibibytes * 1024 / 1e6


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
