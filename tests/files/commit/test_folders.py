"""Samples that workers write to a folder, and the places where nothing may be written."""

import os
from collections import Counter
from pathlib import Path

import pytest

from shardsample import Folds, sample_files, split_files
from shardsample.design.design import Design
from shardsample.files import (
    Destination,
    Pass,
    Plan,
    Request,
    first_step,
    storage,
)
from shardsample.files.commit import output
from shardsample.files.run import scan
from tests.command import job, refusal, shell_job, write
from tests.files.written import ROWS, TEXT, TYPED, contents, encoded, ids, inputs, read
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")
DESIGNS = [
    "-k 50",
    "-k 0",
    "-k 9999",
    "-k 900 --replace",
    "-k 10% --replace",
    "-k 7 --by label --replace",
    "-k 50 --weight cost",
    "-k 10% --weight cost --by label",
    "-k 100 --cost cost",
    "-k 10% --row-id id",
    "-k 10% --by label --at-least 15",
    "-k 31 --by label --allocate proportional --rounding random",
    "-k 5 --unit user",
    "-k 2 --unit user --by label",
    "-k 25% --unit user --by label",
    "-k 25% --row-id id --stable",
    "-k 50 --where id>=300 --columns id,note",
]
COMMON = ["--seed", 5, "--split-size", 2500, "--add", "sample_weight,source_file,source_row"]
SPLIT, OUT, OLD = ["--split", "test=10%"], "out/{part}/", "part-00000-0123456789ab.csv"


def weighed(path):
    return [row | {"sample_weight": round(float(row["sample_weight"]), 9)} for row in read(path)]


@pytest.mark.parametrize(
    ("format", "design"),
    [(format, design) for format in ("csv", "parquet") for design in DESIGNS]
    + [(format, design) for format in (*TEXT[1:], *TYPED[1:]) for design in DESIGNS[3::6]],
)
def test_a_folder_has_the_sample_that_one_file_would(format, design):
    flags = [inputs(format), *design.split(), *COMMON, "--workers", 1]
    assert job(*flags, "-o", "out/").err == job(*flags, "-o", f"one.{format}").err
    assert weighed("out") == weighed(f"one.{format}")
    assert bool(read("out")) == (design != "-k 0")


@pytest.mark.parametrize("design", ["-k 50", "-k 20 --by label", "-k 50 --row-id id"])
def test_a_k_too_large_to_hold_is_drawn_by_cuts(monkeypatch, design):
    flags = [inputs("csv"), *design.split(), *COMMON, "--workers", 1]
    line = job(*flags, "-o", "held/").err
    shrink(monkeypatch, most_places_held=10)
    assert job(*flags, "-o", "cut/").err == line
    assert weighed("cut") == weighed("held")


def test_a_percentage_of_units_in_each_group_is_whole_units():
    job(inputs("avro"), "-k", "20%", "--unit", "user", "--by", "label", "-o", "out/")
    users = {row["user"]: row["label"] for row in read("out")}
    assert Counter(users.values()) == {"a": 2, "b": 4, "c": 6}
    assert read("out") == [row for row in ROWS if row["user"] in users]


def test_every_engine_writes_the_same_held_places(engine):
    flags = [inputs("parquet"), "-k", 200, "--replace", *COMMON]
    job(*flags, "--workers", 1, "-o", "alone/")
    job(*flags, *["--workers", 2] * (engine == "local"), "-o", "out/", engine=engine)
    assert contents("out") == contents("alone")


def test_a_sample_of_a_pipe():
    flags = ["-k", 50, "--seed", 1, "--format", "csv"]
    assert shell_job("-", *flags, "-o", "out/", input=encoded(ROWS, "csv")).code == 0
    job(write("a.csv", encoded(ROWS, "csv")), *flags, "-o", "one.csv")
    assert read("out") == read("one.csv")


def test_the_copy_of_a_pipe_is_never_left_to_workers():
    reading, writing = os.pipe()
    os.write(writing, b"a\nb\nc\n"), os.close(writing)
    plan = Plan([f"/dev/fd/{reading}"], Request(Design.of(2, seed=1)))
    assert not isinstance(first_step(plan, Destination("out/")), Pass)
    os.close(reading)


def test_workers_may_have_another_working_folder(here, monkeypatch):
    to = Destination("out/")
    step = first_step(Plan([inputs("csv")], Request(Design.of(600, seed=1))), to)
    while isinstance(step, Pass):
        with monkeypatch.context() as patch:
            patch.chdir(here / "in")
            result = step.start()
            for task in step.tasks(1):
                result.add(task)
        step = step.after(result)
    to.complete(step.files, {})
    assert read("out") == ROWS


def test_require_k_leaves_no_rows_behind():
    assert "--require-k" in refusal(inputs("csv"), "-k", 601, "--require-k", "-o", "out/")
    assert contents("out") == {}


@pytest.fixture
def refused(here, monkeypatch):
    """The line of a refusal that comes before any record is read, and changes no file."""
    inputs("csv")

    def check(*flags):
        before = contents(here)
        with monkeypatch.context() as patch:
            patch.setattr(scan.Scan, "add", lambda *_: pytest.fail("work began"))
            line = refusal(*flags)
        assert contents(here) == before
        return line

    return check


@pytest.mark.parametrize(
    "pattern", ["in/{part}/", "in/deep/{part}.csv", "link/{part}/", "in/{part}.csv"]
)
def test_an_output_inside_the_input_is_refused(refused, pattern):
    os.symlink("in", "link")
    assert "part of the input" in refused("in", *SPLIT, "-o", pattern)
    assert "part of the input" in refused("in", "-k", 1, "-o", "link/sample/")
    assert "replace an input" in refused("in/a.csv", "--split", "a=1", "-o", "in/{part}.csv")


def test_two_parts_with_one_path_are_refused(refused):
    assert "put {part} in the name" in refused("in", *SPLIT, "-o", "out/")
    assert "needs an output" in refused("in", *SPLIT)
    assert "same file" in refused("in", *SPLIT, "-o", "out/{part}/../all/")
    assert "same file" in refused("in", *SPLIT, "-o", "{part}.csv", "--summary", "test.csv")
    assert "among the rows" in refused("in", *SPLIT, "-o", OUT, "--summary", "out/test/s.json")
    for names in ("a=1,A=1", "\N{LATIN SMALL LETTER E WITH ACUTE}=1,e\N{COMBINING ACUTE ACCENT}=1"):
        assert "one path" in refused("in", "--split", names, "-o", OUT)
    Path("out/test").mkdir(parents=True)
    os.symlink("test", "out/rest")
    assert "same file" in refused("in", *SPLIT, "-o", OUT)


@pytest.mark.parametrize("name", ["..", ".", "../up", "/top", "a/b", "a\\b", "~", "C:", "a\tb"])
def test_a_parts_name_cannot_leave_the_folder(refused, name):
    assert "cannot be the name" in refused("in", "--split", f"{name}=1", "-o", OUT)
    assert "cannot be the name" in refused("in", *SPLIT, "--rest", name, "-o", "{part}.csv")
    with pytest.raises(ValueError, match="cannot be the name"):
        split_files("in", {name: 1}, OUT)


def test_a_folder_is_never_replaced(refused):
    job("in", *SPLIT, "-o", OUT)
    assert "holds a finished result" in refused("in", *SPLIT, "-o", OUT)
    assert "holds a finished result" in refused("in", "-k", 1, "-o", "out/test/")
    assert "earlier split" in refused("in", "--folds", 2, "-o", OUT)
    for name in ("test", "rest"):  # As a run leaves them that is killed at its very end.
        write(f"out/{name}/_UNFINISHED", "0123456789ab")
    assert "holds a finished result" in refused("in", *SPLIT, "-o", OUT)
    assert "earlier split" in refused("in", "--folds", 2, "-o", OUT)
    write("mine/notes.txt", "keep")
    assert "holds notes.txt" in refused("in", "-k", 1, "-o", "mine/")
    write("mine/_UNFINISHED", "0123456789ab")
    assert "holds notes.txt" in refused("in", "-k", 1, "-o", "mine/")


def test_an_input_is_not_cleared_with_an_unfinished_folder(refused):
    write("out/old/_UNFINISHED", "0123456789ab"), write(f"out/old/{OLD}", "id\n1\n")
    assert "would be cleared" in refused(f"out/old/{OLD}", "-k", 1, "-o", "out/old/")
    assert "would be cleared" in refused("out/old", *SPLIT, "-o", OUT)


def test_an_unfinished_runs_parts_are_cleared_whatever_their_names():
    for name in ("test", "old"):
        for file in ("_UNFINISHED", OLD, ".shardsample-01.tmp"):
            write(f"out/{name}/{file}", "id\n-1\n")
    write("out/mine/notes.txt", "keep")
    job(inputs("csv"), *SPLIT, "-o", OUT)
    assert sorted(ids("out/test") + ids("out/rest")) == [*range(600)]
    assert (storage.files_below("out/old"), contents("out/mine")) == ([], {"notes.txt": b"keep"})


SPARKS = "part-00000-1b4e28ba-2fa1-11d2-883f-0016d3cca427-c000.csv"


def test_sparks_files_are_cleared_only_under_the_empty_mark_of_an_earlier_version(refused):
    for file in (SPARKS, f".{SPARKS}.crc", "_SUCCESS"):
        write(f"out/test/{file}", "id\n-1\n")
    assert "a finished result" in refused("in", *SPLIT, "-o", OUT)
    write("out/test/_UNFINISHED", "0123456789ab")  # So it was the user who put them there.
    assert "never replaced" in refused("in", *SPLIT, "-o", OUT)
    write("out/test/_UNFINISHED", "")
    job("in", *SPLIT, "-o", OUT)
    assert sorted(ids("out/test") + ids("out/rest")) == [*range(600)]
    assert not [name for name in os.listdir("out/test") if SPARKS in name]


def test_a_part_that_sparks_writers_finished_in_an_earlier_version_is_told_by_its_mark(refused):
    write(f"out/old/{SPARKS}", "id\n-1\n"), write("out/old/_SUCCESS", "shardsample\n")
    assert "earlier split" in refused("in", *SPLIT, "-o", OUT)
    write("out/old/_SUCCESS", "")
    job("in", *SPLIT, "-o", OUT)
    assert Path(f"out/old/{SPARKS}").exists()


def test_single_files_are_replaced_together_or_not_at_all(refused):
    job("in", "--folds", 3, "--seed", 1, "-o", "out/{part}.csv")
    before = contents("out")
    assert "out/fold2.csv: this could be" in refused("in", "--folds", 2, "-o", "out/{part}.csv")
    job("in", "--folds", 3, "--seed", 2, "-o", "out/{part}.csv")
    assert not before.items() & contents("out").items()
    assert sorted(id for name in before for id in ids(f"out/{name}")) == [*range(600)]


def test_a_finished_folder_is_found_through_links_and_from_python(refused):
    job("in", "-k", 10, "-o", "s/")
    os.symlink("s", "link")
    assert "holds a finished result" in refused("in", *SPLIT, "-o", "link/{part}/")
    with pytest.raises(ValueError, match="holds a finished result"):
        split_files("in", Folds(2), "s/{part}.csv")
    with pytest.raises(ValueError, match="holds a finished result"):
        sample_files("in", 1).write("s/more.csv")
    write("marked/_SUCCESS", "")  # A scheduler's mark, with no rows beside it.
    job("in", *SPLIT, "-o", "marked/{part}/")


@pytest.mark.parametrize(
    ("format", "words", "note"),
    [
        ("csv", "--split _t=1 -o o/{part}/", "the part '_t' will be skipped"),
        ("csv", "--split .u=1 -o {part}.csv", "the part '.u' will be skipped"),
        ("csv", "--split _t=1 -o o/x{part}/", None),
        ("csv", "-k 5 -o copy/year={year}/", "{year} stays in the name"),
        ("csv", "-k 5 -o {part}.csv", "{part} stays in the name"),
        ("csv", "--folds 3 -o {year}/{part}/", "{year}/fold0/: {year} stays in the name"),
        ("csv", "-k 5 -o o.tsv", "o.tsv: the name says tsv, but the records in it are csv"),
        ("tsv", "-k 5 -o o.csv.gz", "the name says csv, but the records in it are tsv"),
        ("csv", "--folds 3 -o {part}.tsv", "fold0.tsv: the name says tsv"),
        ("csv", "--split parquet=1 -o x.{part}", "x.parquet: the name says parquet, but"),
        ("orc", "-k 5 -o o.parquet --output-format csv", "the name says parquet, but"),
        ("csv", "-k 5 -o o.tsv --columns id", None),
        ("csv", "-k 5 -o o.parquet", None),
        ("csv", "-k 5 -o o.csv --format text", None),
        ("tsv", "--folds 3 -o {part}.tsv --output-format tsv", None),
        ("orc", "--folds 3 -o {part}.tsv", None),
    ],
)
def test_a_name_that_would_mislead_gets_one_note(format, words, note):
    source = write(f"a.{format}", encoded(ROWS[::4], format))  # These rows need no quotes.
    *notes, _ = job(source, *words.split()).err.splitlines()
    assert [note in line for line in notes] == ([True] if note else [])


@pytest.mark.parametrize(("format", "wanted"), [("csv", "tsv"), ("tsv", "csv")])
@pytest.mark.parametrize("words", ["-k 5", "-k 5 -o o/x", "-k 5 -o o/", "--folds 2 -o o/{part}"])
def test_a_delimiter_that_was_asked_for_is_never_silently_left_out(format, wanted, words):
    flags = [write("a.csv", encoded(ROWS, format)), *words.split(), "--output-format"]
    line = refusal(*flags, wanted)
    assert f"{format} records are copied as they are, not converted to {wanted}" in line
    assert contents("o") == {}
    job(*flags, format)


def test_the_guard_looks_at_each_path_a_few_times(monkeypatch):
    files = [str(write(f"in/{number}.csv", "")) for number in range(200)]
    to, stat, looks = Destination("o/{part}/", tuple(map(str, range(200)))), os.stat, []
    monkeypatch.setattr(os, "stat", lambda *a, **k: (looks.append(1), stat(*a, **k))[1])
    to.check(output.Guard(files, files), "csv", {})
    assert len(looks) < 200 * 50  # Looking at every pair would take 200 * 200.
