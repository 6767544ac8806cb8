"""Text that workers write as Parquet, and the types that a user gives to text."""

import gzip
import io
import json
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import Percent, sample_files, split_files
from shardsample.files.formats.text.shape_tables import fixed
from tests.command import job, refusal, write
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")

PARQUET = ("--output-format", "parquet")
BY_CUTS = ("--folds", 2, "-o", "out/{part}/", *PARQUET)
BY_PLACES = ("-k", 1000, "-o", "out/", *PARQUET)
ROWS = [
    {
        "id": n,
        "zip": f"{n:05}",
        "price": n / 7 if n % 5 else None,
        "sold": n % 2 == 0,
        "day": date(2024, 1, 1 + n % 28),
        "at": datetime(2024, 1, 1, 9, n % 60, 0, 250_000),
        "note": 'two\n"lines"' if n > 250 else None,
    }
    for n in range(300)
]
SCHEMA = pa.Table.from_pylist(ROWS).schema


@pytest.fixture(autouse=True)
def short_start(monkeypatch):
    shrink(monkeypatch, start_bytes=600)


def as_csv(rows):
    cells = (
        '{id},{zip},{price},{sold},{day},{at},"{note}"\n'.format(
            **row | {"note": (row["note"] or "").replace('"', '""')}
        )
        for row in rows
    )
    return ",".join(SCHEMA.names) + "\n" + "".join(cells)


def shops():
    write("in/a.csv", as_csv(ROWS[:200]))
    write("in/b.csv.gz", gzip.compress(as_csv(ROWS[200:]).encode()))


def written(by="id"):
    """The rows of all the files, which must have one schema."""
    tables = [pq.ParquetFile(path).read() for path in Path("out").rglob("*.parquet")]
    return pa.concat_tables(tables).sort_by(by)


def column_of(cells, *flags, format="csv"):
    """Write a file whose 200 first values of `x` are the first cell, and give the flags for it."""
    cells = [cells[0]] * 199 + [*cells]
    line = "{},{}\n" if format == "csv" else '{{"id": {}, "x": {}}}\n'
    lines = "".join(line.format(*pair) for pair in enumerate(cells))
    return write(f"a.{format}", "id,x\n" * (format == "csv") + lines), *flags


@pytest.mark.parametrize(
    "engine", ["local", "beam", pytest.param("spark", marks=pytest.mark.deployment)], indirect=True
)
def test_every_row_is_in_one_part_and_every_file_has_one_schema(engine):
    shops()
    flags = ("--split", "test=10%,none=0", "--split-size", 4000, "--seed", 1, "--engine", engine)
    job("in", *flags, "-o", "out/{part}/", *PARQUET)
    assert written().schema == SCHEMA
    assert written().to_pylist() == ROWS
    assert [len(pq.read_table(f"out/{part}")) for part in ("test", "none", "rest")] == [30, 0, 270]
    assert duckdb.sql("select count(*), sum(id) from 'out/*/*.parquet'").fetchall() == [
        (300, 44850)
    ]
    job("in", *flags[:-2], "-o", "copied/{part}.csv")
    ids = duckdb.sql("select id from 'copied/test.csv'").fetchall()
    assert sorted(pq.read_table("out/test")["id"].to_pylist()) == sorted(n for (n,) in ids)


@pytest.mark.deployment
def test_spark_loads_a_folder(spark):
    shops()
    job("in", *BY_PLACES)
    rows = spark.read.parquet(str(Path("out").resolve())).orderBy("id").collect()
    assert [row.asDict() for row in rows] == ROWS


@pytest.mark.parametrize("way", [BY_CUTS, BY_PLACES])
@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_columns_are_chosen_added_and_taken_from_folders(way, format):
    for year in (2023, 2024):
        rows = [{"id": year * 10 + n, "zip": "01", "x": n} for n in range(3)]
        lines = ["id,zip,x", *(f"{r['id']},01,{r['x']}" for r in rows)]
        lines = lines if format == "csv" else map(json.dumps, rows)
        write(f"in/year={year}/a.{format}", "\n".join(lines))
    shape = ("--columns", "year,id", "--add", "source_row,source_file,sample_weight")
    job("in", *way, *shape, "--where", "x = 1", "--types", "YEAR=int16")
    assert written().schema.types == [pa.int16(), pa.int64(), pa.int64(), pa.string(), pa.float64()]
    assert [[*row.values()][:4] for row in written().to_pylist()] == [
        [year, year * 10 + 1, 1, f"{Path.cwd()}/in/year={year}/a.{format}"] for year in (2023, 2024)
    ]


def test_a_pipe_becomes_single_files(monkeypatch):
    with write("piped", as_csv(ROWS)).open() as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        job("-", "--format", "csv", "--folds", 2, "-o", "out/{part}.parquet")
    assert written().to_pylist() == ROWS


@pytest.mark.parametrize("format", ["orc", "avro"])
def test_the_other_typed_formats_can_be_written(format):
    shops()
    split_files("in", {"a": Percent(100)}, "out/{part}/", output_format=format)
    assert sample_files("out/a", 999).to_arrow().sort_by("id").to_pylist() == ROWS
    job("in", "-k", 999, "-o", f"all.{format}")
    assert sample_files(f"all.{format}", 999).to_arrow().to_pylist() == ROWS


def test_plain_lines_are_one_column():
    job(write("a.txt", "1\n\n007\n"), *BY_CUTS)
    assert written("text").to_pydict() == {"text": ["", "007", "1"]}


def test_a_file_of_no_rows_has_its_columns_and_each_has_a_name():
    job(write("a.csv", "id,,x,x\n"), *BY_CUTS, "--types", "id=int8")
    assert written().column_names == ["id", "2", "x", "x_4"]
    assert written().schema.types == [pa.int8(), *[pa.string()] * 3]


@pytest.mark.parametrize(
    ("format", "first", "later", "value"),
    [
        ("csv", "1", " 2", 2),
        ("csv", "1", "NA", None),
        ("csv", "1.5", "3", 3.0),
        ("csv", "1.5", "nan", None),
        ("csv", "1.5", "0.10000000000000001", 0.1),
        ("csv", "true", "FALSE", False),
        ("csv", "", "007", "007"),
        ("csv", "a", "NA", "NA"),
        ("csv", "2024-01-31 09:30:00.125", "2024-01-31T09:30:00", datetime(2024, 1, 31, 9, 30)),
        ("jsonl", "1.5", "3", 3.0),
        ("jsonl", "1.5", "0.30000000000000004", 0.30000000000000004),
        ("jsonl", "null", '"2024-01-31"', "2024-01-31"),
        ("jsonl", "[1, 2]", "[null]", [None]),
        ("jsonl", '[1, "a"]', "[true]", ["true"]),
        ("jsonl", '{"a": 1, "b": [{"c": "d"}]}', '{"b": [{}]}', {"a": None, "b": [{"c": None}]}),
    ],
)
@pytest.mark.parametrize("in_bulk", [True, False])
def test_a_later_value_that_fits_is_kept(format, first, later, value, in_bulk, monkeypatch):
    if not in_bulk:
        monkeypatch.setattr(fixed, "_json_in_bulk", lambda *_: None)
    job(*column_of([first, later], *BY_CUTS, format=format))
    assert written()["x"].to_pylist()[200:] == [value]


@pytest.mark.parametrize(
    ("format", "first", "later"),
    [
        *(("csv", "1", later) for later in ("007", "+7", "1.5", "1.000", "0x10", "9" * 20, "a")),
        *(("csv", "1.5", later) for later in ("01.5", "0.12345678901234567890", "1e999")),
        ("csv", "1.5", str(2**53 + 1)),
        ("csv", "true", "1"),
        ("csv", "2024-01-31", "2024-02-30"),
        ("csv", "2024-01-31", "2024-01-31 09:30:00"),
        ("csv", "2024-01-31 09:30:00", "2024-01-31 09:30:00.5"),
        ("csv", "2024-01-31 09:30:00", "2024-01-31 09:30:00Z"),
        ("csv", "2024-01-31 09:30:00.123456789", "9999-01-31 09:30:00"),
        *(("jsonl", "1", later) for later in ('"1"', "1.5", "true", "9" * 20, "[1]")),
        *(("jsonl", "1.5", later) for later in ("0.12345678901234567890", "1e999", "true")),
        ("jsonl", "1.5", str(2**53 + 1)),
        ("jsonl", "null", "5"),
        ("jsonl", '["a"]', '"ab"'),
        ("jsonl", '{"a": 1}', '{"a": 1, "b": 2}'),
    ],
)
def test_a_later_value_that_does_not_fit_stops_the_run(format, first, later):
    flags = column_of([first, later, first], *BY_CUTS, format=format)
    line = refusal(*flags)
    assert f"a.{format}, line {202 if format == 'csv' else 201}: " in line
    assert "in column 'x' does not fit" in line
    assert not [path for path in Path("out").rglob("*") if path.is_file()]
    job(*flags, *line.split()[-2:])  # The way out that it names.
    assert written()["x"][200].as_py() == (1.5 if later == "1.5" else later.strip('"'))


@pytest.mark.parametrize("way", [BY_CUTS, BY_PLACES, (*BY_PLACES, "--replace", "--seed", 1)])
def test_the_line_is_counted_through_splits_and_skipped_rows(way):
    flags = column_of(["1", "b", "2", *"aaaaa"], *way, "--split-size", 300)
    assert 'a.csv, line 204: "a"' in refusal(
        *flags, "--where", "id > 100 and id != 200 and id < 203"
    )


@pytest.mark.parametrize(
    ("name", "last", "problem"),
    [
        ("a.csv", "1,2,3", "line 202: this row's width is 3, not 2"),
        ("a.csv", "1", "line 202: this row's width is 1, not 2"),
        ("a.jsonl", '{"y": 1}', "line 201: the field 'y' was not at the start"),
        ("a.jsonl", "[1]", "line 201: this line is not a JSON object"),
        ("a.jsonl", "{} {}", "line 201: this line is not JSON"),
    ],
)
@pytest.mark.parametrize("start_bytes", [600, 1 << 20])
def test_a_record_of_another_shape_stops_the_run(name, last, problem, start_bytes, monkeypatch):
    shrink(monkeypatch, start_bytes=600 if "field 'y'" in problem else start_bytes)
    [path] = column_of(["1"], format=name[2:])
    write(path, f"{path.read_text()}{last}\n")
    assert problem in refusal(path, *BY_CUTS)


def test_usual_json_is_parsed_in_bulk(monkeypatch):
    monkeypatch.setattr(fixed, "_json_by_line", None)
    rows = [{"id": n, "x": n / 4, "day": "2024-01-31", "more": {"a": ["é"]}} for n in range(50)]
    job(write("a.jsonl", "\r\n".join(map(json.dumps, rows))), *BY_CUTS)
    assert written().to_pylist() == rows


def test_a_field_that_comes_late_can_be_given_a_column():
    write("a.jsonl", '{"id": 1}\n' * 200 + '{"id": 2, "y": 5}\n')
    assert "has 'y'; check it in --types" in job("a.jsonl", *BY_CUTS, "--types", "y=int8").err
    assert written()["y"].to_pylist() == [None] * 200 + [5]


@pytest.mark.parametrize(
    ("kind", "cell", "value"),
    [
        ("string", "12.50", "12.50"),
        ("large_string", "NA", "NA"),
        ("int8", "3.0", 3),
        ("uint64", str(2**64 - 1), 2**64 - 1),
        ("int32", "NA", None),
        ("double", "12,5", 12.5),
        ("double", "0.12345678901234567890", 0.12345678901234568),
        ("float32", "-inf", float("-inf")),
        ("decimal(9,2)", "1.200,50", Decimal("1200.50")),
        ("bool", "1", True),
        ("timestamp[ms,UTC]", "2024-01-31 09:00:00+02:00", datetime(2024, 1, 31, 7, tzinfo=UTC)),
    ],
)
def test_a_given_type_is_the_same_in_a_sample_and_a_folder(kind, cell, value):
    write("a.csv", f"id;x\n1;{cell}\n")
    table = sample_files("a.csv", 5, types={"x": kind}).to_arrow()
    assert table.to_pylist() == [{"id": 1, "x": value}]
    job("a.csv", *BY_PLACES, "--types", f"x={kind}")
    assert written() == table


@pytest.mark.parametrize(
    ("kind", "cell"),
    [("int8", "300"), ("int64", "007"), ("float32", "1e300"), ("decimal(9,2)", "1.0625")],
)
def test_a_given_type_loses_no_value(kind, cell):
    write("a.csv", f"id,x\n1,1\n2,{cell}\n")
    with pytest.raises(ValueError, match=f"starts with '2,{cell}': .* 'x' does not fit .*--types"):
        sample_files("a.csv", 5, types={"x": kind}).to_arrow()


def test_json_takes_given_types():
    write("a.jsonl", '{"day": "2024-01-31", "n": 7, "more": {"a": [1]}, "id": 1}\n')
    types = {"day": pa.date32(), "n": "float32", "more": "string"}
    table = sample_files("a.jsonl", 1, types=types).to_arrow()
    assert table.to_pylist() == [{"day": date(2024, 1, 31), "n": 7, "more": '{"a": [1]}', "id": 1}]
    assert table.schema.types == [pa.date32(), pa.float32(), pa.string(), pa.int64()]
    split_files("a.jsonl", {"a": 1}, "out/{part}.parquet", types=types)
    assert written() == table


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("a.csv -o o.parquet --types x=strnig", "cannot read text as 'strnig'"),
        ("a.csv -o o.parquet --types x=null", "cannot read text as 'null'"),
        ("a.csv -o o.parquet --types x=timestamp[s,Mars]", "cannot read text as"),
        ("a.csv -o o.parquet --types y=string", "--types: no column 'y'"),
        ("a.csv -o o.parquet/ --types x=string --columns id", "--types: no column 'x'"),
        ("a.jsonl -o o.parquet --types x.y=string", "--types: no column 'x.y'"),
        ("a.parquet -o o.parquet --types x=string", "Parquet has types of its own"),
        ("a.csv --types x=string", "this output is CSV"),
        ("a.csv -o o/ --types x=string", "this output is CSV"),
        ("a.csv -o o.parquet --types x=string --engine spark --spark-format csv", "no --types"),
    ],
)
def test_types_that_cannot_be_followed_are_refused(words, problem):
    write("a.csv", "id,x\n1,2\n")
    write("a.jsonl", '{"x": {"y": 1}}\n')
    pq.write_table(pa.table({"x": [1]}), "a.parquet")
    assert problem in refusal("-k", 1, *words.split())
    assert not [*Path().glob("o*")]


def test_the_library_refuses_types_that_it_cannot_follow():
    write("a.csv", "id,x\n1,2\n")
    with pytest.raises(ValueError, match="this output is CSV"):
        split_files("a.csv", {"a": 1}, "out/{part}/", types={"x": "string"})
    with pytest.raises(TypeError, match="types must map"):
        sample_files("a.csv", 1, types="x=string")


def test_types_are_repeated_by_a_summary_and_may_change_under_a_state():
    def x(*flags):
        return pq.read_table(io.BytesIO(job(*flags).out))["x"].to_pylist()

    write("job.toml", 'k = 5\noutput_format = "parquet"\n[types]\nx = "string"\n')
    flags = (write("a.csv", "id,x\n1,2\n"), "--config", "job.toml")
    assert (
        x(*flags, "--summary", "summary.json") == x("--config", "summary.json", *PARQUET) == ["2"]
    )
    assert x(*flags, "--state", "state") == ["2"]
    assert x(*flags, "--state", "state", "--types", "x=binary") == [b"2"]
    assert x("a.csv", "-k", 5, *PARQUET, "--state", "state") == [2]


@pytest.mark.parametrize("flags", [BY_PLACES, ("-k", 9, "-o", "out/a.parquet")], ids=str)
def test_a_number_of_json_that_is_given_as_text_keeps_its_spelling(flags):
    texts = ["1.10", "1.1", '{"v": [1.20, 1e2, 0.12345678901234567890], "é": "1.0", "n": null}']
    write("a.jsonl", "".join(f'{{"v": {text}}}\n' for text in texts))
    job("a.jsonl", *flags, "--types", "v=string")
    assert pq.read_table("out")["v"].to_pylist() == texts


def test_the_advice_on_types_can_be_followed():
    write("a.jsonl", '{"b": 1}\n' * 200 + '{"b": 1.5}\n')
    with pytest.raises(ValueError, match=r"line 201: .* as in --types b=double"):
        split_files("a.jsonl", {"test": 1}, "{part}.parquet", workers=1)
    split_files("a.jsonl", {"test": 0}, "{part}.parquet", types={"b": "double"}, workers=1)
    assert pq.read_table("rest.parquet")["b"].to_pylist() == [1] * 200 + [1.5]
    with pytest.raises(ValueError, match="cannot read text as 'string_view'"):
        sample_files("a.jsonl", 1, types={"b": "string_view"})
