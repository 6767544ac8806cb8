"""A `Percent` for each group, and sizes by group in `-k`. tests/every_design has the chances."""

import json

import pyarrow as pa
import pytest

from shardsample import Percent, sample_files, sample_frame
from shardsample.beam import SampleElements, SamplePerKey
from shardsample_jobs import arguments
from shardsample_jobs.usage import UsageError
from tests.beam.pipelines import apply
from tests.command import job, write

# Label 0 has 75 rows of 15 users, and label 1 has 25 rows of 5.
ROWS = [{"label": int(n % 20 >= 15), "user": n % 20, "w": int(n < 40)} for n in range(100)]
SIZES = {0: Percent(30), 1: "100%", 9: Percent(50)}
CASES = [
    ({}, [23, 25]),
    ({"unit": "user"}, [25, 25]),
    ({"weight": "w"}, [23, 10]),  # A row of weight 0 counts towards a percentage.
    ({"replace": True}, [23, 25]),
]
pytestmark = pytest.mark.filterwarnings("ignore:the sizes list")


def counts(rows):
    return [sum(row["label"] == label for row in rows) for label in (0, 1)]


@pytest.mark.parametrize(("options", "sizes"), CASES, ids=str)
def test_a_percent_is_of_the_groups_own_rows(options, sizes):
    with pytest.warns(UserWarning, match="the sizes list '9'"):
        found = sample_frame(pa.Table.from_pylist(ROWS), SIZES, by="label", **options)
    assert counts(found.to_arrow().to_pylist()) == sizes
    if "replace" not in options:
        assert counts(apply(ROWS, SampleElements(SIZES, by="label", **options))) == sizes


@pytest.mark.deployment
@pytest.mark.parametrize(("options", "sizes"), CASES, ids=str)
def test_on_spark(spark, options, sizes):
    from shardsample.spark import sample

    with pytest.warns(UserWarning, match="the sizes list 9"):
        found = sample(spark.createDataFrame(ROWS), SIZES, by="label", **options)
    assert counts(found.collect()) == sizes


def test_require_k_goes_by_what_the_percent_comes_to():
    table = pa.Table.from_pylist(ROWS)
    for options in ({}, {"unit": "user"}):
        assert sample_frame(table, SIZES, by="label", require_k=True, **options).seen == 100
    with pytest.raises(ValueError, match="the group '1' has 10 of the 25 records asked for"):
        sample_frame(table, SIZES, by="label", weight="w", require_k=True)


def test_the_flag_the_config_and_the_summary_agree(here):
    write("a.csv", "n,label\n" + "".join(f"{n},{'ab'[n % 4 == 0]}\n" for n in range(100)) + "0,\n")
    write("c.toml", '[k]\na = "36%"\nb = 5\n"" = "100%"\n')
    same = "a.csv", "--by", "label", "--seed", 1
    job(*same, "-k", "a=36%, b=5,=100%", "-o", "flag.csv", "--summary", "s.json")
    job(*same, "--config", "c.toml", "-o", "config.csv")
    job("--config", "s.json", "-o", "summary.csv")
    groups = json.loads((here / "s.json").read_text())["groups"]
    assert [group["sampled"] for group in groups] == [1, 27, 5]
    assert len({(here / f"{name}.csv").read_text() for name in ("flag", "config", "summary")}) == 1


def test_a_state_takes_numbers_by_group(here):
    flags = "-k", "a=2,b=1", "--by", "label", "--state", "state", "-o", "out.csv"
    for day in "12":
        write(f"in/{day}.csv", "label\na\nb\n")
        job("in", *flags)
    assert sorted((here / "out.csv").read_text().split()) == ["a", "a", "b", "label"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-k a=1", "needs --by"),
        ("-k a=1 --by x,y", "for one --by column"),
        ("-k a=1,a=2 --by x", "must name each group once"),
        ("-k a=1,b --by x", "must name each group once"),
        ("-k a=few --by x", "k must be a whole number, not 'few'"),
        ("-k a=101% --by x", "from 0 to 100"),
        ("-k a=1% --by x --state s", "--state cannot be combined with a percentage"),
        ("-k a=1% --by x --cost c", "cost needs a budget that is a number.*not Percent"),
        ("-k a=1% --by x --at-least 2", "--at-least needs"),
        ("-k 5% --unit u --count rows", "is for a split by unit"),
        ("--folds 2 --unit u --count rows --state s -o {part}/", "--state cannot be combined"),
    ],
)
def test_the_command_refuses(flags, words):
    with pytest.raises(UsageError, match=words):
        arguments.parse(["a.csv", *flags.split()])


def test_the_calls_refuse():
    with pytest.raises(ValueError, match="SamplePerKey cannot take a Percent"):
        SamplePerKey({"a": Percent(1)})
    with pytest.raises(ValueError, match="at_least is for groups that share a total"):
        sample_files("a.csv", {"a": Percent(1, 1)}, by="label")
    with pytest.raises(ValueError, match="random rounding is for groups that share a total"):
        sample_files("a.csv", {"a": Percent(1)}, by="label", rounding="random")
