"""The Spark example scripts, run as programs on the shared session."""

import json
import runpy
import sys
from pathlib import Path

from tests.spark.frames import sizes

JOBS = Path(__file__).parents[2] / "jobs"


def run(monkeypatch, script, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    runpy.run_path(str(JOBS / script), run_name="__main__")


def test_the_rdd_example(spark, monkeypatch, tmp_path, capsys):
    requests = [{"n": n, "status": 503 if n % 4 == 0 else 200} for n in range(200)]
    (tmp_path / "log.jsonl").write_text("".join(json.dumps(r) + "\n" for r in requests))
    run(monkeypatch, "example_spark_rdd.py", tmp_path / "*.jsonl", 10)
    printed = capsys.readouterr()
    chosen = [json.loads(line) for line in printed.out.splitlines()]
    assert len(chosen) == 10
    assert all(request in requests[::4] for request in chosen)
    assert "10 of 50 failed requests" in printed.err


def test_the_flights_example_puts_no_aircraft_in_two_parts(spark, monkeypatch, tmp_path):
    run(monkeypatch, "example_spark_split.py", tmp_path)
    names = ("test", "validation", "train")
    parts = [sizes(spark.read.parquet(str(tmp_path / name)), "tailnum") for name in names]
    assert [len(part) for part in parts] == [404, 404, 3235]
    assert len({aircraft for part in parts for aircraft in part}) == 4043
    assert sum(flights for part in parts for flights in part.values()) == 334_264
