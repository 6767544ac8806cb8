"""The two nightly jobs, run by the commands of the daily guide, and killed while they save."""

import json
import os
import re
import select
import shlex
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from tests.command import BIN, ROOT, write

GUIDE = (ROOT / "docs/guides/daily.md").read_text()


@pytest.fixture
def start(here, monkeypatch):
    """`start(script, day)` begins the guide's command, for that day of the same month."""
    (here / "jobs").symlink_to(ROOT / "jobs")
    write("conf/spark-defaults.conf", "spark.ui.enabled false\nspark.sql.shuffle.partitions 2\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(here / "conf"))
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")

    def start(script, day):
        [command] = re.findall(rf"^\S+ jobs/{script} .*", GUIDE, re.MULTILINE)
        words = shlex.split(re.sub(r"(12-?)25", rf"\g<1>{day}", command))
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(words, text=True, start_new_session=True, **pipes)

    return start


def arrive(day, count, sites=("a",)):
    events = ({"site": sites[n % len(sites)], "id": f"{day}/{n}"} for n in range(count))
    write(f"events/2026-12-{day}/0.json", "".join(json.dumps(event) + "\n" for event in events))


def finished(job):
    printed, errors = job.communicate(timeout=300)
    assert job.returncode == 0, errors
    return printed


@contextmanager
def killed_after(job):
    try:
        yield
    finally:
        os.killpg(job.pid, signal.SIGKILL)
        job.communicate()
    assert job.returncode == -signal.SIGKILL


def days(sample):
    ids = {event["id"] for event in sample}
    assert len(ids) == len(sample)
    return {name.split("/")[0] for name in ids}


@pytest.mark.deployment
def test_the_spark_job_survives_a_kill_and_a_rerun(start, here):
    def night(day):
        return json.loads(finished(start("example_spark_nightly.py", day)).splitlines()[-1])

    arrive(25, 3000)
    arrive(24, 1500)
    assert night(25)["seen"] == 3000

    # The job blocks on a pipe that has the name of the file that it writes, and is killed there.
    os.mkfifo(unfinished := here / "kept/unfinished")
    with (
        open(os.open(unfinished, os.O_RDWR), "rb", buffering=0) as pipe,
        killed_after(start("example_spark_nightly.py", 24)),
    ):
        os.write(pipe.fileno(), bytes(61_440))  # It is nearly full, so the job cannot finish.
        waited = time.monotonic()
        while select.select([], [pipe], [], 0)[1] and time.monotonic() < waited + 200:
            time.sleep(0.05)
        assert not select.select([], [pipe], [], 0)[1]
    unfinished.unlink()
    unfinished.write_bytes(b"SHRDSMPL, cut short")

    both = night(24)
    assert (both["seen"], len(both["sample"]), days(both["sample"])) == (4500, 1000, {"24", "25"})
    assert night(24) == night(25) == both


@pytest.mark.deployment
def test_the_beam_job_survives_a_kill_and_a_rerun(start, here):
    def night(day):
        finished(start("example_beam_nightly.py", day))
        lines = max(here.glob("kept/*.jsonl")).read_text().splitlines()
        return {site["site"]: site for site in map(json.loads, lines)}

    arrive(25, 2000, ("a", "b"))
    arrive(24, 20_000, ("b", "b", "b", "c"))
    first = night(25)

    with killed_after(job := start("example_beam_nightly.py", 24)):
        while not any(here.glob("kept/beam-temp-*")) and job.poll() is None:
            time.sleep(0.001)

    both = night(24)
    assert {name: site["seen"] for name, site in both.items()} == {"a": 1000, "b": 16000, "c": 5000}
    assert all(len(site["sample"]) == 50 for site in both.values())
    assert (days(both["a"]["sample"]), days(both["c"]["sample"])) == ({"25"}, {"24"})
    assert both["a"]["saved"] == first["a"]["saved"]
    assert night(24) == both

    # Without the file that tells of it, the night is still known to the reservoirs.
    (here / "kept/000001-20261225.jsonl").unlink()
    job = start("example_beam_nightly.py", 25)
    assert "both reservoirs hold shard 20261225" in job.communicate()[1]
    assert job.returncode != 0
    assert [path.name for path in here.glob("kept/*.jsonl")] == ["000002-20261224.jsonl"]
