"""What a file says about its columns that Arrow has no type for, and so would not write back."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from shardsample.files.formats.parquet import footer, thrift
from shardsample.files.formats.parquet.footer import Node
from shardsample.files.formats.parquet.thrift import STRUCT, Struct, field

_ENUM, _TIME, _JSON, _BSON, UUID, _VARIANT, _GEOMETRY, _GEOGRAPHY = (
    field(number, STRUCT) for number in (4, 7, 12, 13, 14, 16, 17, 18)
)
SHAPES = {_GEOMETRY, _GEOGRAPHY}
_KEPT = {_ENUM, _TIME, _JSON, _BSON, UUID, _VARIANT, *SHAPES}
_OLD_KEPT = (4, 7, 8, 19, 20, 21)  # ENUM, the two of TIME, JSON, BSON and INTERVAL
_MALFORMED = thrift.ERRORS  # JSON of the wrong shape raises the same.

Marks = Iterable[tuple[bytes, bytes]]  # A node's `place`, and its annotation as a Thrift struct.


def place(column: bytes, leaf: int = 0, height: int = 0) -> bytes:
    """A node, by its top-level column, a leaf's number within that, and its height over the leaf.

    Writers name the levels of a list in different ways, so a path of names would not do.
    """
    return b"%d %d %s" % (leaf, height, column)


def read(tree: Struct) -> Marks:
    for where, node in _nodes(tree):
        own = {key: node[key] for key in (Node.OLD_ANNOTATION, Node.ANNOTATION) if key in node}
        if own.get(Node.OLD_ANNOTATION) in _OLD_KEPT or _KEPT & {*own.get(Node.ANNOTATION, ())}:
            yield where, thrift.write(own)


def restore(tree: Struct, marks: Marks) -> None:
    wanted = dict(marks)
    for where, node in _nodes(tree):
        if where in wanted:
            node.pop(Node.OLD_ANNOTATION, None)
            node.pop(Node.ANNOTATION, None)
            node |= thrift.read(wanted[where])[0]


def places_of(kinds: set[int], marks: Marks) -> list[bytes]:
    return [at for at, own in marks if kinds & {*thrift.read(own)[0].get(Node.ANNOTATION, ())}]


def _nodes(tree: Struct) -> Iterator[tuple[bytes, Struct]]:
    """Each leaf, and the group just above it, which is where VARIANT is marked."""
    numbers: Counter[bytes] = Counter()
    for path in footer.leaves(tree):
        name = path[0][Node.NAME]
        for height, node in enumerate(path[:-3:-1]):
            yield place(name, numbers[name], height), node
        numbers[name] += 1


def without_row_labels(pairs: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """pandas stores an index such as the years from 2001 as a range, which no sample fits."""
    with suppress(*_MALFORMED):
        pandas = json.loads(pairs[b"pandas"])
        usual = {"kind": "range", "name": None, "start": 0, "step": 1}
        [index] = pandas["index_columns"]
        if index["kind"] == "range" and index | usual != index:
            return {**pairs, b"pandas": json.dumps(pandas | {"index_columns": []}).encode()}
    return dict(pairs)


def shared_geo(a: bytes, b: bytes) -> bytes | None:
    """GeoParquet's description for the rows of two files, or None if no one fits both."""

    def general(text: bytes) -> Any:
        geo = json.loads(text)
        for column in geo["columns"].values():
            column.pop("bbox", None)
            column["geometry_types"] = []  # This stands for any.
        return geo

    def meaning(geo: Any) -> Any:
        keys = ("encoding", "crs", "edges", "epoch")
        return {name: [own.get(key) for key in keys] for name, own in geo["columns"].items()}

    with suppress(*_MALFORMED):
        ours, theirs = general(a), general(b)
        return json.dumps(ours).encode() if meaning(ours) == meaning(theirs) else None
    return a
