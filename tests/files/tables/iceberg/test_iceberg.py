"""Iceberg tables, against what PyIceberg reads."""

import datetime as dt
import json
import re
import shutil
import uuid
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.command import ids_in, job, refusal, shell_job, write
from tests.files.tables.building import (
    LIVE,
    IcebergDeletes,
    catalog,
    data_files,
    everything,
    iceberg_with_deletes,
    local,
    read_avro,
    rows,
    write_avro,
)

pytestmark = [pytest.mark.iceberg, pytest.mark.usefixtures("here")]


def same_as_pyiceberg(table, snapshot=None):
    found = everything(table.location(), *(["--snapshot", snapshot] if snapshot else []))
    expected = table.scan(snapshot_id=snapshot).to_arrow()
    assert found.column_names == expected.column_names
    assert rows(found) == rows(expected)
    return found


def live_ids(*arguments):
    return sorted(ids_in(job(*arguments, "-k", 100).out))


def test_every_snapshot_of_a_table_that_pyiceberg_changes(here):
    from pyiceberg import types
    from pyiceberg.transforms import IdentityTransform

    point = pa.struct([pa.field("x", pa.int32(), False), ("y", pa.float32())])
    first = pa.table(
        {
            "id": pa.array([1, 2, 3], pa.int32()),
            "day": [dt.date(2026, 1, 1), None, dt.date(2026, 1, 2)],
            "at": pa.array([0, 1, None], pa.timestamp("us", "UTC")),
            "price": pa.array([Decimal("1.50"), None, Decimal("2.00")], pa.decimal128(9, 2)),
            "key": pa.array([uuid.UUID(int=7).bytes, None, None], pa.uuid()),
            "note": ["a", "b", None],
            "point": pa.array([(1, 0.5), (2, None), (3, 1.5)], point),
            "path": pa.array([[(4, 0.25)], [], [(5, 1.0), (6, 2.0)]], pa.list_(point)),
            "names": pa.array([[("k", 1)], None, []], pa.map_(pa.string(), pa.int32())),
        }
    )
    table = catalog(here).create_table("shop.orders", first.schema)
    assert "0 of 0 records, seed 1, no snapshot" in job(table.location(), "-k", 1, "--seed", 1).err
    table.append(first)
    with table.update_spec() as spec:
        spec.add_field("day", IdentityTransform(), "day")
    table.append(first.set_column(0, "id", pa.array([4, 5, 6], pa.int32())))
    table.delete("id == 2")
    with table.update_schema() as schema:
        schema.update_column("id", types.LongType())
        schema.update_column("price", types.DecimalType(20, 2))
        schema.update_column("point.y", types.DoubleType())
        schema.rename_column("at", "placed")
        schema.rename_column("path.element.x", "east")
        schema.add_column(("point", "z"), types.StringType())
        schema.delete_column("note")
        schema.move_first("price")
    with table.update_schema() as schema:
        schema.add_column("note", types.StringType())
    counts = [same_as_pyiceberg(table, s.snapshot_id).num_rows for s in table.snapshots()]
    found = same_as_pyiceberg(table)
    assert (counts, found["note"].null_count) == ([3, 6, 5], 5)
    assert found.schema.types[:2] == [pa.decimal128(20, 2), pa.int64()]
    line = job(table.location(), "-k", 1, "--by", "point.x,note", "-o", "a.jsonl").err
    assert "in 3 groups" in line
    assert line.endswith(f"snapshot {table.current_snapshot().snapshot_id}\n")
    assert str(uuid.UUID(int=7)) in job(table.location(), "-k", 9).out.decode()
    assert "no snapshot 5;" in refusal(table.location(), "-k", 1, "--snapshot", 5)


def test_nulls_around_required_fields(here):
    point = pa.struct([pa.field("x", pa.int32(), False)])
    values = [(1,), None, (3,)]
    data = pa.table(
        {"p": pa.array(values, point), "ps": pa.array([values, None, []], pa.list_(point))}
    )
    table = catalog(here).create_table("shop.orders", data.schema)
    pq.write_table(data, "a.parquet")
    table.add_files([str(here / "a.parquet")])
    assert everything(table.location()).to_pylist() == data.to_pylist()


def test_deletes_reach_existing_files_whose_manifest_makes_them_seem_newer(here):
    """PyIceberg 0.10 and 0.11 give a rewritten manifest its own number in place of a 0."""
    table = catalog(here).create_table(
        "shop.orders", pa.schema({"id": pa.int64(), "p": pa.int64()})
    )
    with table.update_spec() as spec:
        spec.add_identity("p")
    table.append(pa.table({"id": [0, 1, 2], "p": [0, 0, 1]}))
    table.delete("p == 1")
    files, listing = data_files(table), local(table.current_snapshot().manifest_list)
    schema, listed = read_avro(listing)
    [kept] = [manifest for manifest in listed if manifest["existing_files_count"]]
    write_avro(listing, schema, [kept | {"min_sequence_number": 2}])
    IcebergDeletes(table).positions({files[0]: [0]}, sequence=1)
    assert live_ids(table.location()) == [1]


def test_position_deletes_and_deletion_vectors(here):
    table = iceberg_with_deletes(here)
    assert sorted(same_as_pyiceberg(table)["id"].to_pylist()) == LIVE
    assert live_ids(table.location(), "--row-id", "id") == LIVE
    deletes, files = IcebergDeletes(table), data_files(table)
    deletes.positions({files[3]: [0]}, sequence=1)  # Older than the file, so of no effect.
    deletes.positions({files[3]: [0]}, sequence=1, content=2)
    assert live_ids(table.location()) == LIVE
    deletes.positions({files[3]: [0]}, content=2)
    assert "has equality deletes" in refusal(table.location(), "-k", 1)


def test_files_without_ids_and_defaults(here):
    table = catalog(here).create_table("shop.orders", pa.schema({"id": pa.int64()}))
    pq.write_table(pa.table({"id": [1, 2]}), "outside.parquet")
    table.add_files([str(here / "outside.parquet")])
    with table.update_schema() as schema:
        schema.rename_column("id", "number")
    assert same_as_pyiceberg(table).to_pydict() == {"number": [1, 2]}
    metadata = json.loads(local(table.metadata_location).read_text())
    added = {"id": 2, "name": "day", "type": "date", "required": True}
    metadata["schemas"][-1]["fields"].append({**added, "initial-default": "2026-05-06"})
    path = write("a.metadata.json", json.dumps(metadata))
    assert everything(path)["day"].to_pylist() == [dt.date(2026, 5, 6)] * 2
    del metadata["properties"]["schema.name-mapping.default"]
    assert "no name mapping" in refusal(write(path, json.dumps(metadata)), "-k", 1)


def test_a_copy_is_read_where_it_lies(here):
    table = iceberg_with_deletes(here)
    original = local(table.location())
    expected = job(original, "-k", 3, "--seed", 1)
    shutil.copytree(original, "copy")
    shutil.rmtree(original / "data")  # Its log stays, and must not be followed.
    assert job("copy", "-k", 3, "--seed", 1) == expected
    shutil.rmtree(original)
    assert live_ids(f"copy/metadata/{local(table.metadata_location).name}") == LIVE


def test_a_sql_catalog(here, monkeypatch):
    table = iceberg_with_deletes(here)
    write(".pyiceberg.yaml", f"catalog:\n  lake:\n    uri: sqlite:///{here}/lake.db\n")
    monkeypatch.setenv("PYICEBERG_HOME", str(here))
    # PyIceberg reads its configuration when it is imported, so this needs a process of its own.
    result = shell_job("--catalog", "lake", "--table", "shop.orders", "-k", 3, "--seed", 1)
    assert result == job(table.location(), "-k", 3, "--seed", 1)
    assert "the catalog 'none'" in refusal("--catalog", "none", "--table", "shop.orders", "-k", 1)
    assert "--catalog needs --table" in refusal("--catalog", "lake", "a.csv", "-k", 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"file_format": "ORC"}, "has ORC files"), ({"key_metadata": b"k"}, "has encrypted files")],
)
def test_what_cannot_be_read_is_named(here, changes, message):
    table = iceberg_with_deletes(here)
    IcebergDeletes(table).positions({"a": [0]}, **changes)
    assert message in refusal(table.location(), "-k", 1)


def test_defaults_of_types_that_pyiceberg_does_not_take(here):
    table = catalog(here).create_table("shop.orders", pa.schema({"id": pa.int64()}))
    table.append(pa.table({"id": [1]}))
    metadata = json.loads(local(table.metadata_location).read_text())
    days = {"type": "list", "element-id": 20, "element": "date", "element-required": False}
    sums = {"type": "map", "key-id": 21, "key": "string", "value-id": 22, "value": "decimal(5,2)"}
    inner = {"id": 23, "name": "x", "type": "int", "required": False, "initial-default": 7}
    added = {
        "days": (days, ["2026-05-06", None]),
        "sums": ({**sums, "value-required": False}, {"keys": ["a"], "values": ["1.50"]}),
        "point": ({"type": "struct", "fields": [inner]}, {}),
        "at": ("timestamp_ns", "1970-01-01T00:00:01.000000002"),
        "then": ("timestamptz_ns", "1970-01-01T01:00:01.000000003+01:00"),
    }
    for id, (name, (kind, value)) in enumerate(added.items(), 2):
        field = {"id": id, "name": name, "type": kind, "required": False}
        field |= {"initial-default": value, "write-default": value}
        metadata["schemas"][-1]["fields"].append(field)
    metadata["format-version"] = 3
    found = everything(write("a.metadata.json", json.dumps(metadata)))
    assert found.select(["days", "sums", "point"]).to_pylist() == [
        {"days": [dt.date(2026, 5, 6), None], "sums": [("a", Decimal("1.50"))], "point": {"x": 7}}
    ]
    assert [found[name][0].value for name in ("at", "then")] == [10**9 + 2, 10**9 + 3]
    for change, message in [
        ({"initial-default": "soon"}, "the default of 'then', 'soon', cannot be read"),
        ({"type": "variant"}, "Unsupported field type: 'variant'"),
        ({"required": "perhaps"}, "valid boolean"),
    ]:
        metadata["schemas"][-1]["fields"][-1] = field | change
        line = refusal(write("a.metadata.json", json.dumps(metadata)), "-k", 1)
        assert message in line
        assert "--engine spark --table" in line
        assert not re.search("pydantic|input_value|validation error", line)
