"""The actions that add a Delta table's files, as `deltalake` gives them: a row for each file.

They become data files, and their partition values and statistics become bounds for a condition.
"""

import base64
import re
import uuid
from decimal import Decimal
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns.arrays import Mask, column_at
from shardsample.files.columns.names import nested_paths
from shardsample.files.formats.interface import Ints
from shardsample.files.tables.log import DataFile, DeletionVector, Snapshot, located
from shardsample.files.tables.schema import Route, columns_in, plain_type
from shardsample.files.where import Bounds, Condition

NEEDED = ("path", "size_bytes", "num_records", "deletion_vector", "partition")
# Z85 is the base 85 of Python's library with other punctuation, and lower case first.
_FROM_Z85 = str.maketrans(
    "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#",
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~",
)
_DIGITS_OF_A_DOUBLE = 15
_PER_MILLISECOND = {"us": 10**3, "ns": 10**6}
# The last time zone whose offset had seconds, Liberia's, gave it up in 1972.
_WHOLE_MINUTES_FROM = np.datetime64("1973-01-01")


def live_counts(actions: pa.Table) -> Ints:
    """Count each file's live rows. The result is not above 0 where the log has no count."""
    live: Ints = actions["num_records"].fill_null(0).to_numpy()
    deleted = _at(actions, "deletion_vector", "cardinality")
    return live if deleted is None else live - deleted.fill_null(0).to_numpy()


def files(snapshot: Snapshot, actions: pa.Table, matches: list[bool]) -> list[DataFile]:
    """Make a data file of each action. `matches` says of each whether all its rows match."""
    paths = [_path(snapshot.root, recorded) for recorded in actions["path"].to_pylist()]
    sizes, counts = actions["size_bytes"].to_pylist(), actions["num_records"].to_pylist()
    vectors = [None] * len(paths)
    if "deletion_vector" in actions.column_names:
        vectors = actions["deletion_vector"].to_pylist()
    names = [column.field.name for column in snapshot.columns if not column.is_stored]
    constants = {name: _partition_values(actions, name) for name in names}
    return [
        DataFile(
            path,
            path,
            max(size, 1),  # An empty file would be passed over, and here it is damage.
            snapshot=snapshot,
            rows=rows,
            constants={name: values[index] for name, values in constants.items()},
            deleted=vector["cardinality"] if vector else 0,
            deletes=_vector(snapshot.root, vector) if vector else b"",
            matches=matches[index],
        )
        for index, (path, size, rows, vector) in enumerate(
            zip(paths, sizes, counts, vectors, strict=True)
        )
    ]


def _partition_values(actions: pa.Table, name: str) -> list[object]:
    """List each file's value of a partition column, as `pa.scalar` takes it."""
    if not actions.num_rows:
        return []
    values = actions["partition"].combine_chunks().field(name)
    if pa.types.is_temporal(values.type):  # Python's types hold neither year 0 nor year 10000.
        values = values.cast(pa.int32() if values.type.bit_width == 32 else pa.int64())
    return list(values.to_pylist())


def _path(root: str, recorded: str) -> str:
    """Locate a URI of the log. Those of a shallow clone lead to another table."""
    is_absolute = re.match(r"/|[a-zA-Z][\w+.-]*:/", recorded)
    return located(unquote(recorded)) if is_absolute else f"{root}/{unquote(recorded)}"


def _vector(root: str, vector: dict[str, Any]) -> DeletionVector:
    """Find a deletion vector: inline ("i"), named by a UUID ("u"), or at a path."""
    kind, text, size = vector["storageType"], vector["pathOrInlineDv"], vector["sizeInBytes"]
    if kind == "i":
        return DeletionVector(_z85(text)[:size])
    if kind == "u":
        name = f"deletion_vector_{uuid.UUID(bytes=_z85(text[-20:]))}.bin"
        path = "/".join(filter(None, [root, text[:-20], name]))
    else:
        path = _path(root, text)
    # In a file, it lies between its length and its checksum, which have 4 bytes each.
    return DeletionVector(path, vector["offset"] or 1, size + 8)


def _z85(text: str) -> bytes:
    """Decode the base 85 in which the log holds bytes."""
    return base64.b85decode(text.translate(_FROM_Z85))


def verdicts(
    where: Condition, snapshot: Snapshot, actions: pa.Table, is_widened: bool
) -> tuple[Mask, Mask]:
    """Say of each file whether any row may match, and whether all must."""
    bounds = {}
    for name, route in columns_in(where, snapshot).items():
        if route[0].is_stored:
            bounds[name] = _of_statistics(actions, route, is_widened)
        elif (values := _at(actions, "partition", route[0].field.name)) is not None:
            bounds[name] = Bounds.exactly(values)
    return where.verdicts(bounds, actions.num_rows)


def _of_statistics(actions: pa.Table, route: Route, is_widened: bool) -> Bounds:
    """Bound a column by the files' statistics, which hold even where rows are deleted.

    The bounds can only be too wide. A count of nulls says something only if it is none or all.
    """
    kind, unknown = plain_type(route), pa.nulls(actions.num_rows, pa.int64())
    stored = [name for column in route for name in column.names or ()]
    low, high, nulls = (_at(actions, name, *stored) for name in ("min", "max", "null_count"))
    is_exact_enough = not (
        # deltalake writes the bounds of decimals as doubles.
        (pa.types.is_decimal(kind) and kind.precision > _DIGITS_OF_A_DOUBLE)
        # A 0.1 that was written for a float is not the double that the float has become.
        or (is_widened and kind == pa.float64())
    )
    if low is None or high is None or not is_exact_enough:
        low = high = pa.nulls(actions.num_rows, kind)
    elif pa.types.is_decimal(kind):
        step = Decimal(1).scaleb(-kind.scale)
        low, high = pc.subtract(low, step), pc.add(high, step)
    elif pa.types.is_timestamp(kind):
        low, high = _moved_outward(low, -1), _moved_outward(high, 1)
    elif pa.types.is_string(kind):
        # Spark has ended a cut maximum with U+FFFD, which is below an emoji, and has left a ? where
        # it cut an emoji in half. What comes before those is the start of the greatest text.
        high = pc.replace_substring_regex(high.cast(kind), r"\??\x{FFFD}+$", "")
    rows = actions["num_records"].combine_chunks()
    # With a count of 0, which is checked when the file is opened, all of it would seem null.
    nulls = unknown if nulls is None else pc.if_else(pc.greater(rows, np.int64(0)), nulls, None)
    return Bounds(low, high, nulls, rows, truncated=True)


def _moved_outward(times: pa.Array, direction: int) -> pa.Array:
    """Widen bounds of timestamps by what their writer may have dropped.

    All writers cut them to milliseconds. Spark has also dropped the seconds of a zone's offset.
    """
    unit, ticks = times.type.unit, times.cast(pa.int64())
    margin = _PER_MILLISECOND[unit] - 1
    if times.type.tz:
        is_early = pc.less(ticks, _WHOLE_MINUTES_FROM.astype(f"M8[{unit}]").astype(np.int64))
        margin = pc.if_else(is_early, margin + 59_000 * _PER_MILLISECOND[unit], margin)
    return pc.add(ticks, pc.multiply(margin, direction)).cast(times.type)


def _at(actions: pa.Table, *path: str) -> pa.Array | None:
    """Get a field inside one of the actions' columns, or None if the log has nothing there."""
    has_it = path in nested_paths(field for field in actions.schema if field.name == path[0])
    return column_at(actions, path).combine_chunks() if has_it else None
