"""Percentages and whole units, which both need a first pass over the files."""

import csv
import io
import json
import os
import tempfile

import pyarrow.parquet as pq
import pytest
from pyarrow import csv as arrow_csv

from shardsample import Percent, PriorityReservoir
from shardsample.core import priorities
from shardsample.design.design import Design
from shardsample.files import (
    Plan,
    Reading,
    Request,
    first_step,
    run_locally,
)
from shardsample.tallies.strata import Strata
from tests.command import ids_in, job, numbered, refusal, shell_job, write
from tests.shrinking import shrink
from tests.uniformity import assert_uniform, rejected

pytestmark = pytest.mark.usefixtures("here")


def visits(ids):
    """User u has about twice the rows of user u + 1, and they lie all over the file."""
    return "id,user\n" + "".join(f"{i},u{(i & -i).bit_length()}\n" for i in ids)


def rows_of(data):
    return list(csv.DictReader(io.StringIO(data.decode())))


def second_pass(plan):
    first = first_step(plan)
    return first.after(first.start().add(plan.splits))


def best_users(k, seed, users):
    return set(PriorityReservoir(k, seed=seed).extend(users, row_ids=users).sample())


@pytest.mark.parametrize("flags", ["", "--weight weight", "--row-id id", "--replace"])
def test_a_percentage_is_the_sample_of_that_size(flags):
    write("a.csv", numbered(range(345)))
    words = ["a.csv", "--seed", 1, "--split-size", 900, *flags.split()]
    result = job(*words, "-k", "10%")
    assert result.out == job(*words, "-k", 35).out
    assert "sampled 35 of 345 records" in result.err


def test_a_percentage_with_groups_in_a_config_file(here):
    write("a.csv", numbered(range(400), groups=7))
    write("a.toml", 'input = "a.csv"\nk = "12.5%"\nby = "group"\nseed = 1\nsummary = "s.json"')
    words = ["a.csv", "--by", "group", "--seed", 1, "--allocate", "proportional"]
    assert job("--config", "a.toml").out == job(*words, "-k", 50).out
    summary = json.loads((here / "s.json").read_text())
    assert (summary["k"], summary["allocate"]) == (50, "proportional")


@pytest.mark.parametrize("flags", ["", "--weight weight", "--row-id id", "--replace"])
@pytest.mark.parametrize(("share", "k"), [("0%", 0), ("1%", 4), ("90%", 360)])
def test_a_percentage_of_unequal_groups_is_the_proportional_sample(flags, share, k):
    rows = (f"{i},g{(i & -i).bit_length()},{i % 3}\n" for i in range(400))
    write("a.csv", "id,group,weight\n" + "".join(rows))
    words = ["a.csv", "--by", "group", "--seed", 1, "--split-size", 900, *flags.split()]
    assert job(*words, "-k", share).out == job(*words, "-k", k, "--allocate", "proportional").out


def test_a_percentage_of_many_groups_holds_little_more_than_the_sample():
    write("a.csv", numbered(range(5000), groups=50))
    plan = Plan(["a.csv"], Request(Design.of(Percent(10), grouped=True), by=("group",)))
    step = second_pass(plan)
    assert 500 <= len(step.start().add(plan.splits).tally.held().group) <= 500 + 50


@pytest.mark.parametrize("flags", ["", "--replace", "--format text", "--workers 2", "-k 9000"])
def test_counting_first_for_a_large_k_changes_no_byte(monkeypatch, flags):
    write("a.csv", numbered(range(5000)).replace("plain\n", "plain\n\n").rstrip("\n"))
    words = ["a.csv", "-k", 70, "--seed", 1, "--split-size", 9000, *flags.split()]
    in_one_pass = job(*words)
    shrink(monkeypatch, large_k=1)
    assert job(*words) == in_one_pass
    # A threshold that is too low is noticed, and never gives a short sample.
    monkeypatch.setattr(priorities, "enough", lambda k: k / 3)
    assert "lost records after it was counted" in refusal(*words)


def test_after_a_count_little_more_than_the_sample_is_copied():
    write("a.csv", numbered(range(50_000)))
    plan = Plan(["a.csv"], Request(Design.of(Percent(10)), reading=Reading(split_size=50_000)))
    scans = [second_pass(plan).start().add([split]) for split in plan.splits]
    assert 5000 <= sum(len(scan.tally.held().group) for scan in scans) < 6500


def test_a_row_without_a_unit_is_named():
    problem = refusal(write("a.csv", "id,user\n1,\n"), "-k", 1, "--unit", "user")
    assert "line 2: column 'user' is empty: a unit cannot be null" in problem


def test_both_passes_on_every_engine(here, engine):
    write("in/a.csv", visits(range(1, 300)))
    write("in/b.csv", visits(range(300, 1000)))
    pq.write_table(arrow_csv.read_csv("in/b.csv"), "b.parquet", row_group_size=100)
    for words in (["b.parquet", "-k", "1%"], ["in", "-k", 4, "--unit", "user"]):
        words += ["--seed", 3, "--split-size", 2000]
        assert (
            job(*words, "--workers", 1 + (engine == "local"), engine=engine).out == job(*words).out
        )


@pytest.mark.parametrize("k", [0, 1, 4, 10, 11])
@pytest.mark.parametrize("source", ["a.csv", "a.parquet"])
def test_units_come_whole_and_are_those_of_the_row_id_hash(here, source, k):
    everything = rows_of(write("a.csv", visits(range(1, 1000))).read_bytes())
    pq.write_table(arrow_csv.read_csv("a.csv"), "a.parquet", row_group_size=100)
    users = best_users(k, 5, sorted({row["user"] for row in everything}))
    words = ["--unit", "user", "--seed", 5, "--split-size", 1500, "--summary", "s.json"]
    result = job(source, "-k", k, *words)
    assert rows_of(result.out) == [row for row in everything if row["user"] in users]
    assert f"of 999 records, all the rows of {min(k, 10)} unit" in result.err
    assert json.loads((here / "s.json").read_text())["units"] == min(k, 10)


def test_units_of_very_different_sizes_are_equally_likely():
    write("a.csv", visits(range(1, 32)))  # 16, 8, 4, 2 and 1 rows

    def users(seed, **options):
        plan = Plan(["a.csv"], Request(Design.of(2, seed, **options)))
        return {line.split(",")[1] for line in run_locally(plan, 1).records()}

    def of_rows(seed):
        """The mistake: the units of sampled rows."""
        while len(found := users(seed)) < 2:
            seed += 1000
        return found

    everyone = [f"u{number}" for number in range(1, 6)]
    assert_uniform((users(seed, unit=("user",)) for seed in range(300)), everyone, 2)
    with rejected():
        assert_uniform(map(of_rows, range(300)), everyone, 2)


def test_a_huge_unit_that_is_not_drawn_is_never_held(monkeypatch):
    others = [f"u{i}" for i in range(20_000)]
    assert "bot" not in best_users(3, 1, ["bot", *others])
    write("a.csv", "user\n" + "bot\n" * 1_000_000 + "\n".join(others))
    most, trim = [0], Strata._trim
    monkeypatch.setattr(
        Strata, "_trim", lambda self: (trim(self), most.append(len(self._held.draw)))
    )
    result = job("a.csv", "-k", 3, "--unit", "user", "--seed", 1, "--workers", 1)
    assert set(result.lines[1:]) == best_users(3, 1, others)
    assert max(most) == 3


def test_a_unit_of_a_million_rows():
    write("a.csv", "user\n" + "bot\n" * 1_000_000 + "a\nb\n")
    seed = next(s for s in range(99) if best_users(1, s, ["bot", "a", "b"]) == {"bot"})
    assert (
        job("a.csv", "-k", 1, "--unit", "user", "--seed", seed).out == b"user\n" + b"bot\n" * 10**6
    )


def test_units_roll_forward_in_a_state():
    words = ["in", "-k", 3, "--unit", "user", "--seed", 2]
    for day, ids in enumerate([range(1, 4), range(4, 60), range(60, 3000)]):
        write(f"in/{day}.csv", visits(ids))
        assert job(*words, "--state", "state").out == job(*words).out
    assert "made with unit = ['user'], not None" in refusal("in", "-k", 3, "--state", "state")


@pytest.mark.parametrize("flags", ["-k 10%", "-k 2 --unit user"])
def test_a_pipe_is_copied_and_the_copy_is_removed(here, flags):
    data = write("a.csv", visits(range(1, 500))).read_bytes()
    words = ["--format", "csv", "--seed", 1, *flags.split()]
    with tempfile.TemporaryDirectory() as scratch:
        piped = shell_job("-", *words, input=data, env={**os.environ, "TMPDIR": scratch})
        assert os.listdir(scratch) == []
    assert ids_in(piped.out) == ids_in(job("a.csv", *words).out) != []


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("-k 101%", "from 0 to 100"),
        ("-k 0.1", "a whole number, or a percentage such as 10%"),
        ("-k 1% --state s", "--state cannot be combined with a percentage"),
        ("-k 1% --by id --allocate balanced", "balanced cannot be combined with a percentage"),
        ("-k 1 --unit user --by id --state s", "--unit and --by together"),
        ("-k 1 --unit user --weight id", "unit cannot be combined with weight"),
        ("-k 1 --unit user --format text", "plain text has no columns"),
    ],
)
def test_what_has_no_meaning_is_refused_before_the_input_is_looked_at(flags, problem):
    assert problem in refusal("missing.csv", *flags.split())
