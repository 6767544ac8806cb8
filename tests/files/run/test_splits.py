"""Splits of files and tables: every row is in exactly one part, as it was, whatever runs it."""

import gzip
import json
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import Folds, Percent, split_files, split_frame
from tests.command import job, one_line, refusal, shell_job, write
from tests.files.tables.building import KINDS, LIVE, with_deletes
from tests.files.written import ROWS, TEXT, TYPED, contents, encoded, files_of, ids, inputs, read
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")
NAMES = ("test", "valid", "train")
SPLIT = ["--split", "test=10%,valid=5", "--rest", "train", "--seed", 1]
STABLE = ["--split", "test=10%,valid=20%", "--rest", "train", "--seed", 1, "--stable"]
SMALL = ["--split-size", 2500, "--workers", 1]
OUT = "out/{part}/"


def parts(pattern=OUT, names=NAMES):
    return {name: read(pattern.format(part=name)) for name in names}


def whole(found):
    return sorted((row for rows in found.values() for row in rows), key=lambda row: row["id"])


def sizes(found):
    return [len(rows) for rows in found.values()]


def part_of(found, column="id"):
    pairs = {(row[column], name) for name, rows in found.items() for row in rows}
    assert len(dict(pairs)) == len(pairs), "one lies in two parts"
    return dict(pairs)


@pytest.mark.parametrize("format", TEXT + TYPED)
def test_every_row_is_in_one_part_in_folders_and_in_files(format):
    inputs(format)
    outputs = (OUT, f"files/{{part}}.{format}", f"packed/{{part}}.{format}.gz/")
    for output in outputs:
        job("in", *SPLIT, *SMALL, "-o", output)
    found = parts()
    assert (whole(found), sizes(found)) == (ROWS, [60, 5, 535])
    assert parts(outputs[1]) == parts(outputs[2]) == found
    assert {file.suffix for file in files_of("out/train")} == {f".{format}"}
    assert len(files_of("out/train")) > 1
    assert ids("out/train") == sorted(ids("out/train"))


@pytest.mark.filterwarnings("ignore:.*a quoted field spans lines")
@pytest.mark.parametrize("format", TEXT + TYPED)
def test_ids_give_the_parts_of_a_frame_with_a_filter_chosen_columns_and_added_ones(format):
    keywords = {"seed": 4, "by": "label", "row_id": "id", "where": "cost > 1", "rounding": "random"}
    added = ["source_file", "source_row", "sample_weight"]
    counts = split_files(
        *(inputs(format), {"test": Percent(25)}, OUT),
        **{"columns": ["note", "id"], "add": added, "split_size": 2500, "workers": 1, **keywords},
    )
    assert counts.rows == {"test": 120, "rest": 360}
    frames = split_frame(pa.Table.from_pylist(ROWS[::-1]), {"test": Percent(25)}, **keywords)
    for name, rows in parts(names=counts.rows).items():
        assert [row["id"] for row in rows] == sorted(frames[name]["id"].to_pylist())
        for row in rows:
            assert [*row] == ["note", "id", *added]
            assert row["note"] == ROWS[row["id"]]["note"]
            place = Path(row["source_file"]).name[0], row["source_row"]
            assert place == ("ac"[row["id"] // 400], row["id"] % 400)
            assert float(row["sample_weight"]) == pytest.approx(480 / len(rows))


@pytest.mark.parametrize("flags", [SPLIT, [*STABLE, "--row-id", "id"]], ids=["exact", "stable"])
def test_text_stays_byte_for_byte(flags):
    cells = (b" 007 ", b'"a\r\n9,b\r\n"', b'"""q"""', b"1.50", b"", "é".encode(), b'5" pipe')
    header, records = b'id,"note"\r\n', [b"%d,%s\r\n" % (i, cells[i % 7]) for i in range(900)]
    write("a.csv", header + b"".join(records))
    job("a.csv", *flags, "--split-size", 700, "--workers", 1, "-o", OUT)
    assert [row["id"] for row in whole(parts())] == [*range(900)]
    for file in (file for name in NAMES for file in files_of(f"out/{name}")):
        assert file.read_bytes() == header + b"".join(records[i] for i in ids(file))


def test_lines_of_plain_text_that_lack_a_last_line_end_are_not_joined():
    write("in/a.txt", b"one\n\xff two\nthree"), write("in/b.txt", b"four\nfive")
    job("in", "--folds", 2, "-o", "out/{part}.txt")
    lines = b"".join(contents("out").values()).splitlines()
    assert sorted(lines) == sorted([b"one", b"\xff two", b"three", b"four", b"five"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_gives_its_live_rows(here, kind):
    (here / "table").mkdir()
    table = with_deletes(kind, here / "table")
    job(table, "--folds", 2, "--add", "source_row", "-o", OUT)
    found = whole(parts(names=["fold0", "fold1"]))
    rows = [0, 1, 2, 0, *range(6), 0, 1]
    assert found == [{"id": id, "source_row": rows[id]} for id in sorted(LIVE)]
    job(table, "-k", 99, "--add", "source_row", "-o", "sample/")
    assert whole({"": read("sample")}) == found


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_pipe_gives_what_the_file_would(format):
    data = encoded(ROWS, format)
    job(write(f"a.{format}", data), *SPLIT, "--row-id", "id", "-o", "file/{part}/")
    flags = [*SPLIT, "--row-id", "id", "--format", format, "-o", OUT]
    assert shell_job("-", *flags, input=gzip.compress(data)).code == 0
    assert parts() == parts("file/{part}/")


@pytest.mark.parametrize("format", ["csv", "jsonl", "parquet"])
def test_a_folders_value_groups_the_rows(format):
    for day, rows in enumerate([ROWS[:100], ROWS[100:]]):
        write(f"in/day={day}/a.{format}", encoded(rows, format))
    job("in", "--split", "test=10%", "--by", "day", "-o", OUT)
    assert Counter(id >= 100 for id in ids("out/test")) == {False: 10, True: 50}
    found = whole(parts(names=["test", "rest"]))
    assert [{name: row[name] for name in ROWS[0]} for row in found] == ROWS
    if format in TYPED:
        assert [int(row["day"]) for row in found] == [0] * 100 + [1] * 500


@pytest.mark.parametrize("flags", [[], ["--stable", "--row-id", "id"]], ids=["exact", "stable"])
def test_files_with_differing_schemas_are_all_written_with_one(flags):
    Path("in").mkdir()
    pq.write_table(pa.table({"id": pa.array(range(50), pa.int32())}), "in/a.parquet")
    pq.write_table(pa.table({"late": ["x"] * 50, "id": range(50, 100)}), "in/b.parquet")
    job("in", "--split", "test=50%", "--seed", 1, *flags, "-o", OUT)
    schemas = {
        pq.read_schema(file) for name in ("test", "rest") for file in files_of(f"out/{name}")
    }
    assert len(schemas) == 1
    expected = [{"id": i, "late": "x" if i >= 50 else None} for i in range(100)]
    assert whole(parts(names=["test", "rest"])) == expected


@pytest.mark.parametrize("format", ["csv", "jsonl", *TYPED])
def test_typed_rows_are_written_in_any_format(format):
    job(inputs("parquet"), *SPLIT, "--output-format", format, "-o", OUT)
    assert whole(parts()) == ROWS
    assert {file.suffix for file in files_of("out/test")} == {f".{format}"}


@pytest.mark.parametrize("format", ["csv", *TYPED])
@pytest.mark.parametrize("output", [OUT, "out/{part}.FORMAT"])
def test_an_empty_part_still_has_its_columns(format, output):
    output = output.replace("FORMAT", format)
    job(inputs(format), "--split", "none=0,all=100%", "-o", output)
    assert sizes(parts(output, ["none", "all", "rest"])) == [0, 600, 0]
    (file,) = files_of(output.format(part="none"))
    (header,) = job(file, "-k", 1, "--output-format", "csv").lines
    assert header.replace('"', "") == ",".join(ROWS[0])


@pytest.mark.parametrize(
    "design",
    [[], ["--by", "label"], ["--unit", "user"], ["--unit", "user", "--stable"]],
    ids=" ".join,
)
@pytest.mark.parametrize("given", ["no bytes", "csv", "parquet", "no match"])
def test_an_input_with_no_rows_gives_empty_parts(given, design):
    if given == "no match":
        flags = [inputs("parquet"), "--where", "id < 0"]
    else:
        flags = [
            write("a.csv", "") if given == "no bytes" else write(f"a.{given}", encoded([], given))
        ]
    line = job(*flags, "--folds", 2, "--seed", 1, *design, "-o", OUT).err
    assert "split 0 records" in line
    assert ("fold0 0 (0 units)" in line) == ("--unit" in design)
    assert sizes(parts(names=["fold0", "fold1"])) == [0, 0]


def test_folds_differ_by_at_most_one_in_each_group_and_in_all():
    counts = split_files(inputs("csv"), Folds(7), OUT, by="label")
    found = parts(names=[f"fold{n}" for n in range(7)])
    assert whole(found) == ROWS
    assert counts.rows == dict(zip(found, sizes(found), strict=True))
    assert {*sizes(found)} == {85, 86}
    for label, share in {"a": 14, "b": 28, "c": 42}.items():
        got = {sum(row["label"] == label for row in rows) for rows in found.values()}
        assert got == {share, share + 1}


def test_at_least_gives_every_group_its_floor():
    job(inputs("csv"), "--split", "test=10%", "--by", "label", "--at-least", 18, "-o", OUT)
    assert Counter(row["label"] for row in read("out/test")) == {"a": 18, "b": 18, "c": 24}
    assert whole(parts(names=["test", "rest"])) == ROWS


def test_the_closing_line_and_the_summary_give_each_parts_rows_units_and_groups():
    flags = ["--split", "test=10%,valid=1", "--rest", "train", "--by", "label", "--unit", "user"]
    line = job(inputs("csv"), *flags, "--seed", 1, "-o", OUT, "--summary", "s.json").err
    assert line.splitlines()[-1] == (
        "shardsample: split 600 records in 3 groups into test 60 (6 units, 3 groups), "
        "valid 10 (1 unit, 1 group), train 530 (53 units, 3 groups), seed 1"
    )
    found, summary = parts(), json.loads(Path("s.json").read_text())
    units = Counter(part_of(found, "user").values())
    for name, rows in found.items():
        labels, told = Counter(row["label"] for row in rows), summary["parts"][name]
        assert (told["rows"], told["units"], told["groups"]) == (
            len(rows),
            units[name],
            len(labels),
        )
        assert +Counter({g["key"]["label"]: g["parts"][name] for g in summary["groups"]}) == labels


def test_a_unit_in_two_groups_is_refused_even_if_one_worker_meets_both():
    write("in/0.csv", "user,label\n1,a\n")
    for number in range(1, 16):
        write(f"in/{number:x}.csv", f"user,label\n{number},b\n")
    flags = ["--folds", 2, "--by", "label", "--unit", "user", "--workers", 2, "-o", OUT]
    assert "is '1', in 'a' and 'b'" in one_line(shell_job("in", *flags))
    assert contents("out") == {}


def test_what_cannot_be_done_leaves_nothing():
    inputs("csv")
    assert "only 600 to split" in refusal("in", "--split", "a=601", "-o", OUT)
    assert "not converted" in refusal("in", *SPLIT, "-o", "out/{part}.jsonl")
    assert "nope" in refusal("in", *SPLIT, "--columns", "nope", "-o", OUT)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("format", "design"),
    [("csv", ["--by", "label"]), ("parquet", ["--unit", "user", "--add", "source_row"])],
)
def test_every_engine_and_any_workers_write_the_same_files(engine, format, design):
    flags = [inputs(format), *SPLIT, *design, "--split-size", 2500]
    line = job(*flags, "--workers", 1, "-o", "alone/{part}/").err
    many = ["--workers", 3] if engine == "local" else []
    assert job(*flags, *many, "-o", OUT, engine=engine).err == line
    assert contents("out") == contents("alone")


def test_all_four_passes_fit_on_every_engine(engine):
    write("a.csv", "id,same\n" + "".join(f"{i},x\n" for i in range(3000)))
    flags = ["--folds", 3, "--row-id", "same", "--seed", 1, "--split-size", 9000]
    assert "more than once" in job("a.csv", *flags, "-o", "out/{part}.csv", engine=engine).err
    assert [ids(f"out/fold{n}.csv") for n in range(3)] == [
        [*range(start, start + 1000)] for start in (0, 1000, 2000)
    ]


def test_more_passes_do_not_change_the_parts(monkeypatch):
    job(inputs("csv"), *SPLIT, *SMALL, "-o", "first/{part}/")
    shrink(monkeypatch, most_in_brackets=1)
    job("in", *SPLIT, *SMALL, "-o", OUT)
    assert contents("out") == contents("first")


@pytest.mark.deployment
def test_the_parts_are_those_of_sparks_split(spark):
    from shardsample.spark import split

    frame = spark.read.parquet(str(write("a.parquet", encoded(ROWS, "parquet")).absolute()))
    designs = [
        ({"test": Percent(11, at_least=15), "valid": 31}, {"by": "label", "row_id": "id"}),
        (Folds(2), {"by": "label", "unit": "user"}),
        ({"test": Percent(30)}, {"unit": "user", "stable": True}),
    ]
    for number, (given, keywords) in enumerate(designs):
        split_files(inputs("csv"), given, f"{number}/{OUT}", seed=9, **keywords)
        for name, part in split(frame, given, seed=9, **keywords).items():
            assert ids(f"{number}/out/{name}") == sorted(row.id for row in part.collect())


@pytest.mark.parametrize(("flag", "column"), [("--row-id", "id"), ("--unit", "user")])
def test_no_row_changes_its_stable_part_as_the_data_grows(flag, column):
    def moved(*flags):
        found = []
        for rows, format in ((ROWS[:45], "csv"), (ROWS[::-1], "parquet")):
            output = f"{len(flags)}{format}/{OUT}"
            job(inputs(format, rows, format), *flags, flag, column, "-o", output)
            found.append(part_of(parts(output), column))
        assert {*found[0].values()} == {*NAMES}
        return found[0].items() - found[1].items()

    assert not moved(*STABLE)
    assert moved(*STABLE[:-1])  # Exact sizes do move some.


def test_a_join_of_two_tables_sampled_by_one_unit_loses_nothing():
    write("users.csv", "user\n" + "".join(f"{user}\n" for user in range(200)))
    flags = ["-k", "30%", "--unit", "user", "--seed", 2, "--stable"]
    job("users.csv", *flags, "-o", "some_users.csv")
    job(inputs("parquet"), *flags, "-o", "events/")
    users = {row["user"] for row in read("some_users.csv")}
    assert read("events") == [row for row in ROWS if row["user"] in users] != []


@pytest.mark.parametrize("stable", [[], ["--stable"]], ids=["exact", "stable"])
@pytest.mark.parametrize("design", [["--row-id", "id"], ["--unit", "user"]], ids=["ids", "units"])
def test_a_sample_is_the_splits_first_part(design, stable):
    flags = [inputs("csv"), "--seed", 3, *design, *stable]
    job(*flags, "--split", "test=20%,valid=30%", "-o", OUT)
    job(*flags, "-k", "20%", "-o", "sample/"), job(*flags, "-k", "20%", "-o", "sample.csv")
    assert read("out/test") == read("sample") == read("sample.csv") != []


def test_a_stable_split_counts_its_units_while_they_are_few(monkeypatch):
    flags = [inputs("csv"), *STABLE, *SMALL, "--unit", "user", "--add", "source_row"]
    line = job(*flags, "-o", OUT).err
    for name, count in Counter(part_of(parts(), "user").values()).items():
        assert f"{name} {10 * count} ({count} units)" in line
    assert [row["source_row"] for row in whole(parts())] == [i % 400 for i in range(600)]
    shrink(monkeypatch, most_units_counted=59)
    assert "unit" not in job(*flags, "-o", "many/{part}/").err
    assert contents("many") == contents("out")
