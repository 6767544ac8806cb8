"""What a log proves about a condition is true of the rows, and is as much as it should be."""

import datetime as dt
import json
import random
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from deltalake import DeltaTable, write_deltalake

from shardsample.files import Reading, tables
from shardsample.files.errors import InputError
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.tables.reader import TableReader
from shardsample.files.where import parse
from tests.command import refusal
from tests.files.tables.building import (
    KINDS,
    Delta,
    catalog,
    column,
    local,
    read_avro,
    struct_of,
    write_avro,
)

pytestmark = pytest.mark.usefixtures("here")
LONG = "x" * 70
TIMES = ["1969-12-31 23:59:59.999999", "2026-01-31 23:59:59.999500", "2026-02-01 00:00:00.000001"]
# Each column's type and values, in order.
COLUMNS = {
    "n": (pa.int64(), [-11, 0, 9, 10, 2**62 + 1]),
    "real": (pa.float64(), [-0.0, 0.1, 1e300, float("nan")]),
    "small": (pa.float32(), [0.1, 2.5]),
    "price": (pa.decimal128(9, 2), [*map(Decimal, ["-0.29", "1.10", "1234567.89"])]),
    "wide": (pa.decimal128(30, 2), [Decimal(10**20) + n for n in (0, 1, 2)]),
    "word": (pa.string(), ["a", "ab", f"{LONG}a", f"{LONG}b", "é", "\U0001f600"]),
    "day": (pa.date32(), [*map(dt.date.fromisoformat, ["1969-12-31", "2026-01-31", "2026-02-01"])]),
    "at": (pa.timestamp("us"), [*map(dt.datetime.fromisoformat, TIMES)]),
    "paid": (pa.bool_(), [False, True]),
    "s.x": (pa.int32(), [1, 2, 3]),
}


@pytest.fixture
def transforms(monkeypatch):
    """PyIceberg needs a further library to transform a column, but not to transform a value."""
    from pyiceberg import transforms

    def by_value(self, source):
        change = self.transform(source)
        return lambda column: pa.array(map(change, column.to_pylist()))

    for name in ("Year", "Month", "Day", "Hour", "Truncate", "Bucket"):
        monkeypatch.setattr(getattr(transforms, f"{name}Transform"), "pyarrow_transform", by_value)


def files_of(table, where=None):
    found = tables.find([str(table)], Reading(), False, (), where and parse(where)).sources
    return {file.path: file for file in found if not file.is_stand_in}


def rows_in(file):
    with ExitStack() as cleanup:
        reader = TableReader(file, FileSplit(file, 0), Query(), cleanup)
        return reader.take(np.arange(reader.edges[-1]))


def verdicts(table, where):
    """By the name of each file that may match, whether it must."""
    return {Path(path).stem: file.matches for path, file in files_of(table, where).items()}


def any_rows(chance):
    """Each column has a few values that are next to each other, so that its bounds tell much."""
    data = {}
    for name, (kind, values) in COLUMNS.items():
        start = chance.randrange(len(values))
        some = [*values[start : start + chance.randint(1, 2)], *[None] * (chance.random() < 0.3)]
        data[name] = pa.array([chance.choice(some) for _ in range(3)], kind)
    inner = data.pop("s.x")
    is_null = pa.array([chance.random() < 0.2 for _ in range(3)])
    return pa.table({**data, "s": pa.StructArray.from_arrays([inner], ["x"], mask=is_null)})


def conditions(chance, count):
    def test():
        name = chance.choice(list(COLUMNS))
        sign = chance.choice(["=", "<", "<=", ">", ">=", "<>", "is null", "is not null"])
        value = "" if "null" in sign else f"'{chance.choice(COLUMNS[name][1])}'"
        return f'"{name}" {sign} {value}'.replace("s.x", 's"."x')

    for _ in range(count):
        yield chance.choice(
            [test(), test(), f"{test()} and {test()}", f"not ({test()} or {test()})"]
        )


def assert_sound(table, chance, count):
    every = {path: rows_in(file) for path, file in files_of(table).items()}
    dropped = proven = 0
    for text in conditions(chance, count):
        where, kept = parse(text), files_of(table, text)
        for path, rows in every.items():
            values = {n: rows[n] for n in COLUMNS if n != "s.x"}
            values["s.x"] = pc.struct_field(rows["s"], "x")
            truth = where.matches(values, len(rows))
            if path not in kept:
                dropped += 1
                assert not truth.any(), (text, rows.to_pydict())
            elif kept[path].matches:
                proven += 1
                assert truth.all(), (text, rows.to_pydict())
    assert min(dropped, proven) > count * len(every) / 10


@pytest.mark.parametrize("partitions", [None, ["day", "paid", "n"]])
def test_verdicts_on_what_deltalake_writes(partitions):
    chance = random.Random(1)
    for _ in range(8):
        write_deltalake("t", any_rows(chance), mode="append", partition_by=partitions)
    assert_sound("t", chance, 60)


@pytest.mark.iceberg
@pytest.mark.parametrize("statistics", ["truncate(16)", "none"])
@pytest.mark.usefixtures("transforms")
def test_verdicts_on_an_iceberg_table_whose_partitions_change(here, statistics):
    chance = random.Random(2)
    properties = {"write.metadata.metrics.default": statistics}
    table = catalog(here).create_table("shop.t", any_rows(chance).schema, properties=properties)
    specs = [
        {"at": "month", "n": "truncate[10]", "word": "truncate[1]", "paid": "identity"},
        {"at": "hour", "day": "year", "price": "identity", "n": "bucket[2]", "small": "identity"},
        {"at": "day", "day": "identity", "word": "identity", "wide": "identity", "n": "identity"},
    ]
    for number, fields in enumerate(specs):
        with table.update_spec() as spec:
            for field in table.spec().fields:
                spec.remove_field(field.name)
        with table.update_spec() as spec:
            for name, transform in fields.items():
                spec.add_field(name, transform, f"{name}_{number}")
        for _ in range(2):
            table.append(any_rows(chance))
    assert_sound(table.location(), chance, 60)


def with_statistics(table, name, data, deleted=(), **statistics):
    action = table.file(name, pa.table(data), deleted)
    action["add"]["stats"] = json.dumps({**json.loads(action["add"]["stats"]), **statistics})
    return action


def bounded(table, name, values, low, high, nulls=0, **more):
    ends = {"minValues": {"x": low}, "maxValues": {"x": high}, "nullCount": {"x": nulls}}
    return with_statistics(table, name, {"x": values}, **ends, **more)


def test_bounds_that_spark_cut_short_or_left_wide():
    times = Delta("times", column("x", "timestamp"))
    late = pa.array([dt.datetime(2026, 1, 1, microsecond=1_999)], pa.timestamp("us", "UTC"))
    times.commit(bounded(times, "a", late, *["2026-01-01T00:00:00.001Z"] * 2))
    assert verdicts("times", "x > '2026-01-01 00:00:00.0015'") == {"a": False}
    assert verdicts("times", "x <= '2026-01-01 00:00:00.001'") == {"a": False}
    assert verdicts("times", "x >= '2026-01-01 00:00:00.002'") == {}
    words = Delta("words", column("x", "string"))
    words.commit(bounded(words, "a", ["abcz"], "abc", "abc"))
    assert verdicts("words", "x = 'abcz'") == verdicts("words", "x = 'abc'") == {"a": False}
    assert verdicts("words", "x >= 'abd'") == {}
    numbers = Delta("numbers", column("x", "long"))
    numbers.commit(
        bounded(numbers, "wide", [1, None, 9], 1, 9, 1, deleted=[1, 2], tightBounds=False),
        bounded(numbers, "tight", [1, None, 9], 9, 9, 0, deleted=[0, 1], tightBounds=True),
        bounded(numbers, "null", [7, None], None, None, 1, deleted=[0], tightBounds=True),
        numbers.file("none", pa.table({"x": [5]}), counted=False),
    )
    assert verdicts("numbers", "x = 9") == {
        "wide": False,
        "tight": True,
        "null": False,
        "none": False,
    }
    assert verdicts("numbers", "x is null") == {"wide": False, "null": False, "none": False}
    floats = Delta("floats", column("x", "double"), features=["typeWidening"])
    floats.commit(bounded(floats, "a", pa.array([0.1], pa.float32()), 0.1, 0.1))
    assert verdicts("floats", "x > 0.1 and x < 1") == {"a": False}


@pytest.mark.parametrize(
    ("moment", "logged"),
    [
        ("1850-01-01 00:07:33", "1850-01-01T01:01:01.000+00:53"),  # Berlin was at +00:53:28.
        ("1972-01-01 00:44:30", "1972-01-01T00:00:00.000-00:44"),  # Monrovia was at -00:44:30.
    ],
)
def test_a_time_whose_offset_spark_wrote_without_its_seconds(moment, logged):
    table = Delta("t", column("x", "timestamp"))
    times = pa.array([dt.datetime.fromisoformat(moment)], pa.timestamp("us", "UTC"))
    table.commit(bounded(table, "a", times, logged, logged))
    assert verdicts("t", f"x = '{moment}'") == verdicts("t", f"x <> '{moment}'") == {"a": False}
    assert verdicts("t", f"x < '{moment[:10]}' or x > '{moment[:10]} 01:00:00'") == {}


@pytest.mark.parametrize("end", ["\ufffd", "?\ufffd"], ids=["before an emoji", "inside an emoji"])
def test_a_maximum_that_spark_cut_and_ended_below_an_emoji(end):
    table, word = Delta("t", column("x", "string")), "abc\U0001f600"
    table.commit(bounded(table, "a", [word], "abc", f"abc{end}"))
    assert verdicts("t", f"x = '{word}'") == verdicts("t", f"x < '{word}'") == {"a": False}
    assert verdicts("t", "x >= 'abd'") == {}


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bounds_of_a_delta_decimal_are_moved_outward_by_one_step(sign):
    """A bound that passed through a double may be a step inside the true one."""
    table, step = Delta("t", column("x", "decimal(9,2)")), Decimal("0.01")
    low, high = sorted([sign * Decimal("1.25"), sign * Decimal("7.50")])
    prices = pa.array([low - step, high + step], pa.decimal128(9, 2))
    table.commit(bounded(table, "a", prices, float(low), float(high)))
    for price in low - step, low, high, high + step:
        assert verdicts("t", f"x = {price}") == verdicts("t", f"x <> {price}") == {"a": False}
    assert verdicts("t", f"x < {low - step} or x > {high + step}") == {}


def test_bounds_that_cross_in_a_delta_log_say_nothing():
    table = Delta("t", column("x", "long"))
    table.commit(bounded(table, "a", [9, 5, 1], 9, 1))
    assert verdicts("t", "x = 5") == verdicts("t", "x > 5") == {"a": False}


@pytest.mark.iceberg
def test_bounds_that_cross_in_a_manifest_or_are_of_long_decimals_say_nothing(here):
    prices = pa.array(map(Decimal, "159"), pa.decimal128(19))
    data = pa.table({"n": [1, 5, 9], "price": prices})
    table = catalog(here).create_table("shop.t", data.schema)
    table.append(data)
    [manifest] = table.current_snapshot().manifests(table.io)
    schema, [entry] = read_avro(path := local(manifest.manifest_path))
    lows, highs = (entry["data_file"][f"{side}_bounds"] for side in ("lower", "upper"))
    lows[0], highs[0], highs[1] = highs[0], lows[0], lows[1]
    write_avro(path, schema, [entry])
    for text in "n = 5", "n > 5", "price = 5", "price = 1":
        assert [*verdicts(table.location(), text).values()] == [False], text


@pytest.mark.parametrize("mapping", ["name", "id"])
def test_statistics_follow_columns_that_swap_their_names(mapping):
    a, b, x, y, p = (column(n, "long", id=i, physicalName=n) for i, n in enumerate("abxyp", 1))
    outer = column("s", struct_of(x, y), id=6, physicalName="col-6")
    table = Delta("t", a, b, outer, {**p, "name": "q"}, partitions=["q"], mapping=mapping)
    ends = {"a": 1, "b": 2, "col-6": {"x": 3, "y": 4}}
    nulls = {"a": 0, "b": 0, "col-6": {"x": 0, "y": 0}}
    data = {name: [value] for name, value in ends.items()}
    action = with_statistics(table, "f", data, minValues=ends, maxValues=ends, nullCount=nulls)
    action["add"]["partitionValues"] = {"p": "5"}
    table.commit(action)
    outer["type"] = struct_of({**x, "name": "y"}, {**y, "name": "x"})
    table.commit(table.schema({**a, "name": "b"}, {**b, "name": "a"}, outer, {**p, "name": "q"}))
    for _ in range(2):
        assert verdicts("t", "A = 2 and b = 1 and s.x = 4 and s.y = 3 and q = 5") == {"f": True}
        assert verdicts("t", "a = 1 or s.x = 3") == {}
        DeltaTable("t").create_checkpoint()


@pytest.mark.iceberg
@pytest.mark.usefixtures("transforms")
def test_bounds_from_before_a_column_was_widened_and_a_month_that_was_rounded_up(here):
    from pyiceberg import types

    data = pa.table({"n": pa.array([-5], pa.int32()), "x": pa.array([0.1], pa.float32())})
    data = data.append_column("day", pa.array([dt.date(1969, 12, 5)]))
    properties = {"write.metadata.metrics.column.day": "none"}
    table = catalog(here).create_table("shop.t", data.schema, properties=properties)
    with table.update_spec() as spec:
        spec.add_field("day", "month")
    table.append(data)
    with table.update_schema() as schema:
        schema.update_column("n", types.LongType()).update_column("x", types.DoubleType())
    root = table.location()
    assert [*verdicts(root, "n = -5 and x > 0.1 and day < '1970-01-01'").values()] == [True]
    assert verdicts(root, "n > -5 or x <= 0.1 or day >= '1970-01-01'") == {}
    listing = local(table.current_snapshot().manifest_list)
    schema, [listed] = read_avro(listing)
    write_avro(listing, schema, [listed | {"partitions": None}])
    schema, [entry] = read_avro(path := local(listed["manifest_path"]))
    entry["data_file"]["partition"] = {"day_month": 0}
    write_avro(path, schema, [entry])
    assert [*verdicts(root, "day < '1970-01-01'").values()] == [False]


def partitioned(kind, here, data, **transforms):
    if kind == "delta":
        write_deltalake("t", data, partition_by=list(transforms))
        return here / "t"
    table = catalog(here).create_table("shop.t", data.schema)
    with table.update_spec() as spec:
        for name, transform in transforms.items():
            spec.add_field(name, transform)
    table.append(data)
    return local(table.location())


@pytest.mark.parametrize("kind", KINDS)
def test_a_condition_is_checked_although_no_file_is_left(kind, here):
    root = partitioned(kind, here, pa.table({"id": [1], "day": [1]}), day="identity")
    [file] = tables.find([str(root)], Reading(), False, (), parse("day = 2")).sources
    assert (file.rows, [c.field.name for c in file.snapshot.columns]) == (0, ["id", "day"])
    with pytest.raises(InputError, match="no column 'di'"):
        files_of(root, "day = 2 and di = 1")
    with pytest.raises(InputError, match=f"{root}: where: "):
        files_of(root, "day = 2 and id like 'a%'")


@pytest.mark.parametrize("kind", KINDS)
def test_a_partitions_folder_is_refused(kind, here):
    root = partitioned(kind, here, pa.table({"id": [1, 2], "year": [1, 2]}), year="identity")
    top = root / "data" if kind == "iceberg" else root
    for given in (top / "year=1", f"{top}/year=1/**/*.parquet"):
        assert refusal(given, "-k", 1).endswith(f"give {root}/ itself as the input\n")
