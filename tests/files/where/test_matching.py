"""The edges of types and of text, which random conditions seldom reach."""

import datetime as dt
import math
import time
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from shardsample.files import InputError, where
from shardsample.files.errors import RecordError
from shardsample.files.where import operands

NAN, INF = math.nan, math.inf
UUID = uuid.UUID(int=12345)


def rows(text, a, b=None, untyped=(), **options):
    columns = {"a": a} if b is None else {"a": a, "b": b}
    columns = {name: pa.array(c) if isinstance(c, list) else c for name, c in columns.items()}
    return np.flatnonzero(where.parse(text).matches(columns, len(a), untyped, **options)).tolist()


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("a = 18446744073709551615", pa.array([2**64 - 2, 2**64 - 1], pa.uint64()), [1]),
        ("a > -1 and a < 1e30", pa.array([0, 2**64 - 1], pa.uint64()), [0, 1]),
        ("a in (300, -1, 44.5, 7)", pa.array([44, 7, 255], pa.uint8()), [1]),
        ("a + a > 200 and a * a > 0", pa.array([127, -128], pa.int8()), [0]),
        ("-a > 0", [-(2**63), 2**63 - 1], [0]),
        ("a * a * a - 1 < a * a * a", [2**62, None], [0]),
        ("a > 9007199254740992.5", [2**53, 2**53 + 1], [1]),
        ("a = '7'", [7, 8], [0]),
        ("a % 3 = -1 and a % -3 = -1", [-7, 2], [0]),
        ("a % 0 is null and a / 0 > 1e300", [1, -1], [0]),
        ("a / 2 = 0.5", [1, 0], [0]),
        ("a + 0.2 = 0.3", [Decimal("0.1"), Decimal("0.2")], [0]),
        ("a = 1200", pa.array([Decimal("12e2"), Decimal("12e3")], pa.decimal128(5, -2)), [0]),
        (f"a < -{10**70}", pa.array([-(10**70), -(10**70) - 1], pa.decimal256(76)), [1]),
        ("a > 1e308", [NAN, INF, 1.0, None], [0, 1]),
        ("a = a and a in ('nan', '0')", [NAN, -0.0, 1.0], [0, 1]),
        ("a = 0.1", pa.array([0.1, 0.2], pa.float32()), [0]),
        ("a > 1", pa.array(np.array([1, 2], np.float16)), [1]),
        ("a >= date '1970-01-01'", pa.array([-1, 0], pa.timestamp("ns", "Asia/Tokyo")), [1]),
        ("a < date '9999-12-31'", pa.array([2**63 - 1], pa.timestamp("ns")), [0]),
        ("a = '1970-01-01 01:00:00.000000001+01:00'", pa.array([0, 1], pa.timestamp("ns")), [1]),
        ("a < '1970-01-01 00:00:00.5'", pa.array([0, 1], pa.timestamp("s")), [0]),
        ("a = '2024-01-31'", pa.array([dt.date(2024, 1, 31), None], pa.date64()), [0]),
        ("a >= '09:30'", [dt.time(9, 29), dt.time(9, 30)], [1]),
        ("a = 'é' or a like 'x%'", ["é".encode(), b"\xff", b"x\xff"], [0, 2]),
        (f"a = '{UUID}'", pa.array([bytes(16), UUID.bytes], pa.binary(16)), [1]),
        ("a like 'a_b' and a not like '_'", ["a\nb", "a日b", "ab", "a.b\n"], [0, 1]),
        ("a like '%[a]+(%'", ["x[a]+(", "a"], [0]),
        ("a in ('é', 'b')", pa.array(["é", "a"], pa.large_string()), [0]),
        ("a like '%' or a = ''", ["", None], [0]),
        ("a is null", [[1], None, []], [1]),
        ("a = 1 or a like 'x' or a + 1 in (2) or a is null", pa.nulls(2), [0, 1]),
        ("a is null", pa.DictionaryArray.from_arrays([0, 1, None, 1], [None, "x"]), [0, 2]),
        ("a = 'c'", pa.DictionaryArray.from_arrays([2], ["a", "b", "c"]), [0]),
        ("a = 1", pa.chunked_array([], pa.int8()), []),
        ("a and 1 < 2 and 'x' < 'y'", pa.array([True] * 9 + [False, True])[9:], [1]),
    ],
)
def test_typed_values(text, column, expected):
    assert rows(text, column) == expected
    assert rows(text, column[:0]) == []
    assert rows(text, column[1:]) == [row - 1 for row in expected if row]


@pytest.mark.newest
def test_types_of_newer_arrows():
    views = pa.array(["x", "y", None, "x"], pa.string_view())
    assert rows("a = 'x'", views) == rows("a like 'x%'", views.dictionary_encode()) == [0, 3]
    assert rows("a > 1.5", pa.array([Decimal("1.5"), Decimal("1.6")], pa.decimal32(5, 1))) == [1]
    assert rows(f"a in ('{UUID}')", pa.array([UUID.bytes], pa.uuid())) == [0]


@pytest.mark.parametrize(
    ("text", "column", "said"),
    [
        ("a > 1", ["1"], r"column 'a' \(string\) with 1; text goes in 'single quotes'$"),
        ("a in (1, 2)", pa.array(["1"]).dictionary_encode(), r"column 'a' \(string\) with 1"),
        ("a = 'x'", [1], r"column 'a' \(int64\) with 'x', which is not a number"),
        ("a > 2024-01-31", [dt.date.min], r"column 'a' \(date32.*; write a date as DATE '"),
        ("a in ('2024-01-31', 'May')", [dt.date.min], "'May', which is not a date"),
        ("a like '1%'", [1], r"LIKE needs text, not column 'a' \(int64\)"),
        ("a + 1 = 2", ["1"], r"\+ needs numbers, not column 'a'"),
        ("a", [1], "with TRUE"),
        ("a = a", [[1]], r"column 'a' \(list"),
    ],
)
def test_a_column_of_the_wrong_type_is_named_even_with_no_rows(text, column, said):
    column = pa.array(column) if isinstance(column, list) else column
    for part in column, column[:0]:
        with pytest.raises(InputError, match=said):
            rows(text, part)


@pytest.mark.parametrize(
    ("text", "cells", "expected"),
    [
        ("a = 7", ["7", "007", " +7.0 ", "0.7E1", "7.", "+7", "70"], [0, 1, 2, 3, 4, 5]),
        ("a * 2 = 14", ["7", "007", " +7.0 ", "0.7E1", "7.", "+7", "-.7"], [0, 1, 2, 3, 4, 5]),
        ("a = '7'", ["7", "007"], [0]),
        ("not a = 1", ["2", "", " ", "NA", "n/a", "NULL", "NaN", "\\N", None], [0]),
        ("a is null", ["NA", "", None], [2]),
        ("a is null or a > 1", ["NA", "", None, "1"], [0, 1, 2]),
        ("a = 'NA'", ["NA", None], [0]),
        ("a > 9007199254740992", ["9007199254740992", "9007199254740993"], [1]),
        ("a in (0.1, 5)", ["0.1", "0.10000000000000000001", "5.0"], [0, 2]),
        ("a > 0", ["1e-400", "0", "-0.0"], [0]),
        ("a < 0.1000000000000000001", ["0.1", "0.2"], [0]),
        ("a > 1e300", ["inf", "-Infinity", "1e999", "1e99999999999999999999"], [0, 2, 3]),
        ("a % 10 = 3", [f"{10**50 + 3}", "13", "1e40"], [0, 1]),
        ("a + 0.2 = 0.3", ["0.1", "0.10000001"], [0]),
        ("a", ["true", "T", "yes", "1", "False", "0", "NA"], [0, 1, 2, 3]),
        (
            "a = date '2024-01-01'",
            ["2024-01-01", "2024-1-1", "2024-01-01T02:00+02", "2024-01-01 00:00:00 UTC", "NA"],
            [0, 1, 2, 3],
        ),
        ("a > date '2024-01-01'", ["2024-01-01 00:00:00.000000001", "9999-12-31"], [0, 1]),
    ],
)
def test_a_cell_is_read_alone_as_it_is_among_others(text, cells, expected):
    assert rows(text, cells, untyped="a") == expected
    assert [n for n, cell in enumerate(cells) if rows(text, [cell], untyped="a")] == expected
    assert rows(text, pa.array(["x", *cells])[1:], untyped="a") == expected
    assert rows(text, pa.array([], pa.string()), untyped="a") == []


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *(
            ("a > 1", cell)
            for cell in [
                "x",
                "0x10",
                "1,500",
                "1,50,0",
                "1.2.3",
                "1_0",
                "1 0",
                "--1",
                "1e",
                "nan(1)",
                "٣",
            ]
        ),
        *(("a + 1 > 1", cell) for cell in ["0x10", "inf", "1e999"]),
        *(
            ("a > date '2024-01-01'", cell)
            for cell in ["2023-02-29", "0000-01-01", "01/02/2024", "20240101", "2024-01-01 24:00"]
        ),
        ("a", "2"),
    ],
)
def test_the_first_cell_that_does_not_convert_is_named(text, cell):
    cells = pa.array([None, "NA", cell, cell, "NA", cell])
    chunked = pa.chunked_array([cells[:2].dictionary_encode(), cells[2:].dictionary_encode()])
    for column, index in (cells, 2), (cells.dictionary_encode(), 2), (chunked, 2), (cells[3:4], 0):
        with pytest.raises(RecordError) as caught:
            rows(f"false and {text}", column, untyped="a")
        assert caught.value.index == index
        assert caught.value.problem.startswith(f"{cell!r} in column 'a' is not ")


def test_a_bad_entry_of_a_dictionary_matters_only_where_it_is_used():
    assert rows("a = 1", pa.DictionaryArray.from_arrays([1, 1], ["x", "1"]), untyped="a") == [0, 1]


def test_bytes_that_are_not_utf8_are_text_and_no_number():
    assert rows("a like 'x%' or a = 'y'", [b"x\xff", b"\xff", b"y"], untyped="a") == [0, 2]
    for text in "a > 1", "a > date '2024-01-01'", "a":
        with pytest.raises(RecordError):
            rows(text, [b"\xff"], untyped="a")


def test_decimal_commas():
    cells = ["1,5", "1.5", "15", "1,500"]
    for text in "a = 1.5", "a * 2 = 3":
        assert rows(text, cells, untyped="a", decimal_comma="a") == [0, 1, 3]
    with pytest.raises(RecordError):
        rows("a = 1.5", ["1.500"], untyped="a", decimal_comma="a")


@pytest.mark.parametrize(
    "text",
    ["a = 1", "a = '1'", "a like '%5'", "a is null", "a * 10 = 1", "a > 0.1", "a in (0.1, 0)"],
)
def test_json_values_mean_what_their_text_does(text):
    for typed, cells in [
        ([1, 0, None, 2**63 - 1], ["1", "0", None, str(2**63 - 1)]),
        ([1.0, -0.0, 0.1, 2.5, None, NAN, 1e-7], ["1", "0", "0.1", "2.5", None, "NaN", "1e-07"]),
    ]:
        assert rows(text, typed, untyped="a") == rows(text, cells, untyped="a")


def test_two_untyped_columns_compare_as_numbers_where_both_are():
    a = ["9", "1.0", "b", "9", "NA", "NA", None, "9007199254740992", "2024-01-09"]
    b = ["10", "1", "a", "10x", "1", "US", "x", "9007199254740993", "2024-01-10"]
    assert rows("a < b", a, b, "ab") == [0, 5, 7, 8]
    assert rows("a = b", a, b, "ab") == [1]
    assert rows("(a = b) is null", a, b, "ab") == [4, 6]


def test_an_untyped_column_takes_the_type_of_a_typed_one():
    assert rows("a = b", ["01", "2"], [1, 1], "a") == [0]
    assert rows("a = b", ["01", "1"], ["1", "1"], "a") == [1]
    assert rows("a < b", ["2024-1-9", "NA"], [dt.date(2024, 1, 10)] * 2, "a") == [0]


@pytest.mark.parametrize(
    "cell",
    [
        *("2024/01/31", "2024.1.31", "31.01.2024", "31. 1. 2024", "31/1/2024", "1/31/2024"),
        *("31 Jan 2024", "31-JAN-2024", "January 31, 2024", "31.01.2024 1:00+01:00"),
    ],
)
def test_a_date_that_can_be_only_one_day_is_read(cell):
    cells = [cell, "2024-01-30", "NA", "2/2/2024", "2024/02/01", "1 Feb 2024"]
    assert rows("a = date '2024-01-31'", cells, untyped="a") == [0]
    assert rows("a = date '2024-02-01'", cells, untyped="a") == [4, 5]


@pytest.mark.parametrize("cell", ["1/2/2024", "01.02.2024", "31/01/24", "2024/31/01", "31/2/2024"])
def test_any_other_date_names_the_flag(cell):
    with pytest.raises(RecordError) as caught:
        rows("a > date '2024-01-01'", [cell], untyped="a")
    assert "--date-format" in caught.value.problem


def test_the_longest_pattern_works():
    assert rows(f"a like '{'_' * 10_000}'", ["é" * 10_000, "é"]) == [0]


def test_a_long_run_of_digits_is_refused_in_linear_time():
    start = time.process_time()
    with pytest.raises(InputError, match="not a number"):
        rows(f"a = '{'9' * 60_000}z'", [1])
    assert time.process_time() - start < 5


def test_a_list_is_prepared_once_for_each_type(monkeypatch):
    made, convert = [], operands.of_literals
    monkeypatch.setattr(operands, "of_literals", lambda given: made.append(1) or convert(given))
    condition = where.parse("a in ('1', '02')")
    for column, expected in [([2, 3], [True, False]), (["2", "1"], [False, True])] * 3:
        assert condition.matches({"a": pa.array(column)}, 2).tolist() == expected
    assert len(made) == 2
