"""When a split breaks: the whole result, or one clear line and no `_SUCCESS`. A rerun works."""

import itertools
import json
import os
import pty
import re
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import pytest

from shardsample.files import InputError, run_locally, storage
from shardsample.files.commit.destination import Destination
from shardsample.files.storage import writing
from shardsample_jobs import arguments
from shardsample_jobs.job import Job
from tests.command import BIN, attempt, job, one_line, process, refusal, shell_job, write
from tests.files.storage.s3_server import s3, server  # noqa: F401
from tests.files.written import ROWS, contents, encoded

pytestmark = pytest.mark.usefixtures("here")
FOLDERS, FILES = "{part}/", "{part}.csv"
DATA, IN_PIECES = encoded(ROWS, "csv"), ["--split-size", 4000]


class Place:
    """An input and an output, under a local folder or in a bucket."""

    def __init__(self, root, pattern):
        self.root, self.pattern, self.is_remote = root, pattern, storage.is_remote(root)
        self.is_folder, self.input = pattern == FOLDERS, f"{root}/a.csv"
        self.put(self.input, DATA)
        self.renew()

    def renew(self):
        self.out = f"{self.root}/{uuid.uuid4().hex}/"

    def put(self, path, data):
        storage.Staged(path, data).commit()

    def words(self, seed, *flags):
        return [self.input, *design(seed), *flags, "-o", self.out + self.pattern]

    def expected(self, seed, *flags):
        folder = uuid.uuid4().hex
        job(write("same.csv", DATA), *design(seed), *flags, "-o", f"{folder}/{self.pattern}")
        return contents(folder)

    def found(self):
        """What a reader sees: all but the hidden files, and the mark of an unfinished run."""
        copy = uuid.uuid4().hex
        for name in storage.files_below(self.out):
            if not Path(name).name.startswith((".", "_UNFINISHED")):
                write(f"{copy}/{name}", storage.read_all(self.out + name))
        assert len(contents(copy)) == len(storage.files_below(copy)), "two runs are mixed"
        return contents(copy)

    def steps(self):
        """Before which of a run's changes to come between. In a bucket, each costs more."""
        return range(self.is_remote, 8 if self.is_folder else 4, 1 + self.is_remote)

    def check_rerun(self, *flags):
        job(*self.words(2, *flags))
        assert self.found() == self.expected(2, *flags)
        if self.is_folder:
            assert len(storage.files_below(self.out)) == len(self.found())


def design(seed):
    return ["--split", "test=30%", "--by", "label", "--seed", seed]


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.deployment)])
def root(request, here):
    return request.getfixturevalue("s3").url if request.param == "s3" else str(here)


@pytest.fixture(params=[FOLDERS, FILES], ids=["folders", "files"])
def place(request, root):
    return Place(root, request.param)


@pytest.fixture
def folders(root):
    return Place(root, FOLDERS)


def interrupted(place, hook):
    """A run in which `hook` is given the number of each change, just before it is made."""
    numbers = itertools.count()

    def after_hook(real):
        return lambda *given: (hook(next(numbers)), real(*given))[1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage.Staged, "commit", after_hook(storage.Staged.commit))
        patch.setattr(writing, "_remove", after_hook(writing._remove))
        return attempt(*place.words(1))


def is_of_one_run(found, *runs):
    return any(found.items() <= run.items() for run in runs)


class Killed(BaseException):
    pass


def test_a_launcher_stops_dead_before_any_step(place):
    whole, earlier = place.expected(1), place.expected(0)
    for step in place.steps():

        def die(number, step=step):
            if number >= step:  # So it cannot tidy up either.
                raise Killed

        place.renew()
        if not place.is_folder:
            job(*place.words(0))
        with pytest.raises(Killed):
            interrupted(place, die)
        found = place.found()
        assert is_of_one_run(found, whole, earlier)
        if any(name.endswith("_SUCCESS") for name in found):
            assert whole.keys() - found.keys() <= {"rest/_SUCCESS"}
        if found == whole:
            assert "holds a finished result" in refusal(*place.words(2))
        else:
            place.check_rerun()


@pytest.mark.parametrize("error", [InputError("it broke"), KeyboardInterrupt()], ids=repr)
def test_any_one_step_fails(place, error):
    whole, earlier = place.expected(1), place.expected(0)
    for step in place.steps()[:: 1 + place.is_remote]:

        def fail(number, step=step):
            if number == step:
                raise error

        place.renew()
        if not place.is_folder:
            job(*place.words(0))
        result = interrupted(place, fail)
        if (found := place.found()) == whole:
            assert result.code == (130 if isinstance(error, KeyboardInterrupt) else 0)
        else:
            assert ("it broke" if isinstance(error, InputError) else "interrupted") in one_line(
                result
            )
            assert is_of_one_run(found, {} if place.is_folder else earlier)
            place.check_rerun()


def test_another_run_comes_between_any_two_steps(place):
    wholes, winners = [place.expected(1), place.expected(2)], set()
    for step in place.steps() if place.is_folder else range(2):
        rivals = []

        def overtake(number, step=step, rivals=rivals):
            if number == step:
                rivals.append(attempt(*place.words(2)))

        place.renew()
        results = [interrupted(place, overtake), *rivals]
        (winner,) = (number for number, result in enumerate(results) if result.code == 0)
        one_line(results[1 - winner])
        assert is_of_one_run(place.found(), wholes[winner])
        assert place.found() == wholes[winner] or not place.is_folder
        winners.add(winner)
    assert winners == ({0, 1} if place.is_folder else {1})


def test_a_run_stops_when_a_later_one_has_begun(folders):
    later = Destination(folders.out + FOLDERS, ("test", "rest"))
    result = interrupted(folders, lambda number: number == 2 and later.claim())
    assert one_line(result)
    assert folders.found() == {}
    assert storage.read_all(f"{folders.out}test/_UNFINISHED") == later.run.encode()


@pytest.mark.parametrize("error", [InputError("it broke"), KeyboardInterrupt()], ids=repr)
def test_a_finished_result_stands_when_a_repeat_of_its_last_steps_fails(place, error):
    """A runner may repeat the step that publishes. For single files, that step also writes them."""
    flags = ["--summary", f"{place.out}summary.json"]
    run = Job(arguments.parse([*map(str, place.words(1, *flags))]))
    run.publish(written := run_locally(run.plan, 1, run.to))
    whole, commit = place.found(), storage.Staged.commit
    assert place.expected(1).items() < whole.items()
    for step in range(3):
        numbers = itertools.count()

        def failing(staged, step=step, numbers=numbers):
            if next(numbers) == step:
                raise error
            commit(staged)

        with pytest.MonkeyPatch.context() as patch, suppress(type(error)), run.running():
            patch.setattr(storage.Staged, "commit", failing)
            run.publish(written if place.is_folder else run_locally(run.plan, 1, run.to))
        assert next(numbers) == step + 1
        assert place.found() == whole


@pytest.mark.parametrize("suffix", ["parquet", "avro", "orc", "csv.gz", "jsonl.zip"])
def test_a_repeat_knows_its_own_files_in_every_format(monkeypatch, suffix):
    words = [write("a.parquet", encoded(ROWS, "parquet")), *design(1), "-o", "o/{part}." + suffix]
    job(*words)
    whole, now = contents("o"), time.time()
    monkeypatch.setattr(time, "time", lambda: now + 60)
    monkeypatch.setattr(os, "replace", lambda *_: os.rename("missing", "file"))
    assert "cannot write" in refusal(*words)
    assert contents("o") == whole


def test_an_earlier_part_of_the_same_size_is_not_taken_for_a_repeat(monkeypatch):
    words = [write("a.txt", "".join(f"{n}\n" for n in range(10, 99))), "--folds", 2]
    job(*words, "--seed", 1, "-o", "o/{part}")
    monkeypatch.setattr(os, "replace", lambda *_: os.rename("missing", "file"))
    assert "cannot write" in refusal(*words, "--seed", 2, "-o", "o/{part}")
    assert contents("o") == {}


@pytest.mark.parametrize("error", [InputError("it broke"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("flags", [[], ["--unit", "user"], ["--stable", "--row-id", "id"]], ids=str)
def test_a_summary_is_never_left_beside_the_parts_of_another_run(root, flags, error):
    place = Place(root, FILES)
    summary = f"{place.out}summary.json"
    words = [place.input, "--split", "test=30%", *flags, "-o", place.out + FILES]
    job(*words, "--seed", 1, "--summary", summary)
    earlier = place.found()
    assert json.loads(earlier["summary.json"])["seed"] == 1
    for step, left in (("finish", earlier), ("commit", {})):

        def failing(staged, real=getattr(storage.Staged, step)):  # noqa: B008
            if staged._name == summary:
                raise error
            real(staged)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(storage.Staged, step, failing)
            refusal(*words, "--seed", 2, "--summary", summary)
        assert place.found() == left
        assert len(storage.files_below(place.out)) == len(left)


def test_single_files_are_not_replaced_before_the_last_check():
    words = [write("a.jsonl", encoded(ROWS, "jsonl")), "--folds", 2, "-o", "o/{part}.jsonl"]
    job(*words)
    earlier = contents("o")
    assert "no record has a value for 'lable'" in refusal(*words, "--by", "lable")
    assert contents("o") == earlier


def test_no_rows_are_written_inside_a_finished_folder(folders):
    job(folders.input, "-k", 10, "-o", folders.out)
    whole = folders.found()
    for size, name in [
        ("--split=t=10", FOLDERS),
        ("--split=t=10", FILES),
        ("-k10", "deep/er/"),
        ("-k10", "more.csv"),
    ]:
        assert "holds a finished result" in refusal(folders.input, size, "-o", folders.out + name)
    assert folders.found() == whole
    job(folders.input, "-k", 10, "-o", f"{folders.out}_hidden/more.csv")


def planted(fault):
    """An environment in which every Python process, however it was started, has this fault."""
    write("planted/sitecustomize.py", fault)
    paths = [os.path.abspath("planted"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}


# Whoever writes the input's last piece is killed while its files are open.
KILL = """
import os
from shardsample.files.run.write import Outlets
write = Outlets.write
def dying(self, part, items, added):
    write(self, part, items, added)
    if "599,59," in str(list(items)):
        os.kill(os.getpid(), 9)
Outlets.write = dying
"""


def test_the_process_that_writes_is_killed(place):
    """That is a worker for folders, and the launcher itself for single files."""
    result = shell_job(*place.words(1, *IN_PIECES, "--workers", 2), env=planted(KILL))
    if place.is_folder:
        assert "a worker process was killed by signal 9" in one_line(result)
        assert storage.files_below(place.out) == []
    else:
        assert result.code == -9
    assert place.found() == {}
    place.check_rerun()


def test_a_killed_launchers_files_are_not_mixed_with_the_next_runs(folders):
    result = shell_job(*folders.words(1, *IN_PIECES, "--workers", 1), env=planted(KILL))
    assert result.code == -9
    assert folders.found().items() < folders.expected(1, *IN_PIECES).items()
    assert len(folders.found()) > 2
    assert "test/_SUCCESS" not in folders.found()
    folders.check_rerun()


def test_beam_runs_every_bundle_twice(place):
    import apache_beam as beam
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    from shardsample_jobs import beam_engine

    settings = arguments.parse([*map(str, place.words(1, *IN_PIECES))], "beam")
    with beam.Pipeline(FnApiRunner(bundle_repeat=1)) as pipeline:
        beam_engine.build(pipeline, settings)
    assert place.found() == place.expected(1, *IN_PIECES)
    assert len(storage.files_below(place.out)) == len(place.found())


@pytest.mark.deployment
def test_spark_retries_tasks_that_had_written_their_files(folders, spark, monkeypatch, here):
    from shardsample_jobs import spark_engine

    work, environment = spark_engine._work, {k: v for k, v in os.environ.items() if "AWS_" in k}

    def failing_once(start, done, tasks):
        from pyspark import TaskContext

        from shardsample.files.storage import remote

        with pytest.MonkeyPatch.context() as patch:  # The JVM began before the server did.
            for name, value in environment.items():
                patch.setenv(name, value)
            remote.connect.cache_clear()
            results = work(start, done, tasks)
        task = TaskContext.get()
        if hasattr(results[0], "files") and (task.partitionId(), task.attemptNumber()) == (1, 0):
            (here / "failed").touch()
            raise RuntimeError("the machine was lost")
        return results

    monkeypatch.setattr(spark_engine, "_work", failing_once)
    line = job(*folders.words(1, *IN_PIECES), engine="spark").err
    assert (here / "failed").exists()
    assert "test 180 (3 groups), rest 420 (3 groups)" in line
    assert folders.found() == folders.expected(1, *IN_PIECES)


@pytest.mark.parametrize("pattern", [FOLDERS, FILES, "{part}.csv.gz"])
def test_a_full_disk(here, pattern):
    place = Place(str(here), pattern)
    if not place.is_folder:
        job(*place.words(0))
    before = contents(place.out)
    result = process("sh", "-c", 'ulimit -f 1; "$0" "$@"', BIN / "shardsample", *place.words(1))
    assert "cannot write: File too large" in one_line(result)
    assert contents(place.out) == before
    place.check_rerun()


@pytest.mark.deployment
@pytest.mark.parametrize("pattern", [FOLDERS, FILES])
def test_a_full_bucket(s3, server, pattern):  # noqa: F811
    def full(request, answer):
        if request["REQUEST_METHOD"] == "PUT" and int(request.get("CONTENT_LENGTH") or 0) > 8000:
            request["wsgi.input"].read(int(request["CONTENT_LENGTH"]))
            error = b"<Error><Code>QuotaExceeded</Code><Message>No room</Message></Error>"
            return "403 Forbidden", [], error
        return answer()

    place = Place(s3.url, pattern)
    server.between = full
    assert "cannot write" in refusal(*place.words(1))
    assert storage.files_below(place.out) == []
    server.between = None
    place.check_rerun()


def between_passes(patch, change):
    claim = Destination.claim
    patch.setattr(Destination, "claim", lambda to: (change(), claim(to))[1])


@pytest.mark.parametrize(
    "data",
    [DATA + b"600,0,a,1,\r\n", DATA[:4000], DATA.replace(b"plain", b"PLAIN"), None],
    ids=["grows", "shrinks", "differs", "vanishes"],
)
def test_the_input_changes_between_passes(place, data):
    with pytest.MonkeyPatch.context() as patch:
        path = place.input
        between_passes(patch, lambda: place.put(path, data) if data else storage.remove([path]))
        assert "a.csv changed or vanished" in refusal(*place.words(1))
    assert storage.files_below(place.out) == []
    place.put(place.input, DATA)
    place.check_rerun()


@pytest.mark.parametrize("pattern", [FOLDERS, FILES])
@pytest.mark.parametrize(
    ("old", "new", "flags"),
    [
        (b",a,", b",z,", []),
        (b"0,a,", b"0,b,", []),
        (b"0,a,", b"0,b,", ["--unit", "id"]),
        (b"\n1", b"\n7", ["--row-id", "id"]),
    ],
    ids=["a new group", "other counts", "other counts of units", "other ids"],
)
def test_a_change_that_keeps_the_size_and_the_time_shows_in_the_counts(
    here, monkeypatch, pattern, old, new, flags
):
    place = Place(str(here), pattern)
    status = os.stat(place.input)

    def change():
        write(place.input, DATA.replace(old, new))
        os.utime(place.input, ns=(status.st_atime_ns, status.st_mtime_ns))

    between_passes(monkeypatch, change)
    assert "changed between two passes" in refusal(*place.words(1, *flags))
    assert storage.files_below(place.out) == []


def test_a_file_that_never_reached_the_folder_is_missed(folders, monkeypatch):
    """As when the machines of a cluster do not share it."""
    complete = Destination.complete

    def losing_one(to, files, others):
        storage.remove([max(files)])
        complete(to, files, others)

    monkeypatch.setattr(Destination, "complete", losing_one)
    assert "a worker wrote this, but it is not there" in refusal(*folders.words(1))
    assert storage.files_below(folders.out) == []


@pytest.mark.parametrize(
    ("flags", "titles"),
    [
        (["--folds", 2, "-o", "out/{part}/", "--workers", 2], ["finding the cuts", "writing"]),
        (["--folds", 2, "--unit", "user", "-o", "out/{part}.csv"], ["choosing units", "writing"]),
        (["-k", "9%", "--replace", "-o", "out/"], ["counting", "sampling", "writing"]),
    ],
    ids=["folders", "files", "a sample"],
)
def test_each_pass_shows_its_own_progress_on_a_terminal(flags, titles):
    code = (
        "from shardsample_jobs import command, console; console._QUIET_SECONDS = 0; command.main()"
    )
    words = [sys.executable, "-c", code, write("a.csv", DATA), *IN_PIECES, *flags]
    environment = {**os.environ, "TQDM_NCOLS": "80", "TQDM_NROWS": "24", "TQDM_MININTERVAL": "0"}
    (screen, terminal), shown = pty.openpty(), b""
    with subprocess.Popen([*map(str, words)], stderr=terminal, env=environment) as running:
        os.close(terminal)
        with suppress(OSError), open(screen, "rb", buffering=0) as reading:
            while more := reading.read(9999):
                shown += more
    assert running.returncode == 0
    bars = re.findall(r"([a-z][a-z ]*): +(\d+)%", shown.decode())
    passes = [
        (title, [int(n) for _, n in some])
        for title, some in itertools.groupby(bars, lambda bar: bar[0])
    ]
    assert [title for title, _ in passes] == titles
    for _, shares in passes:
        assert shares == sorted(shares)
        assert shares[0] < shares[-1] == 100
