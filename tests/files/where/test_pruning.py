"""Bounds that say less than they seem to, and Parquet's statistics of each type."""

import datetime as dt
import io
import math
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import where
from shardsample.files.formats.parquet import footer, statistics
from shardsample.files.where import Bounds


def verdicts(text, bounds, n=1):
    """A letter for each entry: n for none of its rows, s for some, a for all."""
    may_match, all_match = where.parse(text).verdicts(bounds, n)
    return "".join(np.where(all_match, "a", np.where(may_match, "s", "n")))


def between(low, high, nulls=0, **flags):
    counts = pa.array([nulls], pa.int64()), pa.array([10])
    return {"a": Bounds(pa.array([low]), pa.array([high]), *counts, **flags)}


@pytest.mark.parametrize(
    ("text", "bounds", "expected"),
    [
        ("a >= 1", between(1, 5), "a"),
        ("a >= 1", between(1, 5, nulls=1), "s"),
        ("a >= 1", between(1, 5, nulls=None), "s"),
        ("a >= 1 or a is null", between(None, None, nulls=10), "a"),
        ("a <> 1", between(None, None, nulls=10), "n"),
        ("a > 2 * 3", between(None, 5), "n"),
        ("a < 0", between(None, 5), "s"),
        ("a > 5 and b = 1", between(1, 5), "n"),
        ("a > 0 and b = 1", between(1, 5), "s"),
        ("a > 0 or b = 1", between(1, 5), "a"),
        ("a > 5 and a = 'x'", between(1, 5), "s"),
        ("a like '1%'", between(1, 5), "s"),
        ("a > 9", between(1.0, 5.0), "s"),
        ("a < 9", between(1.0, 5.0), "s"),
        ("a < 1", between(1.0, 5.0), "n"),
        ("a > 9", between(1.0, 5.0, nans=pa.array([0])), "n"),
        ("a < 1", between(1.0, math.nan), "s"),
        ("a = 'abc'", between("aa", "ab"), "n"),
        ("a = 'ab\U0010ffff!'", between("aa", "ab", truncated=True), "s"),
        ("a = 'ab'", between("ab", "ab", truncated=True), "s"),
        ("a >= 'ac'", between("aa", "ab", truncated=True), "n"),
        ("a like 'a%'", between("aa", "ab", truncated=True), "a"),
        ("a like 'abc%'", between("aa", "ab", truncated=True), "s"),
        ("a like 'b%' or a like 'A_'", between("aa", "ab"), "n"),
        ("a ilike 'A%'", between("aa", "ab"), "s"),
        ("a > 9", between("10", "9", untyped=True), "s"),
        (f"a in {tuple(range(6, 300))}", between(1, 5), "n"),
        (f"a in {tuple(map(str, range(5, 300)))}", between(1, 5), "s"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_one_file(text, bounds, expected):
    assert verdicts(text, bounds) == expected


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize(
    "three",
    [
        (1, 5, 9),
        (1.0, 5.0, 9.0),
        tuple(map(Decimal, "159")),
        ("a", "m", "z"),
        tuple(dt.date(2026, month, 1) for month in (1, 5, 9)),
    ],
    ids=lambda three: type(three[0]).__name__,
)
def test_bounds_that_cross_say_nothing(three, truncated):
    least, middle, greatest = three
    bounds = between(greatest, least, truncated=truncated)
    for sign in ("=", "<>", "<", "<=", ">", ">="):
        assert verdicts(f"a {sign} '{middle}'", bounds) == "s"


def test_a_cut_maximum_may_lie_below_the_minimum():
    assert verdicts("a = 'b'", between("abc", "ab", truncated=True)) == "n"


@pytest.mark.parametrize("length", [3, 200, 201, 1000])
@pytest.mark.parametrize(
    ("value", "spelled"),
    [
        (int, str),
        (lambda n: Decimal(n) / 4, str),
        (lambda n: f"id{n}", repr),
        (lambda n: dt.date(2020, 1, 1) + dt.timedelta(n), "date '{}'".format),
    ],
    ids=["integer", "decimal", "text", "date"],
)
def test_a_list_in_any_order_keeps_the_files_of_all_its_choices(value, spelled, length):
    """Each file has one value. The parser sorts a list by its spelling, where -1 is before -19."""
    values = sorted(map(value, range(-20, length - 18)))
    choices = values[1:-1]
    ones = pa.array([1] * len(values))
    bounds = {"a": Bounds(pa.array(values), pa.array(values), pa.array([0] * len(values)), ones)}
    for order in choices[::-1], choices[length // 2 :] + choices[: length // 2]:
        listed = ", ".join(map(spelled, order))
        assert re.fullmatch("n[sa]+n", verdicts(f"a in ({listed})", bounds, len(values)))
        assert re.fullmatch("a[sn]+a", verdicts(f"a not in ({listed})", bounds, len(values)))


def test_a_folder_value_that_cannot_be_judged_is_left_to_the_scan():
    values = pa.array(["01", "2", "x", None, "NA", "1"])
    known = np.array([True] * 5 + [False])
    bounds = {"a": Bounds.exactly(values, untyped=True, known=known)}
    assert verdicts("a = 1", bounds, 6) == "ansnns"
    assert verdicts("a = '01'", bounds, 6) == "annnns"
    assert verdicts("a = 1", {"a": Bounds.exactly(pa.array([], pa.int8()))}, 0) == ""


def test_a_partition_meets_another_column():
    both = {"b": Bounds.exactly(pa.array([0]))} | between(1, 5)
    assert [verdicts(text, both) for text in ("b < a", "a = b", "a + b = 1")] == ["a", "n", "s"]


def written(column, path=("a",), **options):
    """The bounds of a file with one row in each row group."""
    pq.write_table(pa.table({"a": column}), sink := io.BytesIO(), row_group_size=1, **options)
    file = footer.opened(sink.getvalue())
    return statistics.bounds(file.metadata, file.schema_arrow, {"a": path})


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("a > 5", pa.array([1, 2**32 - 1, None], pa.uint32()), "nan"),
        ("a > 5", pa.array([1, 2**64 - 1], pa.uint64()), "na"),
        ("a < 0", pa.array([1, -1], pa.int8()), "na"),
        ("a < -0.5", [Decimal("-0.50"), Decimal("-0.51")], "na"),
        ("a < 0", pa.array([10**60, -(10**60)], pa.decimal256(70)), "na"),
        ("a < 0.1", pa.array([0.1, 0.05, math.nan], pa.float32()), "nss"),
        ("a = 0", [-0.0, 0.0], "ss"),
        ("a > 'z'", ["a", "é"], "na"),
        ("a = 'x'", pa.array(["y", "x", None]).dictionary_encode(), "nan"),
        ("a = 'x'", ["y" * 5000], "s"),
        ("a", [False, True], "na"),
        ("a > '1970-01-01'", pa.array([0, 86_400_000], pa.date64()), "na"),
        ("a > '1970-01-01'", pa.array([0, 1], pa.timestamp("ns", "Asia/Tokyo")), "na"),
        ("a > '1970-01-01'", pa.array([0, 1], pa.timestamp("s")), "na"),
        ("a > '09:00'", [dt.time(9), dt.time(10)], "na"),
        ("a > 0", pa.array([0, 1], pa.duration("s")), "ss"),
        ("a is null", [[1], [], None], "sss"),
    ],
)
def test_parquet_types(text, column, expected):
    assert verdicts(text, written(column), len(column)) == expected


def test_parquet_fields_inside_structs_but_not_lists():
    column = [{"b": 1, "c": [1]}, {"b": 2, "c": []}, None]
    assert verdicts("a = 1", written(column, ("a", "b")), 3) == "ann"
    assert verdicts("a is null", written(column, ("a", "b")), 3) == "nna"
    assert written(column, ("a", "c")) == written(column, ("a", "c", "list", "element")) == {}


def test_parquet_statistics_that_are_missing_or_cannot_be_trusted():
    times = pa.array([0, 10**18], pa.timestamp("ns"))
    int96 = written(times, use_deprecated_int96_timestamps=True)
    assert verdicts("a > '2000-01-01'", int96, 2) == "ss"
    assert verdicts("a = 1", written([1, None], write_statistics=False), 2) == "ss"
