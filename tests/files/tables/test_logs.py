"""Logs that are damaged, or that could be taken for another: the live rows, or one line."""

import gzip
import json
import os
import random
import shutil
import tracemalloc
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from shardsample.files import Reading, storage, tables
from shardsample.files.errors import InputError
from shardsample.files.tables import delta
from tests.command import attempt, ids_in, job, one_line, refusal, write
from tests.files.tables.building import (
    LIVE,
    Delta,
    IcebergDeletes,
    catalog,
    column,
    data_files,
    delta_with_deletes,
    iceberg_with_deletes,
    local,
    read_avro,
    struct_of,
    write_avro,
)

pytestmark = pytest.mark.usefixtures("here")
iceberg = pytest.mark.iceberg
SHORT_MEMORY = {
    "write.metadata.delete-after-commit.enabled": "true",
    "write.metadata.previous-versions-max": "1",
}


def live_ids(*arguments):
    return sorted(ids_in(job(*arguments, "-k", 100, "--workers", 1).out))


def notes(given):
    return tables.find([str(given)], Reading(), False, ()).notes


def appended(lake, ids, properties=None):
    """An Iceberg table with a commit for each id."""
    schema = pa.schema({"id": pa.int64()})
    table = lake.create_table("shop.orders", schema, properties=properties or {})
    for id in ids:
        table.append(pa.table({"id": [id]}))
    return table


@iceberg
@pytest.mark.parametrize(("old", "new"), [(6, 2), (4, 2), (3, 2), (2, 2), (1, 4)])
def test_a_table_that_was_made_again_in_its_folder(here, old, new):
    lake = catalog(here)
    appended(lake, range(old), SHORT_MEMORY)
    lake.drop_table("shop.orders")
    table = appended(lake, range(100, 100 + new), SHORT_MEMORY)
    if new > old:
        assert live_ids(table.location()) == list(range(100, 100 + new))
        assert "of an earlier table" in notes(table.location())[0]
    else:
        line = refusal(table.location(), "-k", 1)
        assert local(table.metadata_location).name in line
        assert "give that file as the input" in line
    assert live_ids(table.metadata_location) == list(range(100, 100 + new))


@iceberg
def test_which_metadata_file_is_current(here):
    table = appended(catalog(here), range(3))
    root = local(table.location())
    folder, names = root / "metadata", {}
    documents = []
    for path in sorted(folder.glob("*.metadata.json")):
        documents.append((path.name, path.read_text()))
        path.unlink()

    def commit(number, name, pack=bytes):
        old, text = documents[number]
        names[old] = name
        for each in names.items():
            text = text.replace(*each)
        return write(folder / name, pack(text.encode()))

    commit(0, "v1.metadata.json")
    commit(1, "v2.metadata.json")
    assert live_ids(root) == [0]
    hint = write(folder / "version-hint.text", "1\n")
    commit(2, "v3.gz.metadata.json", gzip.compress)
    assert (live_ids(root), notes(root)) == ([0, 1], [])
    for name in (f"00000-{uuid.UUID(int=0)}.metadata.json", "vfinal.metadata.json"):
        newest = commit(3, name)  # As after the table was registered in a catalog.
        for has_hint in (True, False):
            write(hint, "3") if has_hint else hint.unlink()
            assert f"v3.gz.metadata.json or {name}, which was" in refusal(root, "-k", 1)
        write(hint, name)
        assert live_ids(root) == [0, 1, 2]
        newest.unlink()
    write(hint, "3")
    failed = json.loads(documents[2][1])
    write(folder / "failed.metadata.json", json.dumps(failed | {"last-updated-ms": 2**42}))
    assert live_ids(root) == [0, 1]
    assert "although failed.metadata.json was written later" in notes(root)[0]
    commit(2, f"00003-{uuid.UUID(int=0)}.metadata.json")
    assert "give that file as the input" in refusal(root, "-k", 1)


@iceberg
def test_few_of_a_long_history_of_metadata_files_are_read(here, monkeypatch):
    table = appended(catalog(here), range(8), {"write.metadata.previous-versions-max": "1"})
    read, read_all = [], storage.read_all
    monkeypatch.setattr(storage, "read_all", lambda path: read.append(path) or read_all(path))
    assert notes(table.location()) == []
    assert sum(path.endswith(".json") for path in read) <= 3


@iceberg
def test_snapshots_with_no_current_one(here):
    table = appended(catalog(here), [1, 2])
    metadata = json.loads(local(table.metadata_location).read_text())
    newest = metadata.pop("current-snapshot-id")
    path = write(local(table.metadata_location), json.dumps(metadata | {"refs": {}}))
    line = refusal(table.location(), "-k", 1)
    assert f"{path} has snapshots, but calls none of them current" in line
    assert live_ids(table.location(), *line.split()[-2:]) == [1, 2]
    assert line.endswith(f"--snapshot {newest}\n")


@iceberg
def test_any_file_of_the_log_that_is_cut_short_is_named(here):
    table = iceberg_with_deletes(here)
    root, snapshot = local(table.location()), table.current_snapshot()
    metadata = json.loads(local(table.metadata_location).read_text())
    metadata["snapshots"][-1]["summary"]["total-delete-files"] = "3"
    write(local(table.metadata_location), json.dumps(metadata))
    listing = local(snapshot.manifest_list)
    write_avro(listing, *read_avro(listing), sync_interval=1)
    paths = [table.metadata_location, snapshot.manifest_list]
    paths += [manifest.manifest_path for manifest in snapshot.manifests(table.io)]
    for path in [*map(local, paths), *root.glob("data/deletes-*")]:
        data = path.read_bytes()
        # An Avro file that ends between two blocks looks whole.
        between = {at + 16 for at in range(len(data)) if data.startswith(data[-16:], at)}
        for size in {0, len(data) // 2, len(data) - 20, *between} - {len(data)}:
            path.write_bytes(data[:size])
            assert f"{path} is cut off or damaged" in refusal(root, "-k", 100), size
        path.write_bytes(data)
    assert live_ids(root) == LIVE


@iceberg
def test_no_byte_of_a_manifest_ends_the_process(here):
    table = appended(catalog(here), [1])
    path = local(table.current_snapshot().manifests(table.io)[0].manifest_path)
    schema, [entry] = read_avro(path)
    data = write_avro(path, schema, [entry | {"status": 2}, entry]).read_bytes()
    chance, refused = random.Random(1), 0
    for _ in range(150):
        at = chance.randrange(data.index(data[-16:]), len(data))
        path.write_bytes(data[:at] + b"\xfe\xff\xff\x7f" + data[at + 4 :])
        try:
            tables.find([table.metadata_location], Reading(), False, ())
        except InputError as error:
            refused += f"{path} is cut off or damaged" in str(error)
    assert refused > 50


@iceberg
def test_position_deletes_take_little_more_memory_than_their_numbers(here):
    table, count = appended(catalog(here), range(10)), 20_000
    files, deletes = data_files(table), IcebergDeletes(table)
    for first in (0, 1):
        deletes.positions({path: range(first, count, 2) for path in files.values()})
    notes(table.location())  # So that no import is measured.
    tracemalloc.start()
    found = tables.find([table.location()], Reading(), False, ()).sources
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {file.deletes for file in found} == {np.arange(count, dtype="<i8").tobytes()}
    assert peak < 24 * 10 * count


@pytest.mark.parametrize("left", [b"", b"\n"])
def test_an_empty_commit_is_named(here, left):
    for id in range(4):
        write_deltalake("t", pa.table({"id": [id]}), mode="append")
    DeltaTable("t", 1).create_checkpoint()
    write(here / f"t/_delta_log/{1:020}.json", left)
    assert live_ids("t") == [0, 1, 2, 3]  # The checkpoint has what it held.
    for version in (3, 2):
        path = write(here / f"t/_delta_log/{version:020}.json", left)
        assert f"{path} is empty" in refusal("t", "-k", 1)
        assert live_ids("t", "--snapshot", version - 1) == list(range(version))


def test_a_commit_that_lost_whole_lines_is_told_by_the_versions_totals(here):
    delta_with_deletes("t")
    totals = write(here / f"t/_delta_log/{1:020}.crc", json.dumps({"numFiles": 4}))
    assert live_ids("t") == LIVE
    commit = totals.with_suffix(".json")
    write(commit, "".join(commit.read_text().splitlines(True)[:3]))
    assert f"{totals} counts 4 files and the commits give 3" in refusal("t", "-k", 1)


@pytest.mark.parametrize("flags", [[], ["--row-id", "id"], ["--by", "day"]])
def test_a_count_that_is_wrongly_zero_is_named(flags):
    table = Delta("t", column("id", "long"), column("day", "long"), partitions=["day"])
    adds = [table.file(name, pa.table({"id": [1, 2]}), values={"day": "1"}) for name in "ab"]
    adds[1]["add"]["stats"] = json.dumps({"numRecords": 0})
    table.commit(*adds)
    line = refusal("t", "-k", 1, *flags)
    assert "t/b: the file does not fit the table t: it has 2 rows, and the log says 0" in line


@pytest.mark.parametrize("change", [{"size": 2**45}, {"stats": f'{{"numRecords": {2**63 - 1}}}'}])
def test_an_impossible_size_or_count_is_refused(change):
    table = Delta("t", column("id", "long"))
    table.commit(*({"add": table.file(n, pa.table({"id": [1]}))["add"] | change} for n in "ab"))
    for flags in ([], ["--row-id", "id"]):
        assert "an impossible" in refusal("t", "-k", 1, *flags)


@pytest.mark.parametrize("value", ["2026-01-02 03:04:05", "2026-01-02T03:04:05.000000Z"])
def test_a_partition_time_with_no_zone_is_in_utc(value):
    table = Delta("t", column("id", "long"), column("at", "timestamp"), partitions=["at"])
    table.commit(table.file("a", pa.table({"id": [1]}), values={"at": value}))
    assert live_ids("t", "--where", "\"at\" = '2026-01-02 03:04:05Z'") == [1]


UDT = {"type": "udt", "class": "VectorUDT", "sqlType": struct_of(column("size", "integer"))}


@pytest.mark.parametrize(
    ("kind", "value", "cause"),
    [
        ("decimal(10,2)", "2.5", "the partition value '2.5' as decimal(10,2)"),
        ("timestamp_ntz", "2026-01-02", "the partition value '2026-01-02' as timestamp_ntz"),
        (UDT, None, "a user-defined type (udt), such as Spark ML's vectors"),
    ],
)
def test_what_deltalake_cannot_read_is_named(kind, value, cause):
    columns = column("id", "long"), column("x", kind)
    table = Delta("t", *columns, partitions=["x"] * bool(value), features=["timestampNtz"])
    table.commit(table.file("a", pa.table({"id": [1]}), values={"x": value} if value else {}))
    assert refusal("t", "-k", 1) == (
        f"shardsample: t: deltalake cannot read {cause}; use --engine spark --spark-format delta\n"
    )


def test_rust_reports_no_panic_and_no_backtrace(monkeypatch, capfd):
    class PanicException(BaseException):
        pass

    def panic(*_):
        os.write(2, b"a warning\n\nthread '<unnamed>' (7) panicked at src/lib.rs:1:1:\nno\n")
        raise PanicException("\x1b[31mno\x1b[0m way\n   0: <unknown>\n   1: start_thread\n")

    Delta("t", column("id", "long"))
    monkeypatch.setattr(delta, "DeltaTable", panic)
    assert refusal("t", "-k", 1) == "shardsample: t: cannot read the table's log: no way\n"
    os.write(2, b"later\n")
    assert capfd.readouterr().err == "a warning\nlater\n"


@pytest.mark.parametrize(
    "paths",
    [
        ["base_0000001/bucket_00000", "delete_delta_0000002_0000002_0000/bucket_00000"],
        ["day=1/base_0000002_v0000009/000000_0", "day=1/delta_0000001_0000001_0000/000000_0"],
        ["delta_12345678_12345678/bucket_00001_0"],
    ],
)
def test_a_hive_acid_table_is_refused(paths):
    from pyarrow import orc

    for path in paths:
        orc.write_table(pa.table({"id": [1, 2]}), write(f"t/{path}", ""))
    for given in ("t", "t/*"):
        assert "Hive ACID table; export it with Hive or Trino" in refusal(given, "-k", 1)
    one_write = attempt(os.path.dirname(f"t/{paths[0]}"), "-k", 1)
    assert one_write.code == 0 or "Hive ACID" in one_line(one_write)
    assert (one_write.code == 0) == ("bucket" not in paths[0])
    shutil.rmtree("t")
    write("t/base_20260101/a.csv", "id\n1\n")
    write("t/delta_20260101_20260102/a.csv", "id\n2\n")
    assert live_ids("t") == [1, 2]


def test_a_folder_that_may_not_be_listed_gives_a_note(here, monkeypatch):
    def listdir(path, real=os.listdir):
        if str(path).endswith("t/_delta_log"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    pq.write_table(pa.table({"id": [1]}), write("t/day=1/a.parquet", ""))
    assert notes("t/day=1/a.parquet") == []
    monkeypatch.setattr(os, "listdir", listdir)  # No mode would stop root.
    [note] = notes("t/day=1/a.parquet")
    assert f"could not check that {here}/t is not a table" in note
    assert "Permission denied" in note
