"""Reading and changing the footer of a Parquet file, where pyarrow offers no way to.

A parsed footer is a tree of `Struct`s. The classes at the top name the fields of parquet.thrift
that are used here.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import compress

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.core.checks import MAX_RECORDS
from shardsample.files.formats.parquet import thrift
from shardsample.files.formats.parquet.thrift import BYTES, I32, I64, LIST, STRUCT, Struct, field
from shardsample.files.storage.content import Content

MAGIC = b"PAR1"
ARROW_SCHEMA = b"ARROW:schema"
HIDDEN_SCHEMA = b"ARROW:hidden"
_USUAL_SIZE = 1 << 16


class File:
    """These are the fields of the footer itself."""

    VERSION, SCHEMA, ROWS, GROUPS = field(1, I32), field(2, LIST), field(3, I64), field(4, LIST)
    PAIRS, WRITER = field(5, LIST), field(6, BYTES)


class Pair:
    """These are the fields of one of the footer's keys and values."""

    KEY, VALUE = field(1, BYTES), field(2, BYTES)


class Node:
    """These are the fields of an element of the schema, which is a group or a leaf column."""

    TYPE, LENGTH, REPETITION, NAME = field(1, I32), field(2, I32), field(3, I32), field(4, BYTES)
    CHILDREN, OLD_ANNOTATION, ANNOTATION = field(5, I32), field(6, I32), field(10, STRUCT)
    INT96, BYTE_ARRAY, FIXED_BYTES = 3, 6, 7
    REQUIRED, OPTIONAL, REPEATED = 0, 1, 2


class Group:
    """These are the fields of a row group."""

    CHUNKS, SIZE, ROWS = field(1, LIST), field(2, I64), field(3, I64)


class Chunk:
    """These are the fields of a chunk, which is one leaf column of one row group."""

    OFFSET, COLUMN = field(2, I64), field(3, STRUCT)
    INDEX_START, INDEX_SIZE = field(4, I64), field(5, I32)


class ColumnMeta:
    """These are the fields in which a chunk describes its pages."""

    TYPE, ENCODINGS, PATH, CODEC = field(1, I32), field(2, LIST), field(3, LIST), field(4, I32)
    VALUES, UNPACKED_SIZE, SIZE = field(5, I64), field(6, I64), field(7, I64)
    DATA_START, DICTIONARY_START = field(9, I64), field(11, I64)
    UNCOMPRESSED, SNAPPY = 0, 1


def read(content: Content) -> bytes:
    """Read the bytes of a file's footer, usually in one request."""
    size = content.stream.seek(0, 2)
    [tail] = content.read_ranges([(max(0, size - _USUAL_SIZE), size)])
    if tail[-4:] == b"PARE":
        raise ValueError("it is encrypted")
    length = int.from_bytes(tail[-8:-4], "little") + 8
    if tail[-4:] != MAGIC or length + len(MAGIC) > size:
        raise ValueError("it does not end as Parquet does")
    if length > len(tail):
        tail = content.read_ranges([(size - length, size - len(tail))])[0] + tail
    return tail[-length:-8]


def parse(data: bytes, groups: int, pairs: Mapping[bytes, bytes]) -> Struct:
    """Parse a footer with only its first `groups` row groups, since they take long.

    The keys and values come after those, so they are given, as pyarrow has read them.
    """
    tree, at = thrift.read(data, before=File.GROUPS)
    _, at = thrift.list_length(data, at)
    tree[File.GROUPS] = []
    for _ in range(groups):
        group, at = thrift.read(data, at)
        tree[File.GROUPS].append(group)
    tree[File.PAIRS] = [{Pair.KEY: key, Pair.VALUE: value} for key, value in pairs.items()]
    return tree


def without_arrow_schema(data: bytes) -> bytes:
    """Hide a footer's Arrow schema from pyarrow.

    The key is renamed in place, since parsing a whole footer is slow. Its value begins with
    slashes.
    """
    return re.sub(ARROW_SCHEMA + rb"(?=\x18[\x80-\xff]*[\x00-\x7f]/////)", HIDDEN_SCHEMA, data)


def take_apart(file: bytes) -> tuple[memoryview, Struct]:
    """Give the pages and the parsed footer of a whole file."""
    start = len(file) - 8 - int.from_bytes(file[-8:-4], "little")
    return memoryview(file)[len(MAGIC) : start], thrift.read(file, start)[0]


def put_together(footer: Struct | bytes, *pages: bytes | memoryview) -> bytes:
    """Make a whole file of a footer and any pages."""
    data = footer if isinstance(footer, bytes) else thrift.write(footer)
    return b"".join([MAGIC, *pages, data, len(data).to_bytes(4, "little"), MAGIC])


def opened(file: bytes | memoryview, **options: object) -> pq.ParquetFile:
    """Open a file that is in memory."""
    return pq.ParquetFile(pa.BufferReader(file), pre_buffer=False, **options)


def leaves(footer: Struct) -> Iterator[list[Struct]]:
    """Yield, for each leaf column, the nodes from its top-level column down to itself."""
    root, *rest = footer[File.SCHEMA]
    nodes = iter(rest)

    def below(parent: Struct, path: list[Struct]) -> Iterator[list[Struct]]:
        for _, node in zip(range(parent.get(Node.CHILDREN, 0)), nodes, strict=False):
            if node.get(Node.CHILDREN) or Node.TYPE not in node:
                yield from below(node, [*path, node])
            else:
                yield [*path, node]

    return below(root, [])


def leaf_owners(footer: Struct) -> list[int]:
    """Give, for each leaf, the position of its top-level column."""
    places = {id(nodes[0]): place for place, nodes in enumerate(_subtrees(footer))}
    return [places[id(path[0])] for path in leaves(footer)]


def only(footer: Struct, kept: Collection[int]) -> Struct:
    """Give the footer of a file that has just the top-level columns at these positions."""
    wanted = [owner in kept for owner in leaf_owners(footer)]
    nodes = [node for place, own in enumerate(_subtrees(footer)) if place in kept for node in own]
    groups = [
        group | {Group.CHUNKS: list(compress(group[Group.CHUNKS], wanted))}
        for group in footer[File.GROUPS]
    ]
    root = footer[File.SCHEMA][0] | {Node.CHILDREN: len(kept)}
    return footer | {File.SCHEMA: [root, *nodes], File.GROUPS: groups}


def _subtrees(footer: Struct) -> Iterator[list[Struct]]:
    """Yield the nodes of each top-level column."""
    nodes, to_come = [], 1
    for node in footer[File.SCHEMA][1:]:
        nodes.append(node)
        to_come += node.get(Node.CHILDREN, 0) - 1
        if not to_come:
            yield nodes
            nodes, to_come = [], 1


def columns(footer: Struct) -> Iterator[tuple[int, Struct]]:
    """Yield the `ColumnMeta` of every chunk, after the number of its leaf."""
    for group in footer.get(File.GROUPS, ()):
        for leaf, chunk in enumerate(group[Group.CHUNKS]):
            yield leaf, chunk[Chunk.COLUMN]


def row_counts(metadata: pq.FileMetaData, data: bytes) -> list[int]:
    """Count the rows of each row group. Every draw rests on these, so raise if they disagree.

    `data` is the footer that pyarrow read as `metadata`.
    """
    counts = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    if min(counts, default=0) < 0 or sum(counts) > MAX_RECORDS:
        raise ValueError("it gives an impossible number of rows")
    if sum(counts) < metadata.num_rows:
        raise ValueError("its row groups have fewer rows than its total")
    if sum(counts) > metadata.num_rows:
        # Some writers leave the total at 0. The row groups are right if their columns agree.
        tree, _ = thrift.read(data)
        paths = list(leaves(tree))
        for group, count in zip(tree[File.GROUPS], counts, strict=True):
            for path, chunk in zip(paths, group[Group.CHUNKS], strict=True):
                values = chunk[Chunk.COLUMN][ColumnMeta.VALUES]
                is_repeated = any(node[Node.REPETITION] == Node.REPEATED for node in path)
                if values < count or (values > count and not is_repeated):
                    raise ValueError("its counts of rows do not agree")
    return counts


# The annotations that Arrow has no type for, and so would not write back.

_ENUM, _TIME, _JSON, _BSON, UUID, _VARIANT, _GEOMETRY, _GEOGRAPHY = (
    field(number, STRUCT) for number in (4, 7, 12, 13, 14, 16, 17, 18)
)
SHAPES = {_GEOMETRY, _GEOGRAPHY}
_KEPT = {_ENUM, _TIME, _JSON, _BSON, UUID, _VARIANT, *SHAPES}
_OLD_KEPT = (4, 7, 8, 19, 20, 21)  # ENUM, the two of TIME, JSON, BSON and INTERVAL

Marks = tuple[tuple[bytes, bytes], ...]  # Each has a node's `place`, and its annotation in Thrift.


def place(column: bytes, leaf: int = 0, height: int = 0) -> bytes:
    """Name a node by its top-level column, a leaf's number in that, and its height over the leaf.

    Writers name the levels of a list in different ways, so a path of names would not do.
    """
    return b"%d %d %s" % (leaf, height, column)


def marks_of(tree: Struct) -> Marks:
    """Collect the annotations that Arrow would lose."""
    marks = []
    for where, node in _nodes(tree):
        own = {key: node[key] for key in (Node.OLD_ANNOTATION, Node.ANNOTATION) if key in node}
        if own.get(Node.OLD_ANNOTATION) in _OLD_KEPT or _KEPT & {*own.get(Node.ANNOTATION, ())}:
            marks.append((where, thrift.write(own)))
    return tuple(sorted(marks))


def restore_marks(tree: Struct, marks: Marks) -> None:
    """Put these annotations in place of those that Arrow wrote."""
    wanted = dict(marks)
    for where, node in _nodes(tree):
        if where in wanted:
            node.pop(Node.OLD_ANNOTATION, None)
            node.pop(Node.ANNOTATION, None)
            node |= thrift.read(wanted[where])[0]


def places_of(kinds: set[int], marks: Marks) -> list[bytes]:
    """List the places that are marked as any of these logical types."""
    return [at for at, own in marks if kinds & {*thrift.read(own)[0].get(Node.ANNOTATION, ())}]


def marks_within(names: Iterable[str], marks: Marks) -> Marks:
    """Keep the marks of these top-level columns."""
    wanted = {name.encode() for name in names}
    return tuple((at, own) for at, own in marks if at.split(b" ", 2)[-1] in wanted)


def _nodes(tree: Struct) -> Iterator[tuple[bytes, Struct]]:
    """Yield each leaf and the group just above it, which is where VARIANT is marked."""
    numbers: Counter[bytes] = Counter()
    for path in leaves(tree):
        name = path[0][Node.NAME]
        for height, node in enumerate(path[:-3:-1]):
            yield place(name, numbers[name], height), node
        numbers[name] += 1
