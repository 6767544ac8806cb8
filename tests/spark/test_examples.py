"""The Spark example scripts, run as programs on the shared session."""

import json
import runpy
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from shardsample.core.priorities import id_draw
from tests.command import write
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


@pytest.mark.deployment
def test_the_flights_example_puts_no_aircraft_in_two_parts(spark, monkeypatch, tmp_path):
    run(monkeypatch, "example_spark_split.py", tmp_path)
    names = ("test", "validation", "train")
    parts = [sizes(spark.read.parquet(str(tmp_path / name)), "tailnum") for name in names]
    assert [len(part) for part in parts] == [404, 404, 3235]
    assert len({aircraft for part in parts for aircraft in part}) == 4043
    assert sum(flights for part in parts for flights in part.values()) == 334_264


@pytest.mark.deployment
def test_the_rolling_sample_is_that_of_everything_so_far(spark, monkeypatch, tmp_path):
    events, review, everything = tmp_path / "events", tmp_path / "review", set()

    def restart_and_check(*arrived):
        if arrived:
            lines = "".join(json.dumps({"event_id": f"e{n}"}) + "\n" for n in arrived)
            write(events / f"day{arrived[0]}/0.json", lines)
        everything.update(f"e{n}" for n in arrived)
        run(monkeypatch, "example_spark_stream.py", events, review, 20)
        expected = sorted(everything, key=lambda name: id_draw(7, name))[:20]
        found = pq.read_table(review / "sample")["event_id"].to_pylist()
        assert sorted(found) == sorted(expected)

    restart_and_check(*range(12))
    restart_and_check(*range(12, 200))
    # Some of these events were sent before.
    restart_and_check(*range(100, 400))
    # As if the last batch had died while it wrote, so that Spark replays it.
    for path in [*review.glob("checkpoint/commits/*2*"), *review.glob("*/part-*")]:
        path.unlink()
    for path in review.glob("kept/0/part-*"):
        path.write_bytes(b"cut short")
    restart_and_check()
    restart_and_check(*range(400, 500))
