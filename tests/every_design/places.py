"""Inputs in every format, of several files, chunks and batches, where each row holds its place.

A place is the file's number times a million, plus the row's. Two of the files are twins, so that
they would draw alike if they shared a stream. Their middle chunk is longer than a batch of Arrow
rows, and as text they are longer than a block.
"""

import gzip
from dataclasses import dataclass
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyarrow import csv, json, orc

MILLION = 10**6
CHUNKS = [(1_000, 68_000, 3_000), (4,), (1_000, 68_000, 3_000), (8_000, 8_000)]
KINDS = ["lines", "csv", "tsv", "jsonl", "gzip", "parquet", "pages", "avro", "orc", "delta"]
KINDS += [pytest.param("iceberg", marks=pytest.mark.iceberg)]
SUFFIXES = {"lines": "txt", "gzip": "csv.gz", "pages": "parquet"}
DELIMITERS = {"txt": "|", "csv": ",", "tsv": "\t"}


@dataclass
class Input:
    kind: str
    path: Path
    places: np.ndarray  # Of the live rows, ascending.

    @property
    def format(self):
        return "text" if self.kind == "lines" else None

    def read(self, path):
        """A file or folder that was written in this input's format, by that format's library."""
        files = sorted(path.glob("[!_.]*")) if path.is_dir() else [path]
        return pa.concat_tables(map(_read, files))


def side(places):
    """0 or 1, with no pattern that a shift of the rows would keep."""
    return (places * places * 2654435761 >> 9) % 1009 % 2


def rows_at(places):
    note = pc.binary_join_element_wise("the row at the place", pc.cast(places, "string"), " ")
    return pa.table({"place": places, "side": side(places), "note": note})


def places_in(table):
    """Having checked that each row is whole."""
    places = table["place"].to_numpy()
    whole = rows_at(places)
    assert table.select(whole.column_names).cast(whole.schema).equals(whole)
    return places


def _read(path):
    match path.name.removesuffix(".gz").rpartition(".")[2]:
        case "parquet":
            return pq.read_table(path)
        case "orc":
            return orc.read_table(path)
        case "jsonl":
            return json.read_json(path)
        case "avro":
            with path.open("rb") as file:
                return pa.Table.from_pylist([*fastavro.reader(file)])
        case suffix:
            names = ["place", "side", "note"] if suffix == "txt" else None
            between = csv.ParseOptions(delimiter=DELIMITERS[suffix])
            return csv.read_csv(path, csv.ReadOptions(column_names=names), between)


def deleted_from(count):
    """Some rows in every batch, with a run, the first row and the last."""
    if count < 100:
        return []
    some = np.random.default_rng(count).choice(np.arange(300, count - 1), 699, replace=False)
    return sorted([*range(300), *some.tolist(), count - 1])


def build(kind, folder):
    files = [file * MILLION + np.arange(sum(chunks)) for file, chunks in enumerate(CHUNKS)]
    tables = [*map(rows_at, files)]
    if kind in ("delta", "iceberg"):
        path = (_delta if kind == "delta" else _iceberg)(folder, tables)
        return Input(
            kind, path, np.concatenate([np.delete(f, deleted_from(len(f))) for f in files])
        )
    for file, (table, chunks) in enumerate(zip(tables, CHUNKS, strict=True)):
        path = folder / f"{file}.{SUFFIXES.get(kind, kind)}"
        if kind in ("parquet", "pages"):
            _parquet(path, table, chunks, write_page_index=kind == "pages", data_page_size=8192)
        else:
            {"avro": _avro, "orc": _orc}.get(kind, _text)(path, table, chunks)
    return Input(kind, folder, np.concatenate(files))


def _cut(table, chunks):
    return [
        table.slice(end - size, size) for end, size in zip(np.cumsum(chunks), chunks, strict=True)
    ]


def _text(path, table, chunks):
    rows = zip(*table.to_pydict().values(), strict=True)
    if path.suffix == ".jsonl":
        lines = [f'{{"place": {p}, "side": {s}, "note": "{note}"}}' for p, s, note in rows]
    else:
        between = DELIMITERS[path.name.split(".")[1]]
        lines = [between.join(table.column_names)] * (path.suffix != ".txt")
        lines += [f"{p}{between}{s}{between}{note}" for p, s, note in rows]
    data = "\n".join([*lines, ""]).encode()
    path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)


def _parquet(path, table, chunks, **options):
    with pq.ParquetWriter(path, table.schema, use_dictionary=["side"], **options) as writer:
        for chunk in _cut(table, chunks):
            writer.write_table(chunk)


def _avro(path, table, chunks):
    types = {"place": "long", "side": "long", "note": "string"}
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    with path.open("wb") as file:
        fastavro.writer(
            file, {"type": "record", "name": "Row", "fields": fields}, table.to_pylist()
        )


def _orc(path, table, chunks):
    # A stripe ends with each batch that leaves it over its size.
    with orc.ORCWriter(path, stripe_size=1, batch_size=MILLION) as writer:
        for chunk in _cut(table, chunks):
            writer.write(chunk)
    file = orc.ORCFile(path)
    assert tuple(len(file.read_stripe(i, ["side"])) for i in range(file.nstripes)) == chunks


def _delta(folder, tables):
    from tests.files.tables.building import Delta, column

    delta = Delta(folder, column("place", "long"), column("side", "long"), column("note", "string"))
    delta.commit(
        *(
            delta.file(f"{file}.parquet", rows, deleted_from(len(rows)), row_group_size=69_000)
            for file, rows in enumerate(tables)
        )
    )
    return delta.root


def _iceberg(folder, tables):
    from tests.files.tables.building import IcebergDeletes, catalog, local

    table = catalog(folder).create_table("shop.places", tables[0].schema)
    # Files that are added by name have the same order in every run, as appended ones do not.
    paths = [local(table.location()) / f"data/{file}.parquet" for file in range(len(tables))]
    paths[0].parent.mkdir()
    for path, rows, chunks in zip(paths, tables, CHUNKS, strict=True):
        _parquet(path, rows, chunks)
    table.add_files([path.as_uri() for path in paths])
    IcebergDeletes(table).positions(
        {path.as_uri(): deleted_from(len(rows)) for path, rows in zip(paths, tables, strict=True)}
    )
    return local(table.location())
