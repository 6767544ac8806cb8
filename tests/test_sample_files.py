"""`sample_files`, as a script or a notebook calls it."""

import sys
import warnings

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import Balanced, Percent, Proportional, sample_files
from tests.command import ids_in, job, numbered, process, write

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("k", "keywords", "flags"),
    [
        (9, {}, "-k 9"),
        (Percent(2.5), {"replace": True}, "-k 2.5% --replace"),
        (3, {"by": "group", "weight": "weight"}, "-k 3 --by group --weight weight"),
        (Proportional(9), {"by": ["group"]}, "-k 9 --by group --allocate proportional"),
        (Balanced(2), {"by": "weight"}, "-k 2 --by weight --allocate balanced"),
        (9, {"row_id": ["id", "group"]}, "-k 9 --row-id id,group"),
        (2, {"unit": "weight"}, "-k 2 --unit weight"),
        (9, {"split_size": 999, "workers": 2}, "-k 9 --split-size 999"),
    ],
)
def test_it_gives_what_the_command_gives(here, k, keywords, flags):
    write("in/a.csv", numbered(range(400)))
    expected = job("in", "--seed", 4, *flags.split()).out
    result = sample_files(here / "in", k, seed=4, **keywords)
    result.write(here / "out.csv")
    assert (here / "out.csv").read_bytes() == expected
    assert result.to_arrow()["id"].to_pylist() == ids_in(expected)
    assert (result.seen, result.seed, result.snapshot) == (400, 4, None)


def test_typed_rows_keep_their_types_and_a_picked_seed_repeats(here):
    table = pa.table({"id": pa.array(range(100), pa.int16()), "tags": [["a"], None] * 50})
    pq.write_table(table, "a.parquet")
    result = sample_files(["a.parquet"], 5)
    rows = result.to_arrow()
    assert rows.equals(table.take(rows["id"]))
    assert sample_files("a.parquet", 5, seed=result.seed).to_arrow().equals(rows)
    assert (
        pa.RecordBatchReader._import_from_c_capsule(result.__arrow_c_stream__()).read_all() == rows
    )
    for name in ("out.parquet", "out.jsonl.gz"):
        result.write(name)
        job("a.parquet", "-k", 5, "--seed", result.seed, "-o", f"job-{name}")
        assert (here / name).read_bytes() == (here / f"job-{name}").read_bytes()


def test_the_reading_keywords():
    write("a.dat", 'title\n007|"é\\""\n'.encode("cp1252"))
    keywords = {"format": "csv", "delimiter": "|", "encoding": "cp1252", "escape": "\\"}
    result = sample_files("a.dat", 9, header=False, skip_rows=1, **keywords)
    assert result.to_arrow().to_pylist() == [{"1": "007", "2": 'é"'}]
    assert sample_files(write("empty.csv", ""), 9).to_arrow().num_rows == 0


def test_sizes_are_matched_to_keys_as_text():
    write("a.csv", "id,n,flag\n" + "".join(f"{i},{i % 2 or ''},true\n" for i in range(20)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        one = sample_files("a.csv", {1: 3, None: 1}, by="n")
        two = sample_files("a.csv", {(1.0, True): 3, ("", True): 1}, by=["n", "flag"])
    for result in (one, two):
        assert sorted(i % 2 for i in result.to_arrow()["id"].to_pylist()) == [0, 1, 1, 1]
    with pytest.warns(UserWarning, match="do not list every group") as caught:
        sample_files("a.csv", {1: 3}, by="n")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("inputs", "k", "keywords", "problem"),
    [
        ("nothing.csv", 1, {}, "nothing.csv: no such file"),
        ([], 1, {}, "at least one input"),
        ("a.csv", 0.1, {}, "k must be a whole number"),
        ("a.csv", 1, {"by": "nope"}, "no column 'nope'"),
        ("a.csv", 1, {"by": len}, "by must be the name of a column"),
        ("a.csv", 1, {"by": []}, "by must name each column once"),
        ("a.csv", 1, {"weight": ["weight"]}, "weight must be the name of a column"),
        ("a.csv", {"a": 1}, {"by": ["id", "group"]}, "one value for each"),
        ("a.csv", Percent(1), {"unit": "id"}, "takes a plain number"),
        ("a.csv", 1, {"workers": 0}, "workers must be 1 or more"),
    ],
)
def test_mistakes_are_exceptions(inputs, k, keywords, problem):
    write("a.csv", numbered(range(9)))
    with pytest.raises((TypeError, ValueError), match=problem):
        sample_files(inputs, k, **keywords)


def test_it_never_writes_over_or_among_its_inputs():
    path = write("in/a.csv", numbered(range(9)))
    for inputs, output in (("in", "in/b.csv"), (path, "./in/a.csv"), ("in/*.csv", path)):
        with pytest.raises(ValueError, match="part of the input"):
            sample_files(inputs, 1).write(output)
    assert path.read_text() == numbered(range(9))


def test_a_script_needs_no_main_guard_and_the_import_is_light():
    write("a.csv", numbered(range(400)))
    script = """
import sys
import shardsample
print(sorted({"numpy", "pyarrow", "fsspec", "multiprocessing"} & set(sys.modules)))
print(shardsample.sample_files("a.csv", 5, seed=1, workers=2, split_size=999))
"""
    result = process(sys.executable, write("script.py", script))
    assert (result.lines, result.err) == (["[]", "<5 of 400 records, seed 1>"], "")
