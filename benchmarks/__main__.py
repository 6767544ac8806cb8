"""Run every contest or, given words, those that match, and rewrite the figures in docs/."""

import compileall
import importlib
import json
import os
import sys

from benchmarks import data, report, tables
from benchmarks.measure import measure

MODULES = ["core", "command", "tables", "beam", "beam_files", "spark", "growth"]


def main(words: list[str]) -> None:
    data.make()
    tables.make()
    data.read_through(data.ROOT)
    for root in ("transforms", "jobs"):  # As pip does for the peers.
        compileall.compile_dir(data.ROOT.parent / root, quiet=1)
    turns = int(os.environ.get("TURNS", 0))
    results = []
    for module in MODULES:
        contests = importlib.import_module(f"benchmarks.{module}").CONTESTS
        for index, contest in enumerate(contests):
            if not words or any(word == module or word in contest.name for word in words):
                results.append(measure(f"benchmarks.{module}", index, contest, turns))
                print(report.describe(results[-1]), flush=True)
    stored = data.ROOT / "results.json"
    if words and stored.exists():
        fresh = {result["name"]: result for result in results}
        results = [fresh.get(old["name"], old) for old in json.loads(stored.read_text())]
    if not words or stored.exists():
        stored.write_text(json.dumps(results, indent=1))
        report.publish(results)


if __name__ == "__main__":
    main(sys.argv[1:])
