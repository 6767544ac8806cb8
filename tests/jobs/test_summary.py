"""The audit trail: the summary, repeating a draw from it, `--require-k` and `--estimate`."""

import json
import os
import re
from fractions import Fraction

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from shardsample import Percent, Proportional, __version__, sample_files, split_files
from shardsample.flags import FLAGS
from shardsample_jobs import arguments
from tests.command import ROOT, attempt, ids_in, job, numbered, refusal, write


@pytest.fixture(autouse=True)
def inputs(here):
    write("in/a.csv", numbered(range(300)))
    write("in/b.csv", numbered(range(300, 400), groups=4))


def read(path="s.json"):
    with open(path) as file:
        return json.load(file)


def test_it_has_the_version_the_inputs_and_every_option(here):
    job("in", "-k", 3, "--by", "id", "--allocate", "proportional", "--summary", "s.json")
    summary, status = read(), os.stat("in/a.csv")
    first = {"path": f"{here}/in/a.csv", "size": status.st_size, "version": str(status.st_mtime_ns)}
    assert (summary["version"], summary["inputs"][0], len(summary["inputs"])) == (
        __version__,
        first,
        2,
    )
    assert summary["options"].keys() == FLAGS.keys()
    assert summary["without_rows"] == {"groups": 397, "rows": 397}
    assert float(summary["seed"]) == summary["seed"] == summary["options"]["seed"]


@pytest.mark.parametrize(
    "flags",
    [
        "-k 9 --split-size 900 --replace",
        "-k 2.5% --by group --rounding random --at-least 2 --add sample_weight,source_row",
        "-k 9 --by group --allocate balanced --weight weight --where id>7 --columns note,id",
        "-k 30 --cost weight --row-id id --estimate id --require-k",
        "-k 2 --unit weight --no-quotes --format csv --where weight>0",
        "-k 5% --row-id id --stable --seed 4",
    ],
)
def test_a_summary_repeats_its_draw(flags):
    if "--no-quotes" in flags:
        write("in/a.csv", 'id,weight\n1,"2\n'.replace('"', "") + "2,3\n3,4\n")
        os.remove("in/b.csv")
    first = job("in", *flags.split(), "--summary", "s.json", "-o", "first.csv")
    again = job("--config", "s.json", "--summary", "again.json")
    with open("first.csv", "rb") as file:
        assert (again.out, again.err) == (file.read(), first.err)
    assert {**read("again.json"), "options": 0} == {**read(), "options": 0}


@pytest.mark.filterwarnings("ignore:the sizes", "ignore:rounding")
def test_the_summaries_of_the_library_repeat_too(here):
    write("in/c.csv", "id,group,weight,note\n400,,1,x\n")
    for k in ({None: 1, "g1": 2}, Percent(Fraction(10, 3)), Percent(1e-05)):
        result = sample_files("in", k, by="group")
        write("s.json", json.dumps(result.summary))
        assert ids_in(job("--config", "s.json").out) == result.to_arrow()["id"].to_pylist()
    sizes = {"a": Percent(10, at_least=1), "b": Proportional(20, at_least=3)}
    write("s.json", json.dumps(split_files("in", sizes, "one/{part}.csv", by="group").summary))
    job("--config", "s.json", "-o", "two/{part}.csv")
    for name in ("a", "b", "rest"):
        assert (here / f"one/{name}.csv").read_bytes() == (here / f"two/{name}.csv").read_bytes()


def test_a_repeat_says_which_inputs_changed(here):
    write("in/c.csv", numbered([400]))
    job("in", "-k", 5, "--summary", "s.json")
    write("in/a.csv", numbered(range(299)))
    os.rename("in/c.csv", "in/d.csv")
    note = job("--config", "s.json").err.replace(f"{here}/in/", "")
    assert "may differ: a.csv has changed, c.csv is gone, d.csv is new\n" in note


def test_a_repeat_reads_the_snapshot_that_was_read():
    write_deltalake("t", pa.table({"id": range(50)}))
    first = job("t", "-k", 5, "--summary", "s.json")
    write_deltalake("t", pa.table({"id": range(50, 99)}), mode="overwrite")
    assert job("--config", "s.json") == first
    assert read()["inputs"] == [{"path": os.path.abspath("t"), "snapshot": 0}]
    assert "t has changed" in job("--config", "s.json", "--snapshot", 1).err


def test_what_cannot_be_repeated_is_refused():
    job("in", "-k", 5, "--summary", "s.json", "--state", "state")
    assert "drawn with --state" in refusal("--config", "s.json")
    for text in ('{"k": 5, "seen": 9}', "{", '{"options": 1, "inputs": []}'):
        assert "not a summary of release 1.2" in refusal("--config", write("s.json", text))


def test_the_files_of_version_3_still_open():
    """Never regenerate them."""
    write("day/1.csv", numbered(range(100, 120), groups=2))
    repeated = job("day", "--config", ROOT / "tests/fixtures/v3/summary.json")
    assert repeated.lines == [
        "id,weight,sample_weight",
        "103,4,4.0",
        "106,2,4.0",
        "113,4,4.0",
        "116,2,4.0",
    ]
    parts = arguments.parse(
        ["--config", str(ROOT / "tests/fixtures/v3/new-keys.toml")]
    ).request.design.parts
    assert (parts.names, parts.floors) == (("test", "valid", "train"), [2, 0])


def test_the_summary_can_go_to_standard_output(here):
    assert json.loads(job("in", "-k", 5, "--summary", "-", "-o", "out.csv").out)["sampled"] == 5
    assert "only if -o takes the sample elsewhere" in refusal("in", "-k", 5, "--summary", "-")
    assert not (here / "-").exists()


@pytest.mark.parametrize(
    ("flags", "most", "problem"),
    [
        ("", 400, "the sample has 400 of the 401 records"),
        ("--by group", 25, "the group 'g3' has 25 of the 26 records"),
        ("--by group --allocate balanced", 25, "has 25 of the 26 records"),
        ("--by group --allocate proportional", 400, "the sample has 400 of the 401"),
        ("--unit weight", 5, "the sample has 5 of the 6 units"),
        ("--cost weight", 1200, "the sample has 1,200 of the 1,201 cost"),
        ("--by group --where id<0", 0, "the sample has 0 of the 1 records"),
    ],
)
@pytest.mark.parametrize("output", ["out.csv", "out/"])
def test_require_k(here, flags, most, problem, output):
    words = ["in", *flags.split(), "--require-k", "-o", output]
    assert problem in refusal(*words, "-k", most + 1)
    assert [*here.glob("out*/*"), *here.glob("out.*")] == []
    job(*words, "-k", most)


def test_require_k_with_listed_groups_a_budget_and_a_state(here):
    write("a.toml", "by = 'group'\nrequire_k = true\n[k]\ng0 = 1\nG1 = 1")
    assert "the group 'G1' has 0 of the 1" in refusal("in", "--config", "a.toml")
    job("in", "-k", 7, "--cost", "weight", "--where", "weight = 5", "--require-k")  # No more fits.
    refusal("in", "-k", 401, "--require-k", "--state", "state")
    assert not (here / "state").exists()


def test_estimates_are_printed_and_saved():
    words = ["in", "-k", 100, "--seed", 1, "--estimate", "id,weight", "--summary", "s.json"]
    lines = job(*words).err.splitlines()
    assert re.fullmatch(r"shardsample: mean id [\d.]+ \([\d.]+ to [\d.]+, 95%\)", lines[0])
    assert [line.split()[1:3] for line in lines[1:4]] == [
        ["total", "id"],
        ["mean", "weight"],
        ["total", "weight"],
    ]
    result = sample_files("in", 100, seed=1)
    assert read()["estimates"]["id"] == {
        "mean": result.mean("id")._asdict(),
        "total": result.total("id")._asdict(),
    }
    assert result.mean("id").value == pytest.approx(sum(result.to_arrow()["id"].to_pylist()) / 100)


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("x,y\n1.5,a\nNA,b\n,c\n2,d\n", 3.5),
        ("x;y\n1,5;a\n-2;b\n", -0.5),
        ("x;y\n1.5;a\n2.25;b\n", 3.75),
        ("x,y\ntrue,a\nfalse,b\ntrue,c\n", 2),
        ("x;y\n1.234;a\n2.345;b\n", "could mark thousands"),
        ('x,y\n"1,234",a\n5,b\n', "could mark decimals or thousands"),
        ("x,y\n1,a\nmany,b\n", "'many' in column 'x' is not a number"),
        ("z,y\n1,a\n", "no column 'x'"),
    ],
)
def test_the_numbers_of_an_estimate(text, total):
    result = sample_files(write("a.csv", text), 9)
    if isinstance(total, str):
        with pytest.raises(ValueError, match=total):
            result.total("x")
    else:
        assert result.total("x") == (total, 0, total, total)


def test_a_nested_field_has_an_estimate():
    write("a.jsonl", '{"a": {"b": 2}}\n{"a": null}\n{"a": {"b": 4}}\n')
    assert sample_files("a.jsonl", 9).mean("a.b").value == 3


def test_a_column_may_begin_with_two_underscores():
    assert len(job(write("a.csv", "__table\na\nb\n"), "-k", 1, "--by", "__table").lines) == 3


@pytest.mark.parametrize("words", [["\x1b[2Jgone.csv", "-k", 1], ["in", "-k", 1, "--\x1b[2J"]])
def test_no_escape_reaches_the_terminal(words):
    said = attempt(*words).err
    assert ("\x1b" in said, "\\x1b[2J" in said) == (False, True)


def test_an_estimate_of_a_column_that_is_left_out_is_refused_at_once():
    assert "--columns must have 'x'" in refusal(
        "gone.csv", "-k", 1, "--columns", "id", "--estimate", "x"
    )


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("in -k 1 --where id>1 --where id<3", "--where is given twice"),
        ("in --split a=1 --split b=1 -o {part}.csv", "--split is given twice"),
        ("in -k 1 --state -", "--state needs a file"),
        ("in --config floors.toml -o {part}.csv", "at_least lists 'tset', but the split has no"),
        ("a.log -k 9 --add source_row", "a.log: plain text has no columns to add to"),
    ],
)
def test_nothing_is_accepted_and_then_ignored(flags, problem):
    write("floors.toml", "by = 'group'\nsplit = {test = 9}\nat_least = {tset = 1}")
    write("a.log", "alpha beta\ngamma\n")
    assert problem in refusal(*flags.split())


def test_a_flag_may_give_a_summary_another_kind_of_size():
    job(
        "in",
        "--split",
        "a=9",
        "--by",
        "group",
        "--at-least",
        1,
        "-o",
        "a/{part}/",
        "--summary",
        "s.json",
    )
    assert "into fold0 200" in job("--config", "s.json", "--folds", 2, "-o", "b/{part}/").err
    job("in", "-k", 2, "--by", "group", "--summary", "s.json")
    assert "sampled 40 of" in job("--config", "s.json", "-k", "10%").err


def test_a_link_must_be_given_again():
    link = "http://127.0.0.1:1/x.csv?day=2&token=secret"
    summary = sample_files("in", 2)._report.summary({"input": [link]})
    assert "secret" not in json.dumps(summary)
    write("s.json", json.dumps(summary))
    assert "x.csv?...: a summary keeps no query" in refusal("--config", "s.json")
    assert "sampled 2 of 400" in job("in", "--config", "s.json").err
