"""When things break: the right sample, or one clear line and the earlier files intact."""

import os
import signal
import subprocess
import sys

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files.formats.text.scan_records import Block
from shardsample.tallies import counts
from tests.command import BIN, Result, job, numbered, one_line, process, refusal, write

FLAGS = ["in", "-k", "50", "--seed", "1", "--state", "out/state", "-o", "out/sample.csv"]


@pytest.fixture
def earlier(here):
    """A finished run and a new input. Gives a check that the run's files are still as they were."""
    write("in/1.csv", numbered(range(100)))
    job(*FLAGS)
    write("in/2.csv", numbered(range(100, 3000)))

    def files():
        return {path.name: path.read_bytes() for path in (here / "out").glob("[!.]*")}

    before = files()
    return lambda: files() == before


def start_with(patch, *flags):
    """The real command in a process of its own, after `patch` has planted a fault in it."""
    code = (
        f"import os, signal, sys, time\n{patch}\nfrom shardsample_jobs.command import main; main()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-c", code, *FLAGS, *flags], start_new_session=True, **pipes
    )


def finish(running):
    out, err = running.communicate(timeout=60)
    return Result(running.returncode, out, err.decode())


# Each worker reports its process id and then waits, in the middle of a split.
STALL = """
from shardsample.files.formats.text.scan_records import Block
Block.copy = lambda *_: (os.write(1, b"%9d" % os.getpid()), time.sleep(120))
"""
TWO_WORKERS = ["--workers", "2", "--split-size", "9000"]


def stalled_workers(running):
    return [psutil.Process(int(os.read(running.stdout.fileno(), 9))) for _ in range(2)]


def test_a_worker_is_killed(earlier):
    running = start_with(STALL, *TWO_WORKERS)
    victim, other = stalled_workers(running)
    victim.kill()
    assert "a worker process was killed by signal 9" in one_line(finish(running))
    assert earlier()
    assert not other.is_running()


def test_a_worker_is_killed_halfway_through_its_answer(earlier):
    patch = """
from multiprocessing.connection import Connection
parent, send = os.getpid(), Connection._send
def half(self, data):
    if os.getpid() != parent and len(data) > 1000:
        send(self, data[:500]), os.kill(os.getpid(), 9)
    send(self, data)
Connection._send = half
"""
    assert "was killed" in one_line(finish(start_with(patch, *TWO_WORKERS)))
    assert earlier()


def test_ctrl_c(earlier):
    running = start_with(STALL, *TWO_WORKERS)
    workers = stalled_workers(running)
    os.killpg(running.pid, signal.SIGINT)  # A terminal signals the whole group.
    result = finish(running)
    assert (result.code, result.err) == (130, "shardsample: interrupted\n")
    assert earlier()
    assert not any(worker.is_running() for worker in workers)


@pytest.mark.parametrize(
    ("module", "raised"),
    [("shardsample", "KeyboardInterrupt"), ("numpy", "ImportError"), ("argparse", "RuntimeError")],
)
def test_ctrl_c_during_start_up(here, module, raised):
    """A library that is interrupted while it loads may raise an error of its own instead."""
    patch = f"""
class Interrupt:
    def find_spec(self, name, *_):
        if name == "{module}":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise {raised}
sys.meta_path.insert(0, Interrupt())
"""
    result = finish(start_with(patch))
    assert (result.code, result.err) == (130, "shardsample: interrupted\n")


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("SIGTERM", "os.register_at_fork(before=send)"),
        ("SIGTERM", "os.register_at_fork(after_in_parent=send)"),
        ("SIGTERM", "os.register_at_fork(after_in_child=send_to_all, after_in_parent=forked)"),
        ("SIGINT", "os.register_at_fork(after_in_parent=send)"),
        ("SIGTERM", "sys.meta_path.insert(0, Finalizing())"),
    ],
    ids=["before a fork", "after a fork", "in a new worker", "Ctrl-C", "in a finalizer"],
)
def test_a_signal_comes_where_python_ignores_errors(earlier, name, fault):
    patch = f"""
number = signal.{name}
send = lambda *_: signal.raise_signal(number)
earlier_workers = []
forked = lambda: earlier_workers.append(1)
send_to_all = lambda: earlier_workers or os.killpg(0, number)
class Finalizing:
    def find_spec(self, name, *_):
        if name == "numpy":
            type("Dying", (), dict(__del__=send))()
{fault}
"""
    result = finish(start_with(patch, *TWO_WORKERS))
    expected = (143, "") if name == "SIGTERM" else (130, "shardsample: interrupted\n")
    assert (result.code, result.err) == expected
    assert earlier()


def test_workers_do_not_outlive_a_killed_job(earlier):
    patch = """
from shardsample.files import Pass
Pass.after = lambda *_: os.kill(os.getpid(), 9)
"""
    # The workers share the output pipes, so these close only once every worker has gone.
    assert finish(start_with(patch, *TWO_WORKERS)).code == -9
    assert earlier()


@pytest.mark.parametrize(
    ("call", "count"), [("fsync", 1), ("fsync", 2), ("replace", 1), ("replace", 2)]
)
def test_the_job_is_killed_while_it_writes(here, earlier, call, count):
    patch = f"""
real, calls = os.{call}, []
def dying(*arguments):
    calls.append(1)
    if len(calls) == {count}:
        os.kill(os.getpid(), 9)
    real(*arguments)
os.{call} = dying
"""
    old_sample = (here / "out/sample.csv").read_bytes()
    assert finish(start_with(patch)).code == -9
    assert (here / "out/sample.csv").read_bytes() == old_sample
    assert earlier() or (call, count) == ("replace", 2)  # By then the state alone has moved on.
    assert "50 of 3,000 records" in job(*FLAGS).err
    assert (here / "out/sample.csv").read_bytes() == job(*FLAGS[:5]).out


def test_a_full_disk(here, earlier):
    result = capped('ulimit -f 2; "$0" "$@"', *FLAGS)  # Room for the sample, but not the state.
    assert "out/state: cannot write: File too large" in one_line(result)
    assert earlier()
    assert not list((here / "out").glob("*.tmp"))
    assert "No space left on device" in refusal("in", "-k", 5, "-o", "/dev/full")
    full = process("sh", "-c", '"$0" in -k 5 >/dev/full', BIN / "shardsample")
    assert "standard output: No space left on device" in one_line(full)


@pytest.mark.parametrize(
    "change",
    [
        lambda: write("in/2.csv", numbered(range(100, 3001))),
        lambda: write("in/2.csv", 'id\n"'),
        lambda: os.path.exists("in/2.csv") and os.remove("in/2.csv"),
    ],
    ids=["grows", "shrinks", "vanishes"],
)
def test_an_input_changes_during_the_run(earlier, monkeypatch, change):
    cut = Block.copy
    monkeypatch.setattr(Block, "copy", lambda *arguments: (change(), cut(*arguments))[1])
    assert "in/2.csv changed or vanished" in refusal(*FLAGS, "--split-size", 9000, "--workers", 1)
    assert earlier()


def capped(script, *arguments):
    """A shell script, in which $0 is the command, with 2 GiB of memory for each process."""
    return process("bash", "-c", f"ulimit -d {2 << 20}; {script}", BIN / "shardsample", *arguments)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("a,b\n1,2\n3,", "line 3: this line is longer than 64 MiB"),
        ('a,b\n1,"', "line 2: a quote"),
        ("", "64 MiB"),
    ],
)
def test_an_endless_record_is_refused_under_a_memory_cap(start, message):
    endless = '(printf %s "$1"; tr "\\0" x </dev/zero) | "$0" - -k 1 --format csv'
    assert message in one_line(capped(endless, start))


@pytest.mark.deployment
def test_endless_groups_are_refused_under_a_memory_cap():
    endless = 'seq 999999999 | "$0" - -k 1 --no-header --by 1'
    result = capped(endless)
    assert f"more than {counts.MAX_GROUPS:,} groups" in one_line(result)


def test_a_huge_state_is_refused_unread(here):
    with open("state", "wb") as sparse:
        sparse.truncate(8 << 30)
    result = capped('"$0" "$1" -k 1 --state state', write("a.txt", "a\n"))
    assert "above the limit" in one_line(result)


def test_a_huge_config_is_refused_unread(here):
    with open("job.toml", "wb") as sparse:
        sparse.truncate(5 << 30)
    result = capped('"$0" in --config job.toml')
    assert "job.toml: this is above the limit of 1 GiB" in one_line(result)


@pytest.mark.parametrize(
    "config",
    [
        "k = " + "[" * 2000 + "]" * 2000,
        "k = " + "{a = " * 2000 + "1" + "}" * 2000,
        "k" + ".a" * 2000 + " = 1",
        "[seed" + ".a" * 2000 + "]",
        '{"options": ' + "[" * 200_000 + "]" * 200_000 + "}",
        '{"inputs": [], "options": {"k": ' + '{"a": ' * 500 + "1" + "}" * 502,
    ],
    ids=["lists", "tables", "dotted keys", "a heading", "a summary", "a summary's sizes"],
)
def test_a_deeply_nested_config_is_refused(here, config):
    assert "job: this is nested more than 100" in refusal("in", "--config", write("job", config))


def test_a_number_too_long_for_python_is_refused_in_a_config(here):
    assert "job: not valid TOML" in refusal("in", "--config", write("job", "k = " + "9" * 5000))


@pytest.mark.newest  # Where memory runs out depends on the size of pyarrow's libraries.
@pytest.mark.parametrize("kibibytes", [150_000, 190_000])
def test_parquet_with_too_little_memory_to_load_pyarrow(here, kibibytes):
    pq.write_table(pa.table({"id": range(9)}), "a.parquet")
    result = capped(f'ulimit -v {kibibytes}; "$0" "$@"', "a.parquet", "-k", 1)
    assert result.code == 1
    assert result.err.splitlines()[-1].startswith("shardsample: ")
    assert "Traceback" not in result.err
