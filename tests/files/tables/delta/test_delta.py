"""Delta tables, against what `deltalake` reads."""

import datetime as dt
import json
import random
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from shardsample.files.tables import reader
from tests.command import ids_in, job, refusal, write
from tests.files.tables.building import (
    Delta,
    bitmap,
    column,
    delta_with_deletes,
    everything,
    rows,
    struct_of,
)

pytestmark = pytest.mark.usefixtures("here")
UTC = dt.UTC


def same_as_deltalake(root, version=None):
    table = DeltaTable(root, version)
    found = everything(root, *([] if version is None else ["--snapshot", version]))
    assert found.schema.names == [field.name for field in table.schema().fields]
    # The scan gives string views, which pyarrow 14 lacks, so deltalake's own Arrow casts them.
    scanned = table.scan().read_all()
    columns = [scanned[field.name].cast(field.type) for field in table.schema().to_arrow()]
    assert rows(found) == rows(
        pa.table(type(scanned).from_arrays(columns, names=found.schema.names))
    )
    return found


def test_every_version_of_a_table_that_deltalake_changes():
    root = "sales 100% é"
    first = {
        "id": [1, 2, 3],
        "day": [dt.date(2026, 1, 1), None, dt.date(1, 1, 1)],
        "shop": ["a/b=c %20", "é", None],
        "at": pa.array([0, 1_500_000, None], pa.timestamp("us", "UTC")),
        "price": pa.array([Decimal("1.50"), Decimal("2.00"), None], pa.decimal128(9, 2)),
        "open": [True, False, None],
        "tags": [[{"a": 1}], None, [None]],
    }
    write_deltalake(root, pa.table(first), partition_by=["day", "shop", "at", "price", "open"])
    added = pa.table({**first, "id": [4, 5, 6], "note": ["x", None, "z"]})
    write_deltalake(root, added, mode="append", schema_mode="merge")
    DeltaTable(root).delete("id = 2")
    DeltaTable(root).create_checkpoint()
    DeltaTable(root).update({"note": "'changed'"}, predicate="id = 4")
    assert [same_as_deltalake(root, v).num_rows for v in (0, 1, 2, None)] == [3, 6, 5, 5]
    partitions = ["day", "shop", "at", "price", "open"]
    assert everything(root).select(partitions).schema == added.select(partitions).schema
    groups = job(root, "-k", 1, "--by", "shop,note").err
    assert "5 of 5 records in 5 groups" in groups


def test_deletion_vectors_of_every_kind():
    table, chance = Delta("t", column("id", "long")), random.Random(1)
    ids = pa.table({"id": range(140_000)})
    # As a bitmap, an array and runs, which are Roaring's three containers.
    deleted = {*chance.sample(range(65_536), 60_000), 65_540, 70_000, *range(131_072, 139_990)}
    table.commit(
        table.file("a.parquet", ids, sorted(deleted), row_group_size=30_000),
        table.file("b.parquet", pa.table({"id": [-1, -2, -3]}), [1], "p"),
        table.file("c.parquet", pa.table({"id": [-4, -5, -6]}), [0, 1], "i"),
    )
    live = sorted(pa.table(DeltaTable("t").scan())["id"].to_pylist())
    assert live == [-6, -3, -1, *sorted(set(range(140_000)) - deleted)]
    for flags in ([], ["--row-id", "id", "--split-size", 100_000]):
        assert sorted(everything("t", *flags)["id"].to_pylist()) == live


def test_bitmaps_against_pyroaring():
    chance = random.Random(2)
    for _ in range(40):
        numbers = set()
        for _ in range(chance.randrange(8)):
            start = chance.choice([0, 2**32, 2**40]) + chance.randrange(400_000)
            numbers |= set(
                range(start, start + chance.choice([1, 50, 20_000]), chance.randint(1, 3))
            )
        data = bitmap(numbers)
        assert reader.decode_bitmap(data).tolist() == sorted(numbers)
        with pytest.raises(ValueError, match=r"buffer|bitmap"):
            reader.decode_bitmap(data[: chance.randrange(len(data))])


@pytest.mark.parametrize("mapping", ["name", "id"])
def test_renamed_dropped_and_added_columns(mapping):
    def mapped(name, kind, number):
        return column(name, kind, id=number, physicalName=f"col-{number}")

    def stored(number, kind):
        name = f"col-{number}" if mapping == "name" else f"other-{number}"
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    def items(*columns):
        return {"type": "array", "elementType": struct_of(*columns), "containsNull": True}

    a, b, day = mapped("a", "long", 1), mapped("b", "string", 2), mapped("day", "date", 9)
    x, y = mapped("x", "long", 4), mapped("y", "long", 5)
    table = Delta("t", a, b, mapped("s", items(x, y), 3), day, partitions=["day"], mapping=mapping)
    inner = pa.list_(pa.struct([stored(4, pa.int64()), stored(5, pa.int64())]))
    schema = pa.schema([stored(1, pa.int64()), stored(2, pa.string()), stored(3, inner)])
    data = pa.table([[1, 2, 3], ["p", "q", "r"], [[(10, 11), None], None, [(30, 31)]]], schema)
    table.commit(table.file("a.parquet", data, values={"col-9": "2026-03-01"}))
    swapped = items({**y, "name": "x"}, {**x, "name": "y"}, mapped("z", "long", 7))
    table.commit(
        table.schema({**a, "name": "b"}, mapped("a", "string", 6), mapped("t", swapped, 3), day)
    )
    assert rows(same_as_deltalake("t"))[0] == {
        "b": 1,
        "a": None,
        "t": [{"x": 11, "y": 10, "z": None}, None],
        "day": dt.date(2026, 3, 1),
    }
    assert same_as_deltalake("t", 1).column_names == ["a", "b", "s", "day"]
    assert "in 3 groups" in job("t", "-k", 1, "--by", "a,b,day").err


def test_widened_columns_and_sparks_timestamps():
    wide = {"id": "long", "real": "double", "sum": "decimal(12,3)", "day": "timestamp_ntz"}
    columns = [column(name, kind) for name, kind in {**wide, "until": "timestamp"}.items()]
    table = Delta("t", *columns, features=["typeWidening", "timestampNtz"])
    times = [dt.datetime(9999, 12, 31, 1, 2, 3, 4, UTC), None, dt.datetime(1, 1, 1, tzinfo=UTC)]
    narrow = {
        "ID": pa.array([1, 2, 3], pa.int16()),
        "real": pa.array([0.5] * 3, pa.float32()),
        "sum": pa.array([Decimal("1.5")] * 3, pa.decimal128(3, 1)),
        "day": [dt.date(2026, 1, 2)] * 3,
        "until": times,
    }
    table.commit(table.file("a", pa.table(narrow), use_deprecated_int96_timestamps=True))
    same = {"real": 0.5, "sum": Decimal("1.500"), "day": dt.datetime(2026, 1, 2)}
    found = everything("t")
    assert found.to_pylist() == [{"id": i, **same, "until": t} for i, t in enumerate(times, 1)]
    assert found.schema.types[:3] == [pa.int64(), pa.float64(), pa.decimal128(12, 3)]
    job("t", "-k", 1, "--by", "until", "--summary", "s.json")
    with open("s.json") as file:
        assert json.load(file)["groups"][-1]["key"]["until"].startswith("9999-12-31 01:02:03")


def test_a_seed_and_a_snapshot_repeat_a_sample_after_the_table_changes(here):
    for start in (0, 100, 200):
        write_deltalake("t", pa.table({"id": range(start, start + 100)}), mode="append")
    before = job("t", "-k", 9, "--seed", 1, "--summary", "s.json")
    assert before.err == "shardsample: sampled 9 of 300 records, seed 1, snapshot 2\n"
    assert json.loads((here / "s.json").read_text())["snapshot"] == 2
    DeltaTable("t").create_checkpoint()
    DeltaTable("t").delete("id < 150")
    assert job("t", "-k", 9, "--seed", 1).out != before.out
    write("job.toml", 'input = "t"\nk = 9\nseed = 1\nsnapshot = 2\n')
    assert job("--config", "job.toml") == before
    assert "no snapshot 4; the newest is 3" in refusal("t", "-k", 1, "--snapshot", 4)


def test_an_empty_table_keeps_its_columns():
    Delta("t", column("id", "long"), column("day", "date"), partitions=["day"])
    assert everything("t").schema == pa.schema({"id": pa.int64(), "day": pa.date32()})
    assert "0 of 0 records" in job("t", "-k", 1, "--by", "id").err
    assert "no column 'x'" in refusal("t", "-k", 1, "--by", "x")


def test_a_shallow_clone_reads_the_files_of_its_source():
    source, clone = Delta("the source", column("id", "long")), Delta("c", column("id", "long"))
    action = source.file("a.parquet", pa.table({"id": [7]}))
    action["add"]["path"] = (source.root / "a.parquet").as_uri()
    clone.commit(action)
    assert ids_in(job("c", "-k", 5).out) == [7]


@pytest.mark.parametrize("feature", ["catalogManaged", "variantShredding", "timeMachine"])
def test_an_unknown_reader_feature_is_named(feature):
    Delta("t", column("id", "long"), features=[feature])
    assert feature.lower() in refusal("t", "-k", 1).lower().replace("-", "")


def rewrite(path, change):
    path.write_bytes(change(path.read_bytes()))


DAMAGE = {
    "cannot read the table's log": lambda t: rewrite(
        t / f"_delta_log/{1:020}.json", lambda data: data[:-40]
    ),
    "c.parquet: cannot read": lambda t: (t / "c.parquet").unlink(),
    "it has 1 rows, and the log says 6": lambda t: rewrite(
        t / "c.parquet", lambda _: (t / "b.parquet").read_bytes()
    ),
    "checksum": lambda t: [rewrite(p, lambda d: d[:-6] + b"\7" + d[-5:]) for p in t.glob("ab/*")],
    "deletion_vector_": lambda t: [path.unlink() for path in t.glob("ab/*")],
    "its deletes are not 1 of its rows": lambda t: rewrite(
        t / f"_delta_log/{1:020}.json", lambda d: d.replace(b'ality": 3', b'ality": 1')
    ),
    "does not fit the table": lambda t: pq.write_table(pa.table({"id": [[3]]}), t / "b.parquet"),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_gives_one_line(here, message, capfd):
    delta_with_deletes("t")
    DAMAGE[message](here / "t")
    assert message in refusal("t", "-k", 100)
    assert capfd.readouterr().err == ""
