"""With Spark's own readers, every design gives the rows, line and summary of our own readers."""

import json
import os
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from shardsample.files import storage
from shardsample.files.commit import claims
from shardsample.spark import dataframe
from shardsample_jobs.spark_readers import staging
from tests.command import job, refusal, write
from tests.files.where.test_on_spark import settings

slow = pytest.mark.deployment
SPARK = ["--engine", "spark", "--spark-format", "parquet"]
TABLE = pa.table(
    {
        "id": range(600),
        "user": [n // 4 for n in range(600)],
        "g": [f"g{min(n // 8, 9)}" for n in range(600)],
        "tokens": [n % 7 for n in range(600)],
        "paid": [None if n % 50 == 0 else n * 1.5 for n in range(600)],
    }
)
SPLIT = ["in", *SPARK, "--seed", 3, "--row-id", "id", "--stable", "--split", "test=10%"]


@pytest.fixture
def data(here, spark):
    os.mkdir("in")
    for start in (0, 300):
        pq.write_table(TABLE.slice(start, 300), f"in/a b+{start}.parquet")
    return here / "in"


def written(folder):
    """The rows of each part, whether it is a file or a folder."""
    found = {path.name: pq.read_table(path).to_pylist() for path in Path(folder).iterdir()}
    return {name: sorted(rows, key=lambda row: row["id"]) for name, rows in found.items()}


def fill_the_disk(*_):
    raise OSError("the disk is full")


def rounded(value):
    return json.loads(json.dumps(value), parse_float=lambda text: f"{float(text):.9g}")


@pytest.mark.parametrize(
    ("flags", "output"),
    [
        (
            "--split test=20%,valid=30 --rest train --by g --unit user --rounding random "
            "--where tokens>0 --columns paid,ID --add source_file,sample_weight,source_row",
            "{part}/",
        ),
        ("-k 90 --cost tokens --by g --row-id id --estimate paid --add sample_weight", "s.parquet"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("--folds 3 --by g --row-id id --add sample_weight", "{part}.parquet"),
                ("--split a=30% --at-least 2 --by g --row-id id --add sample_weight", "{part}/"),
                ("--split a=30%,none=0% --stable --unit user --add sample_weight", "{part}/"),
                ("-k 30% --stable --row-id id --add sample_weight", "s/"),
                ("-k 20% --by g --unit user --rounding random --estimate paid", "s.parquet"),
                ("-k 40 --unit user --estimate paid,tokens --require-k", "s.parquet"),
                ("-k 5 --cost tokens --by g --row-id id --estimate paid", "s.parquet"),
                ("-k 50 --weight tokens --row-id id --estimate paid", "s.parquet"),
                ("-k 9 --by g --allocate proportional --row-id id --estimate paid", "s.parquet"),
            ]
        ),
    ],
)
def test_both_readers_agree(data, flags, output):
    def run(name, *more):
        words = [data, *flags.split(), "--seed", 3, "-o", f"{name}/{output}", *more]
        lines = job(*words, "--summary", f"{name}.json").err.splitlines()
        summary = json.loads(Path(f"{name}.json").read_text())
        files = [(entry["path"], entry["size"]) for entry in summary.pop("inputs")]
        return (
            sorted(lines),
            lines[-1],
            rounded(summary | {"options": files}),
            rounded(written(name)),
        )

    for theirs, ours in zip(run("spark", *SPARK), run("local"), strict=True):
        assert theirs == ours
    for folder in Path("spark").glob("*/") if output.endswith("/") else ():
        assert [path.name for path in folder.glob("_*")] == ["_SUCCESS"]


@slow
def test_without_a_summary_the_closing_line_needs_no_keys(data):
    flags = [data, "--split", "a=5%,b=1", "--by", "g", "--unit", "user", "--seed", 3]
    assert job(*flags, *SPARK, "-o", "s/{part}/").err == job(*flags, "-o", "l/{part}/").err


@slow
def test_listed_sizes_get_the_notes_of_our_own_readers(here, spark):
    write("a.csv", "id,g\n1,a\n2,\n3,b\n4,a\n")
    write("k.toml", '[k]\na = 1\n"" = 1\nmistyped = 1\n')
    flags = ["a.csv", "--config", "k.toml", "--by", "g", "--row-id", "id", "--seed", 1]
    ours, theirs = job(*flags), job(*flags, "--spark-format", "csv", engine="spark")
    assert "the sizes list 'mistyped'" in ours.err
    assert theirs.err == ours.err


@slow
def test_cells_of_text(here, spark):
    pyarrow.csv.write_csv(TABLE, "a.csv")
    flags = ["a.csv", "-k", 60, "--seed", 1, "--row-id", "id", "--cost", "tokens"]
    flags += ["--where", "paid > 99.5", "--columns", "id,tokens", "--estimate", "tokens"]
    ours, theirs = job(*flags), job(*flags, "--spark-format", "csv", engine="spark")
    assert (sorted(theirs.lines[1:]), theirs.err) == (sorted(ours.lines[1:]), ours.err)
    csv = ["a.csv", "--engine", "spark", "--spark-format", "csv", "-k", 5]
    assert refusal(*csv, "--where", "g > 1").startswith("shardsample: a.csv: where: 'g")
    assert "in column 'g' is not a number" in refusal(*csv, "--estimate", "g")
    assert "does not tell the source_row" in refusal(*csv, "--add", "source_row")


@slow
def test_a_failed_split_leaves_nothing_and_a_killed_one_can_be_run_again(data, monkeypatch):
    def fail_on_the_second(hadoop, source, target, rename=staging.Hadoop.rename):
        if "/rest/" in target:
            raise OSError("the disk is full")
        rename(hadoop, source, target)

    with monkeypatch.context() as patch:
        patch.setattr(staging.Hadoop, "rename", fail_on_the_second)
        assert "disk is full" in refusal(*SPLIT, "-o", "out/{part}/")
    assert os.listdir("out") == []

    def die_on_the_second(hadoop, files, publish=staging.Hadoop.publish):
        for path, data in files.items():
            if path.endswith("rest/_SUCCESS"):
                raise SystemExit
            publish(hadoop, {path: data})

    with monkeypatch.context() as patch:  # A killed process cleans nothing up.
        patch.setattr(staging.Hadoop, "publish", die_on_the_second)
        patch.setattr(claims.Claim, "give_up", lambda *_: None)
        patch.setattr(staging.Staging, "__exit__", lambda *_: None)
        with pytest.raises(SystemExit):
            job(*SPLIT, "--seed", 4, "-o", "out/{part}/")
    assert not Path("out/rest/_SUCCESS").exists()
    job(*SPLIT, "-o", "out/{part}/")
    assert sorted(row["id"] for rows in written("out").values() for row in rows) == [*range(600)]


@slow
def test_an_input_that_changes_once_its_cuts_are_found_is_an_error(here, spark, monkeypatch):
    def draw_and_change(*arguments, draw=dataframe.draw):
        parts = draw(*arguments)
        write("a.csv", "id\n" + "".join(f"{n}\n" for n in range(2000, 3000)))
        return parts

    write("a.csv", "id\n" + "".join(f"{n}\n" for n in range(1000, 2000)))
    monkeypatch.setattr(dataframe, "draw", draw_and_change)
    flags = ["--spark-format", "csv", "--seed", 1, "--row-id", "id", "--split", "test=50%"]
    assert "the input changed" in refusal("a.csv", *flags, "-o", "{part}.csv", engine="spark")
    assert os.listdir() == ["a.csv"]


def test_nothing_is_replaced_or_mixed(data):
    write("data/events/_SUCCESS", "")  # Spark wrote this, but not for us.
    job(*SPLIT, "-o", "data/{part}/")
    before = written("data")
    assert "never replaced" in refusal(*SPLIT, "-o", "data/{part}/")
    others = [*SPLIT[:-1], "a=10%", "--rest", "b"]
    assert "part of an earlier split" in refusal(*others, "-o", "data/{part}/")
    assert written("data") == before
    write("files/old.csv", "id\n")
    assert "files/old.csv: this could be a part" in refusal(*SPLIT, "-o", "files/{part}.csv")
    assert "part of the input" in refusal(*SPLIT, "-o", "in/{part}/")
    assert "among the rows" in refusal(*SPLIT, "-o", "o/{part}/", "--summary", "o/test/s.json")


@slow
def test_only_what_a_run_wrote_is_cleared_from_an_unfinished_folder(data):
    words = ["in", *SPARK, "-k", 5, "-o", "out/"]
    job(*words)
    os.rename("out/_SUCCESS", "out/_UNFINISHED")
    mine = ["out/.gitignore", "out/_mine/n.txt", "out/part-list.txt"]
    for path in [*mine, "out/part-00000-0123456789ab.parquet"]:
        write(path, "mine")
    before = sorted(Path("out").rglob("*"))
    assert "holds part-list.txt" in refusal(*words)
    assert sorted(Path("out").rglob("*")) == before

    os.remove(mine.pop())
    job(*words)
    assert pq.read_table("out").num_rows == 5
    assert sorted(path.name for path in Path("out").glob("_*")) == ["_SUCCESS", "_mine"]

    os.rename("out/_SUCCESS", "out/_UNFINISHED")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(claims.Claim, "finish", fill_the_disk)
        assert "disk is full" in refusal(*words)
    assert sorted(os.listdir("out")) == [".gitignore", "_mine"]
    assert [Path(path).read_text() for path in mine] == ["mine", "mine"]


@slow
def test_folders_that_sparks_writers_left_in_an_earlier_version(data):
    name = "part-00000-1b4e28ba-2fa1-11d2-883f-0016d3cca427-c000.snappy.parquet"
    for file in (name, f".{name}.crc", "_UNFINISHED", ".shardsample-01.tmp/part-0"):
        write(f"out/test/{file}", "")
    os.symlink(write("mine.txt", "keep").resolve(), "out/test/part-00000-0123456789ab.csv")
    write(f"out/old/{name}", ""), write("out/old/_SUCCESS", "shardsample\n")
    assert "part of an earlier split" in refusal(*SPLIT, "-o", "out/{part}")
    os.rename("out/old", "old")
    job(*SPLIT, "-o", "out/{part}")
    assert sum(map(len, written("out").values())) == 600
    assert not [*Path("out").rglob(".*")]
    assert Path("mine.txt").read_text() == "keep"


@slow
def test_a_finished_result_stands_though_its_marks_were_not_removed(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(claims.Claim, "_unmark", lambda _, folders: folders and fill_the_disk())
        refusal(*SPLIT, "-o", "out/{part}/")
    before = written("out")
    assert sum(map(len, before.values())) == 600
    assert "a finished result" in refusal(*SPLIT, "--seed", 4, "-o", "out/{part}/")
    assert written("out") == before


@slow
def test_no_part_is_replaced_if_the_summary_cannot_be_written(data, monkeypatch):
    paths = [write(name, "old") for name in ("v/test.csv", "v/rest.csv", "s.json")]
    monkeypatch.setattr(storage.Staged, "finish", fill_the_disk)
    assert "disk is full" in refusal(*SPLIT, "-o", "v/{part}.csv", "--summary", "s.json")
    assert [path.read_text() for path in paths] == ["old"] * 3


@slow
@pytest.mark.parametrize("format", ["parquet", "jsonl"])
def test_the_values_of_folders_are_text_in_any_time_zone(here, spark, format):
    for n, (version, hour) in enumerate([("1.1", "09"), ("1.10", "10"), ("2", "11")]):
        path = write(f"in/version={version}/at=2024-01-01 {hour}%3A00%3A00/a.{format}", "")
        if format == "parquet":
            pq.write_table(pa.table({"id": [n]}), path)
        else:
            path.write_text(f'{{"id": {n}}}\n')

    def ids(*flags, engine=None):
        shown = ["--output-format", "csv"] if format == "parquet" else []
        out = job("in", "-k", 9, *flags, *shown, engine=engine).out
        return sorted(int(n) for n in re.findall(rb'(?m)^(?:{"id": )?"?(\d)', out))

    for flags, expected in [
        (["--where", "version = '1.10'"], [1]),
        (["--where", "version = 1.1", "--weight", "version"], [0, 1]),
        (["--where", "at >= TIMESTAMP '2024-01-01 10:00:00'"], [1, 2]),
    ]:
        assert ids(*flags) == expected
        with settings(spark, "true"):
            assert ids(*flags, "--spark-format", format, engine="spark") == expected


@slow
def test_spellings_that_only_our_readers_take_are_refused_by_name(here, spark):
    write("a.csv", "a;b;n;day\n12,5;3,5;1.234;31.01.2024\n1 200,00;4;950;2024/01/31\n")
    words = ["a.csv", "--engine", "spark", "--spark-format", "csv", "--delimiter", ";", "-k", 5]
    for text in ("a > 10", "a < b"):
        assert re.search("'12,5'.* no decimal commas", refusal(*words, "--where", text))
    assert "bad weight" in refusal(*words, "--weight", "a")
    for flags in (["--where", "n > 1000"], ["--weight", "n"], ["--estimate", "n"]):
        assert "'1.234' in column 'n' may mark thousands" in refusal(*words, *flags)
    words += ["--where", "day = DATE '2024-01-31'"]
    assert re.search("'31.01.2024'.* no other spelling of a date", refusal(*words))
    assert "take no --date-format" in refusal(*words, "--date-format", "%d.%m.%Y")


@slow
def test_outputs_that_would_mislead(here, spark):
    write("a.csv", "id;n\n1;2\n")
    words = ["a.csv", "--engine", "spark", "--spark-format", "csv", "--delimiter", ";"]
    job(*words, "-k", 1, "--output-format", "tsv", "-o", "s/")
    assert [path.read_text() for path in Path("s").glob("part-*")] == ["id\tn\n1\t2\n"]
    assert "holds a finished result" in refusal(*words, "--split", "t=1", "-o", "s/{part}/")
    notes = job(*words, "--split", "_t=0,empty=1%", "-o", "{year}/{part}.tsv").err
    for note in ("'_t' will be skipped", "{year} stays", "name says tsv", "'empty' is empty"):
        assert notes.count(note) == 1, notes


@slow
def test_a_short_sample_a_repeated_summary_and_mistakes(data):
    words = ["in", *SPARK, "-k", 601]
    assert "600 of the 601 records" in refusal(*words, "--require-k", "-o", "s.parquet")
    assert os.listdir() == ["in"]
    job(*words, "-o", "s.parquet", "--summary", "s.json")
    assert "is not as" not in job("--config", "s.json").err
    pq.write_table(TABLE.slice(0, 5), "in/a b+0.parquet")
    assert "a b+0.parquet has changed" in job("--config", "s.json").err
    assert "no column 'x'" in refusal(*words, "--columns", "x")
    assert "no column 'x'" in refusal(*words, "--where", "x = 1")
    assert "not a number" in refusal(*words, "--estimate", "g")
    assert "give -o" in refusal(*words, "--output-format", "parquet")
    write("a.jsonl", '{"id": 1}\n')
    lines = ["a.jsonl", "--engine", "spark", "--spark-format", "jsonl", "-k", 1]
    assert "take no --columns" in refusal(*lines, "--columns", "id")
