"""Finding an Iceberg table's current metadata file, and reading its columns from that.

Without a catalog, only the names in the table's folder say which file is current. So the choice is
checked against the other files there, and a doubt is refused.
"""

import gzip
import json
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
from pyiceberg import conversions, types
from pyiceberg.schema import Schema
from pyiceberg.table.metadata import TableMetadata, TableMetadataUtil

from shardsample.files import storage
from shardsample.files.errors import InputError
from shardsample.files.tables.log import TableColumn, cause, real_path
from shardsample.files.tables.roots import METADATA_FILE, VERSIONED

Defaults = Mapping[int, object]  # Each field's value in older files, as JSON, by the field's id.
_HINT = "version-hint.text"
_MOST_SHOWN = 4
_TYPES = {
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "date": pa.date32(),
    "time": pa.time64("us"),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "timestamp_ns": pa.timestamp("ns"),
    "timestamptz_ns": pa.timestamp("ns", "UTC"),
    "string": pa.string(),
    "uuid": pa.uuid(),
    "binary": pa.binary(),
    "geometry": pa.binary(),
    "geography": pa.binary(),
    "unknown": pa.null(),
}


class Metadata(NamedTuple):
    """A table's current metadata file, and what it holds."""

    path: str
    table: TableMetadata
    defaults: Defaults  # We read these ourselves, as PyIceberg takes those of some types only.
    notes: tuple[str, ...] = ()


def load(given: str, catalog: str | None) -> Metadata:
    """Read the metadata of a table, given its name in a catalog, its metadata file or folder."""
    if catalog:
        from pyiceberg.catalog import load_catalog

        try:
            table = load_catalog(catalog).load_table(given)
        except Exception as error:
            problem = f"cannot load it from the catalog {catalog!r}: {cause(error)}"
            raise InputError(f"{given}: {problem}") from error
        return Metadata(real_path(table.metadata_location), table.metadata, {})
    path, notes = real_path(given), list[str]()
    if METADATA_FILE.search(given):
        document = _document(path)
    else:
        folder = f"{path}/metadata"
        names = storage.names_in(folder, strict=True)
        name = _by_name(given, folder, names)
        path = f"{folder}/{name}"
        document = _document(path)
        notes += _check_against_others(given, folder, names, name, document)
    defaults = dict(_taken_defaults([document.get("schema"), document.get("schemas")]))
    try:
        return Metadata(path, TableMetadataUtil.parse_obj(document), defaults, tuple(notes[:1]))
    except Exception as error:
        raise InputError(
            f"{given}: PyIceberg does not accept {path} ({cause(error)}); if it is sound, use "
            "--engine spark --table, with Iceberg set up in Spark"
        ) from error


def _document(path: str) -> dict[str, Any]:
    """Read the JSON of a metadata file, which may be compressed."""
    data = storage.read_all(path)
    try:
        return {**json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)}
    except (ValueError, TypeError, EOFError, OSError, zlib.error):
        problem = "is cut off or damaged; restore it, or give an older metadata file as the input"
        raise ValueError(f"{path} {problem}") from None


def _taken_defaults(part: object) -> Iterator[tuple[int, object]]:
    """Remove the defaults from a part of a schema, and yield those that readers need."""
    if isinstance(part, dict):
        part.pop("write-default", None)
        if "initial-default" in part:
            yield part["id"], part.pop("initial-default")
        part = list(part.values())
    for inner in part if isinstance(part, list) else ():
        yield from _taken_defaults(inner)


def _by_name(given: str, folder: str, names: Sequence[str]) -> str:
    """Choose the current metadata file by the hint, or else by the highest number.

    Hadoop's tables commit by renaming a file to the next `vN`. A catalog's files are `N-uuid`.
    """
    versions: dict[int, list[str]] = {}
    for name in names:
        if (number := _number(name)) is not None:
            versions.setdefault(number, []).append(name)
    if _HINT in names:
        hint = storage.read_all(f"{folder}/{_HINT}").decode().strip()
        if not hint.isdigit():
            return hint if METADATA_FILE.search(hint) else f"{hint}.metadata.json"
        number = int(hint)
        while f"v{number + 1}." in "".join(versions.get(number + 1, ())):  # The hint may lag.
            number += 1
        candidates = versions.get(number, [])
    else:
        candidates = versions[max(versions)] if versions else []
    if len(candidates) != 1:
        raise _undecided(given, sorted(candidates), "")
    return candidates[0]


def _check_against_others(
    given: str, folder: str, names: Sequence[str], chosen: str, ours: dict[str, Any]
) -> Iterator[str]:
    """Yield notes on other files, or stop if the table went on after the chosen one.

    It also stops if a later table took the folder.
    """
    time = ours.get("last-updated-ms", 0)
    for name, other in _other_histories(folder, names, chosen, ours):
        is_ours = other.get("table-uuid") == ours.get("table-uuid")
        is_later = other.get("last-updated-ms", 0) > time
        log = other.get("metadata-log") or []
        # A hint outranks a file that branched off earlier, as that of a failed commit does.
        is_aside = _HINT in names and log and all(one["timestamp-ms"] < time for one in log)
        if is_later and not is_ours:
            raise _undecided(given, [chosen, name], ", which is of a later table in this folder")
        if (is_later and not is_aside) or (is_ours and chosen in _ancestors(other)):
            raise _undecided(given, [chosen, name], ", which was written later")
        if is_later:
            yield f"{given}: read {chosen}, as {_HINT} says, although {name} was written later"
        elif not is_ours:
            yield f"{given}: read {chosen}; the folder also holds {name}, of an earlier table"


def _other_histories(
    folder: str, names: Sequence[str], chosen: str, ours: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Read the last file of each run of versions that the chosen file's log does not account for.

    A table may keep thousands of these files, so those inside a run are not read.
    """
    left = set(filter(METADATA_FILE.search, names)) - {chosen, *_ancestors(ours)}
    runs: dict[tuple[bool, int], list[str]] = {}
    for name in sorted(left):
        runs.setdefault((name.startswith("v"), _number(name) or 0), []).append(name)
    for (is_hadoops, number), some in sorted(runs.items(), reverse=True):
        is_inside = number and len(some) == len(runs.get((is_hadoops, number + 1), ())) == 1
        for name in some:
            if name in left and not is_inside:
                try:
                    other = _document(f"{folder}/{name}")
                except ValueError:  # It was never finished, or it has just been cleared away.
                    continue
                if "format-version" in other:
                    left -= _ancestors(other)
                    yield name, other


def _ancestors(document: dict[str, Any]) -> set[str]:
    """Name the earlier metadata files that this one's log lists."""
    return {one["metadata-file"].rpartition("/")[2] for one in document.get("metadata-log") or ()}


def _number(name: str) -> int | None:
    """Read the version in a metadata file's name, if it has one."""
    return int(match[1] or match[2]) if (match := VERSIONED.match(name)) else None


def _undecided(given: str, candidates: Sequence[str], why: str) -> InputError:
    """Make the error for a folder in which any of these files could be the current one."""
    listed = f": {' or '.join(candidates[:_MOST_SHOWN])}{why}" if candidates else ""
    return InputError(
        f"{given}: the folder does not tell which metadata file is the current one{listed}; "
        "give that file as the input, or use --catalog and --table"
    )


def columns_of(
    schema: Schema, name_mapping: str | None, defaults: Defaults
) -> tuple[TableColumn, ...]:
    """Describe the columns. `name_mapping` is the JSON that names them in files with no ids."""
    names = dict(_mapped_names(json.loads(name_mapping))) if name_mapping else None
    return tuple(_column(field, names, defaults) for field in schema.fields)


def _column(
    field: types.NestedField, names: dict[int, tuple[str, ...]] | None, defaults: Defaults
) -> TableColumn:
    """Describe one field, with the fields inside it."""
    kind = field.field_type
    children: tuple[TableColumn, ...] = ()
    if isinstance(kind, types.StructType):
        children = tuple(_column(child, names, defaults) for child in kind.fields)
        arrow = pa.struct([child.field for child in children])
    elif isinstance(kind, types.ListType):
        children = (_column(kind.element_field, names, defaults),)
        arrow = pa.list_(children[0].field)
    elif isinstance(kind, types.MapType):
        children = tuple(
            _column(part, names, defaults) for part in (kind.key_field, kind.value_field)
        )
        arrow = pa.map_(children[0].field, children[1].field)
    elif isinstance(kind, types.DecimalType):
        arrow = pa.decimal128(kind.precision, kind.scale)
    elif isinstance(kind, types.FixedType):
        arrow = pa.binary(len(kind))
    else:
        arrow = _TYPES[str(kind).partition("(")[0]]
    return TableColumn(
        pa.field(field.name, arrow, not field.required),
        field.field_id,
        None if names is None else names.get(field.field_id, ()),
        children,
        _default(field, defaults.get(field.field_id, field.initial_default), defaults),
    )


def _default(field: types.NestedField, value: Any, defaults: Defaults) -> object:
    """Turn the JSON of a field's default into a value that Arrow takes."""
    kind = field.field_type
    if value is None:
        return None
    if isinstance(kind, types.StructType):  # A field that it leaves out has its own default.
        given = {**defaults, **{int(id): inner for id, inner in value.items()}}
        return {f.name: _default(f, given.get(f.field_id), defaults) for f in kind.fields}
    if isinstance(kind, types.ListType):
        return [_default(kind.element_field, inner, defaults) for inner in value]
    if isinstance(kind, types.MapType):
        keys = [_default(kind.key_field, key, defaults) for key in value["keys"]]
        values = [_default(kind.value_field, inner, defaults) for inner in value["values"]]
        return list(zip(keys, values, strict=True))
    try:
        if str(kind).endswith("_ns"):
            return pa.scalar(value).cast(_TYPES[str(kind)]).value
        value = conversions.from_json(kind, value)  # type: ignore[arg-type]
    except (ValueError, TypeError, ArithmeticError, NotImplementedError):
        raise ValueError(
            f"the default of {field.name!r}, {value!r}, cannot be read as {kind}; "
            "use --engine spark --table, with Iceberg set up in Spark"
        ) from None
    return value.bytes if isinstance(value, uuid.UUID) else value


def _mapped_names(fields: list[Any]) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield the id of each field in a name mapping, at any depth, with its names."""
    for field in fields:
        yield field.get("field-id"), tuple(field["names"])
        yield from _mapped_names(field.get("fields") or [])
