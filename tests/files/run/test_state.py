"""A sample that rolls forward with --state."""

import gzip
import os
import shutil
import subprocess

import fastavro
import pyarrow.parquet as pq
import pytest
from pyarrow import csv, orc

from shardsample.files import run_locally
from shardsample.files.errors import InputError
from shardsample_jobs import arguments
from shardsample_jobs.job import Job
from tests.command import BIN, ROOT, ids_in, job, numbered, refusal, write
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")

MODES = [
    "",
    "--replace",
    "--weight weight",
    "--row-id id",
    "--by group",
    "--by group --allocate proportional --weight weight --row-id id",
    "--by group --allocate balanced --replace",
]


def write_avro(table, path):
    fields = [{"name": f.name, "type": str(f.type).replace("int64", "long")} for f in table.schema]
    schema = {"type": "record", "name": "row", "fields": fields}
    with open(path, "wb") as file:
        fastavro.writer(file, schema, table.to_pylist())


WRITERS = {"parquet": pq.write_table, "orc": orc.write_table, "avro": write_avro}


def add_day(day, kind="csv"):
    path = write(f"in/{day}.csv", numbered(range(100 * day, 100 * day + 20 * day), groups=day + 1))
    if kind != "csv":
        table = csv.read_csv(path, parse_options=csv.ParseOptions(newlines_in_values=True))
        path.unlink()
        WRITERS[kind](table, str(path := path.with_suffix(f".{kind}")))
    return path


def spoil(path):
    """Same size and time, so that only reading it again would show."""
    before = os.stat(path)
    write(path, b"\0" * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("mode", MODES)
def test_day_by_day_equals_all_at_once_and_reads_no_old_file(mode, kind):
    flags = ["in", "-k", 7, "--seed", 1, *mode.split()]
    for day in (1, 2, 3):
        path = add_day(day, kind)
        rolled = job(*flags, "--state", "state")
        spoil(path)
    assert "of 120 records" in rolled.err
    assert "2 files already counted" in rolled.err
    assert job(*flags, "--state", "state").out == rolled.out
    for day in (1, 2, 3):
        add_day(day, kind)
    assert job(*flags).out == rolled.out


def test_any_engine_continues_a_state_and_takes_its_seed(here, engine):
    add_day(1)
    first = job("in", "-k", 7, "--state", "state")
    add_day(2)
    shutil.copy("state", "copy")
    os.remove("in/1.csv")
    result = job("in", "-k", 7, "--state", "state", engine=engine)
    assert result.err.split()[-1] == first.err.split()[-1]
    assert result.out == job("in", "-k", 7, "--state", "copy").out
    assert (here / "state").read_bytes() == (here / "copy").read_bytes()
    assert job("in", "-k", 7, "--state", "state", engine=engine).out == result.out


def test_changes_are_refused_and_leave_the_state_alone(here, monkeypatch):
    add_day(1)
    flags = ["in", "-k", 7, "--state", "state"]
    job(*flags, "--seed", 1)
    before = (here / "state").read_bytes()
    assert "made with k = 7, not 8" in refusal(*flags, "-k", 8)
    assert "made with seed = 1, not 2" in refusal(*flags, "--seed", 2)
    assert "made with by = None, not ['group']" in refusal(*flags, "--by", "group")
    write("in/2.csv", "other,header\n1,2\n")
    assert "in/1.csv and in/2.csv differ in header" in refusal(*flags)
    add_day(2)
    with monkeypatch.context() as patch:
        shrink(patch, state_bytes=len(before))
        assert "above the limit" in refusal(*flags)
    write("in/1.csv", numbered(range(3)))
    assert "in/1.csv has changed since state counted it" in refusal(*flags)
    assert (here / "state").read_bytes() == before
    write("state", before[:-1])
    assert "state: saved data is damaged" in refusal(*flags)
    write("state", "my notes")
    assert "state: not data that shardsample saved" in refusal(*flags)


def test_files_that_come_and_go(here):
    flags = ["in", "-k", 7, "--state", "state"]
    first = add_day(1)
    write("in/2.csv", "")
    job(*flags)
    second = add_day(2)
    assert "of 60 records" in job(*flags).err
    write("in/1.csv.gz", gzip.compress(first.read_bytes()))
    first.unlink()
    assert "in/1.csv.gz seems to be" in refusal(*flags)
    os.remove("in/1.csv.gz")
    os.renames(second, "in/old/2.csv")
    assert "in/old/2.csv seems to be" in refusal(*flags)
    os.remove("in/old/2.csv")
    assert "7 of 60 records" in job(*flags).err


def race(state_path):
    """Two runs load one state; the second to finish must not undo the first."""
    job(add_day(1), "-k", 99, "--state", state_path)
    slow = Job(arguments.parse([str(add_day(2)), "-k", "99", "--state", state_path, "-o", "slow"]))
    job(add_day(3), "-k", 99, "--state", state_path)
    with pytest.raises(InputError, match="another run updated it"):
        slow.publish(run_locally(slow.plan, 1))
    assert not os.path.exists("slow")
    assert "of 120 records; 2 files" in job("in", "-k", 99, "--state", state_path).err.replace(
        f", seed {slow.plan.request.seed}", ""
    )


def test_a_run_that_loses_a_race_writes_nothing():
    race("state")


def test_a_retried_publication_is_no_conflict():
    once = Job(arguments.parse([str(add_day(1)), "-k", "5", "--state", "state", "-o", "out"]))
    for _ in range(2):
        once.publish(run_locally(once.plan, 1))
    assert "of 20 records" in job("in", "-k", 5, "--state", "state").err


def test_runs_at_once_lose_no_update():
    words = [BIN / "shardsample", "-k", "999", "--seed", "1", "--state", "state", "-o", os.devnull]
    runs = {day: subprocess.Popen([*words, add_day(day)]) for day in range(1, 6)}
    succeeded = [day for day, run in runs.items() if run.wait() == 0]
    held = ids_in(job(write("none.csv", ""), *words[1:-2]).out)
    assert sorted({i // 100 for i in held}) == succeeded != []


@pytest.mark.parametrize(
    ("fixture", "mode"),
    [
        *((f"v1/job-{kind}", MODES[5]) for kind in ("csv", "parquet")),
        *((f"v2/job-{kind}", MODES[5]) for kind in ("csv", "parquet", "avro", "orc")),
        ("v2/units-csv", "--unit weight -k 2"),
        ("v2/plain-parquet", ""),
        *((f"v3/job-{kind}", MODES[5]) for kind in ("csv", "parquet", "avro", "orc")),
        ("v3/units-csv", "--unit weight -k 2 --add sample_weight"),
        ("v3/budget-csv", "--cost weight -k 20 --where id%3>0 --add sample_weight,source_row"),
        ("v3/columns-parquet", "--columns id --add source_row"),
        *((f"v4/job-{kind}", MODES[5]) for kind in ("csv", "parquet", "avro", "orc")),
    ],
)
def test_a_state_of_each_version_opens_and_goes_on(fixture, mode):
    """The fixtures hold the first two days. Never regenerate them."""
    shutil.copy(ROOT / f"tests/fixtures/{fixture}.state", "state")
    kind, flags = fixture.split("-")[1], ["-k", 7, "--seed", 1, *mode.split()]
    rolled = job(add_day(3, kind), *flags, "--state", "state")
    add_day(1, kind)
    add_day(2, kind)
    whole = job("in", *flags)
    assert f"of {81 if '--where' in mode else 120} records" in rolled.err
    assert (rolled.out, rolled.err) == (whole.out, whole.err)


def add_prices(day):
    """The first day shows that commas mark decimals. A later day's `1,250` could not by itself."""
    prices = ["12,5", "3,25", "0,5"] if day == 1 else ["1,250", "2,500", "9,125"]
    rows = (f"{day}{n};{price};0{n}/0{day}/2024\n" for n, price in enumerate(prices, 1))
    return write(f"in/{day}.csv", "id;price;day\n" + "".join(rows))


@pytest.mark.parametrize(
    ("version", "more"),
    [("v3", []), ("v4", ["--where", "day > date '2024-01-01'", "--date-format", "%d/%m/%Y"])],
)
def test_a_state_remembers_how_numbers_and_dates_are_written(version, more):
    """The fixtures hold the first day. Never regenerate them."""
    shutil.copy(ROOT / f"tests/fixtures/{version}/prices-csv.state", "state")
    flags = ["-k", 3, "--seed", 1, "--weight", "price", "--add", "sample_weight", *more]
    rolled = job(add_prices(2), *flags, "--state", "state")
    add_prices(1)
    assert rolled.out == job("in", *flags).out
    assert f"of {5 if more else 6} records" in rolled.err


@pytest.mark.parametrize("kind", ["csv", "parquet", "avro"])
@pytest.mark.parametrize(
    "mode",
    [
        "--by group --allocate proportional --rounding random --at-least 2 -k 9",
        "--weight weight --by group",
        "--cost weight -k 30",
        "--unit id",
        "--where weight>2 --columns weight,id",
    ],
)
def test_weights_places_and_estimates_roll_forward(kind, mode):
    words = ["in", "-k", 7, "--seed", 1, "--split-size", 700, *mode.split()]
    more = ["--add", "sample_weight,source_file,source_row", "--estimate", "weight"]
    for day in (1, 2, 3):
        add_day(day, kind)
        rolled = job(*words, *more * (day > 1), "--state", "state")
    whole = job(*words, *more)
    assert (rolled.out, rolled.err.replace("; 2 files already counted", "")) == (
        whole.out,
        whole.err,
    )


def test_a_state_may_change_its_rounding_but_not_its_columns_or_cost():
    words = [add_day(1), "-k", 7, "--seed", 1, "--by", "id", "--allocate", "proportional"]
    job(*words, "--state", "state")
    words += ["--rounding", "random"]
    assert job(*words, "--state", "state").out == job(*words).out
    assert "made with columns = None" in refusal(*words, "--columns", "id", "--state", "state")
    job(*words[:5], "--state", "other")
    assert "made with cost = None" in refusal(*words[:5], "--cost", "id", "--state", "other")


@pytest.mark.parametrize(
    ("flags", "what"),
    [
        ("--add source_row", "source_row"),
        ("--add sample_weight", "sample_weight"),
        ("--estimate id", "an estimate"),
    ],
)
def test_an_old_state_refuses_what_it_did_not_keep(flags, what):
    shutil.copy(ROOT / "tests/fixtures/v2/units-csv.state", "state")
    words = [add_day(3), "--unit", "weight", "-k", 2, "--state", "state"]
    for _ in ("version 2", "rewritten in the newest version"):
        assert f"before release 1.2, and lacks what {what} needs" in refusal(*words, *flags.split())
        job(*words)
