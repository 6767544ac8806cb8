"""A sample of text records as an Arrow table, and as dicts."""

import csv
import datetime as dt
import io
import json
import math
import random
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.design.design import Design
from shardsample.files import InputError, Plan, Reading, Request, run_locally
from tests.command import job, refusal, write

pytestmark = pytest.mark.usefixtures("here")


def selected(path, k=1000, **reading):
    plan = Plan([str(path)], Request(Design.of(k, seed=1), reading=Reading(**reading)))
    return run_locally(plan, 1).selection


def sampled(path, k=1000, **reading):
    selection = selected(path, k, **reading)
    items = selection.items()
    table = selection.layout.table(items)
    table.validate(full=True)
    return table, selection.layout.dicts(items)


NOON = dt.datetime(2026, 1, 2, 12)


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["7", "", "-3", "7"], pa.int64(), [7, None, -3, 7]),
        (["1.5", "2", "1e-05", "0.00002"], pa.float64(), [1.5, 2, 1e-5, 2e-5]),
        (["1.0", "12345678901.5"], pa.float64(), [1, 12345678901.5]),
        (["12.50", "7.25", "12.5", "5.0", "5"], pa.float64(), [12.5, 7.25, 12.5, 5, 5]),
        (["1E3", ".5", "+0.5", " 2. ", "-Inf"], pa.float64(), [1000, 0.5, 0.5, 2, -math.inf]),
        (["0.10000000000000001", "1.250"], pa.float64(), [0.1, 1.25]),
        (["NA", "3", " 4", "n/a", "NULL", "3"], pa.int64(), [None, 3, 4, None, None, 3]),
        ([str(2**63 - 1), "\\N", "0"], pa.int64(), [2**63 - 1, None, 0]),
        (["NaN", "0.50"], pa.float64(), [None, 0.5]),
        (["NA", "TRUE"], pa.bool_(), [None, True]),
        (["NaT", "2026-01-02"], pa.date32(), [None, NOON.date()]),
        (["true", "", "false"], pa.bool_(), [True, None, False]),
        (["TRUE"], pa.bool_(), [True]),
        (["2026-01-02"], pa.date32(), [NOON.date()]),
        (["2026-01-02 12:00:00"], pa.timestamp("s"), [NOON]),
        (["2026-01-02T12:00:00.000Z"], pa.timestamp("ms", "UTC"), [NOON.replace(tzinfo=dt.UTC)]),
    ],
)
def test_csv_columns_get_their_types(cells, kind, values):
    table, _ = sampled(write("a.csv", "v,w\n" + "".join(f"{cell},x\n" for cell in cells)))
    assert (table["v"].type, table["v"].to_pylist()) == (kind, values)


@pytest.mark.parametrize(
    "cells",
    [
        *(["5", cell] for cell in ("007", "-01", "00.5", "+4930123", "0x10", "1_0", "1e400")),
        *(["5", cell] for cell in ("1" + "0" * 19, "12345678901234567890", str(2**63), "true")),
        ["0.5", "1" + "0" * 19],
        ["007", "NA"],
        ["NA", "ZA"],
        ["NA", "null"],
        ["0.5", str(2**53 + 1)],
        ["0.1234567890123456789"],
        ["true", "True"],
        ["2026-01-02", "2026-02-30"],
        ["2026-01-02", "2026-01-02 12:00:00"],
        ["2026-01-02T12:00:00+01:00"],
        ["2026-01-02T12:00:00Z", "2026-01-02T12:00:00"],
        ["Z"],
        [""],
    ],
)
def test_a_csv_column_that_a_type_would_change_stays_text(cells):
    table, _ = sampled(write("a.csv", "v,w\n" + "".join(f"{cell},x\n" for cell in cells)))
    assert (table["v"].type, table["v"].to_pylist()) == (pa.string(), [c or None for c in cells])


@pytest.mark.parametrize(
    ("cells", "values"),
    [(["1.250", "7"], None), (["1.234"], None), (["1.250", "12.50"], [1.25, 12.5])],
)
def test_among_semicolons_a_point_that_could_mark_thousands_stays_text(cells, values):
    table, _ = sampled(write("a.csv", "v;w\n" + "".join(f"{cell};x\n" for cell in cells)))
    assert table["v"].to_pylist() == (values or cells)


def test_prices_and_missing_counts_are_numbers_in_parquet():
    job(write("a.csv", "price,qty\n12.50,3\n7.25,NA\n"), "-k", 2, "-o", "s.parquet")
    assert pq.read_table("s.parquet").to_pydict() == {"price": [12.5, 7.25], "qty": [3, None]}


def test_row_names_are_copied_but_never_put_under_the_wrong_names():
    lines = ['"cost";"valid"', '"r1";"41";"yes"', '"r2";"42";"no"']
    problem = "a.csv: the rows are wider than the header (3 fields, not 2)"
    assert job(write("a.csv", "\n".join(lines)), "-k", 2).lines == lines
    assert problem in refusal("a.csv", "-k", 2, "-o", "s.parquet")
    assert not Path("s.parquet").exists()
    assert problem in refusal("a.csv", "-k", 2, "--estimate", "valid", "-o", "s.csv")
    selection = selected("a.csv")
    for convert in (selection.layout.table, selection.layout.dicts):
        with pytest.raises(InputError, match=re.escape(problem)):
            convert(selection.items())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_csv_is_read_as_the_csv_module_reads_it(encoding):
    text = 'né;b;c\r\nZürich;"x;\r\n""y""";\r\nshort\r\n' + "a;b;c\r\n" * 9 + "1;2;3;é;5\r\nx;y;z"
    table, dicts = sampled(write("a.csv", text.encode(encoding)))
    assert dicts == list(csv.DictReader(io.StringIO(text, newline=""), delimiter=";"))
    assert table.column_names == ["né", "b", "c", "4", "5"]
    rows = [list(row.values()) for row in table.to_pylist()]
    assert rows[:2] == [["Zürich", 'x;\r\n"y"', None, None, None], ["short", *[None] * 4]]
    assert rows[-2:] == [["1", "2", "3", "é", 5], ["x", "y", "z", None, None]]


def with_backslashes(special, cell):
    return re.sub(f"([{special}\\\\])", r"\\\1", cell)


DIALECTS = {
    "standard": ({"escape": '"'}, lambda cell: '"' + cell.replace('"', '""') + '"'),
    "spaced": ({"escape": '"'}, lambda cell: '  "' + cell.replace('"', '""') + '"'),
    "escaped": ({"escape": "\\"}, lambda cell: '"' + with_backslashes('"', cell) + '"'),
    "unquoted": ({"escape": "\\", "quotes": False}, lambda cell: with_backslashes(",\n", cell)),
}


@pytest.mark.parametrize("last", [[], [["short"]], [["a", "b", "long,er"]]])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_cells_in_bulk_and_row_by_row(dialect, last):
    """A ragged last row makes Arrow refuse them all."""
    (reading, spell), rng = DIALECTS[dialect], random.Random(1)
    cells = ["".join(rng.choices('aé ,"\\\n', k=rng.randrange(5))) + "z" for _ in range(200)]
    cells = [cell + rng.choice(["", "\\", '"']) for cell in cells]
    rows = [["a", "b,c"]] * 40 + [cells[i : i + 2] for i in range(0, 200, 2)] + last
    write("a.csv", "".join(",".join(map(spell, row)) + "\n" for row in [["x", "y"], *rows]))
    table, dicts = sampled("a.csv", **reading)
    expected = [(row[0], row[1] if row[1:] else None) for row in rows]
    assert [(row["x"], row["y"]) for row in table.to_pylist()] == expected
    assert [(row["x"], row["y"]) for row in dicts] == expected


def test_folder_columns_are_text_under_their_own_names():
    write("t/day=1/a.csv", "a,b\n" + "1,x\n" * 9 + '2\n3,"y,z",more,"a,b"\n')
    table, dicts = sampled("t")
    assert table["day"].to_pylist() == ["1"] * 11
    assert dicts[-2:] == [
        {"a": "2", "b": "", "day": "1"},
        {"a": "3", "b": "y,z", "day": "1", None: ["more", "a,b"]},
    ]
    assert job("t", "-k", 20).lines[-2:] == ["2,,1", '3,"y,z",1,more,"a,b"']
    write("j/day=1/a.jsonl", '{"a": 1}\n{"a": 2, "day": "own"}\n')
    assert sampled("j")[0].to_pydict() == {"a": [1, 2], "day": ["1", "own"]}


def test_an_empty_sample_has_its_columns():
    write("t/day=1/a.csv", "a,b\n1,2\n")
    table, dicts = sampled("t", k=0)
    assert (table.column_names, table.num_rows, dicts) == (["a", "b", "day"], 0, [])
    assert sampled(write("b.csv", "a,b\n"))[0].column_names == ["a", "b"]
    assert sampled(write("a.txt", "a\n"), k=0)[0].column_names == ["text"]
    assert sampled(write("a.jsonl", '{"a": 1}\n'), k=0)[0].num_rows == 0


def test_plain_lines_and_rows_without_a_header():
    table, dicts = sampled(write("a.txt", "007\r\n\n7"))
    assert table.to_pylist() == dicts == [{"text": "007"}, {"text": ""}, {"text": "7"}]
    table, dicts = sampled(write("a.csv", "1,a\n"), header=False)
    assert (table.to_pylist(), dicts) == ([{"1": 1, "2": "a"}], [{"1": "1", "2": "a"}])


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([1, None], pa.int64(), None),
        ([1, 0.5], pa.float64(), None),
        ([True, None], pa.bool_(), None),
        (["007", "2026-01-02", ""], pa.string(), None),
        ([[1], None, [], [None, 2]], pa.list_(pa.int64()), None),
        ([{"a": [1]}, None], pa.struct({"a": pa.list_(pa.int64())}), None),
        ([None], pa.string(), None),
        ([1, "é", True, {"a": "é"}], pa.string(), ["1", "é", "true", '{"a": "é"}']),
        ([1, True], pa.string(), ["1", "true"]),
        ([1, 10**19], pa.string(), ["1", "1" + "0" * 19]),
        ([0.5, 2**53 + 1], pa.string(), ["0.5", str(2**53 + 1)]),
        ([{"a": 1}, {"a": "x"}], pa.struct({"a": pa.string()}), [{"a": "1"}, {"a": "x"}]),
        ([{}, None], pa.string(), ["{}", None]),
        (["\ud800"], pa.string(), ["\\ud800"]),
    ],
)
def test_json_fields_get_the_types_that_keep_them(values, kind, expected):
    records = [{"v": value} for value in values]
    table, dicts = sampled(write("a.jsonl", "".join(json.dumps(r) + "\n" for r in records)))
    assert dicts == records
    assert (table["v"].type, table["v"].to_pylist()) == (kind, expected or values)


@pytest.mark.parametrize(
    ("number", "expected"),
    [
        ("1.500000000000000000", [1.5, 0.5]),
        ("0.10000000000000001", [0.1, 0.5]),
        ("1E3", [1000.0, 0.5]),
        ("1234567.123456789012345678", None),
        ("9007199254740993.0", None),
        ("1e400", None),
        ("1e-99999999999999999999", None),
    ],
)
def test_a_json_number_that_no_float_holds_stays_text(number, expected):
    table, _ = sampled(write("a.jsonl", f'{{"v": {number}}}\n{{"v": 0.5}}\n'))
    assert table["v"].to_pylist() == (expected or [number, "0.5"])


def test_json_lines_of_every_shape():
    table, dicts = sampled(write("a.jsonl", '{"a": 1}\nnull\n{"b": "x"}\n'))
    assert table.to_pydict() == {"a": [1, None, None], "b": [None, None, "x"]}
    assert dicts == [{"a": 1}, None, {"b": "x"}]
    assert sampled(write("a.jsonl", "1\n2\n"))[0].to_pydict() == {"value": [1, 2]}
    assert sampled(write("a.jsonl", "{}\n{}\n"))[0].num_rows == 2
    deep = '{"a": ' * 200 + "1" + "}" * 200
    assert sampled(write("a.jsonl", deep + "\n"))[0].num_rows == 1
    keyed = "".join(json.dumps({"m": {f"u{i}": 1, f"v{i}": 1}}) + "\n" for i in range(600))
    assert sampled(write("a.jsonl", keyed))[0]["m"][0].as_py() == '{"u0": 1, "v0": 1}'
    with pytest.raises(InputError, match="starts with 'oops' is not JSON"):
        sampled(write("a.jsonl", '{"a": 1}\n' * 99 + "oops\n"))
