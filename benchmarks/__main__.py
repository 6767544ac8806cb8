"""Run every contest and rewrite the figures in docs/. Given words, only print those that match."""

import compileall
import importlib
import json
import os
import sys

from benchmarks import command, data, estimate, report, stores, tables
from benchmarks.measure import measure

# The commands go first, while all of their data is in the page cache.
MODULES = ["command", "tables", "stores", "growth", "core", "beam", "beam_files", "spark"]


def main(words: list[str]) -> None:
    for module in (data, tables, stores):
        module.make()
    for root in (data.ROOT.parent / "transforms", data.ROOT.parent / "jobs", stores.OLD_RELEASE):
        compileall.compile_dir(root, quiet=1)  # As pip does for the peers.
    data.read_through(data.ROOT)
    turns = int(os.environ.get("TURNS", 0))
    contests = []
    for module in MODULES:
        for index, contest in enumerate(importlib.import_module(f"benchmarks.{module}").CONTESTS):
            if not words or any(word == module or word in contest.name for word in words):
                result = measure(f"benchmarks.{module}", index, contest, turns)
                contests.append({**result, "module": module})
                print(report.describe(result), flush=True)
    if not words:
        run = {
            "machine": report.machine(),
            "contests": contests,
            "bytes": [stores.bytes_sent(copies) for copies in command.COPIES],
            "costs": estimate.costs(),
        }
        (data.ROOT / "results.json").write_text(json.dumps(run, indent=1))
        report.publish(run)


if __name__ == "__main__":
    main(sys.argv[1:])
