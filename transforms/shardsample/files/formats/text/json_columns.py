"""The named fields of a block of JSON Lines.

Arrow parses a block in bulk. One that it refuses, or cannot be trusted with, goes through the
standard library, which gives the same values.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, permutations
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from shardsample.core import priorities
from shardsample.files.errors import RecordError
from shardsample.files.formats import fields
from shardsample.files.formats.names import Path, match_column
from shardsample.files.formats.request import Request
from shardsample.files.formats.text import json_lines
from shardsample.files.formats.text.blocks import Block
from shardsample.files.formats.text.sniffing import TextFile
from shardsample.files.splits import Split

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
# Arrow's parser crashes on a `null` outside any object, stops at a NUL byte, and takes two objects
# on one line for two rows. A match inside a string only sends the block the slower way.
_UNSAFE = r'\}(\s*(null|\x00)|[ \t\r]*\{\s*["}])'


class JsonColumns:
    def __init__(self, text: TextFile, split: Split, request: Request) -> None:
        assert text.layout is not None
        self._encoding, self._request = text.layout.held_encoding, request
        self._ids = request.ids
        file = split.source.name
        names = list(dict.fromkeys(chain.from_iterable(text.preview)))
        folders = [name for name in text.layout.folders if name not in names]
        depth = max(name.count(".") for name in request.columns)
        nested = list(dict.fromkeys(p for r in text.preview for p in _nested(r, depth)))
        # Where each column may be. The first of these that has a value counts.
        self._paths: dict[str, list[Path]] = {}
        for name in request.columns:
            if (index := match_column(name, names + folders, file)) is None:
                # A field may first appear far into the file, under either reading of its name.
                index = match_column(name, [".".join(path) for path in nested], file)
                path = tuple(name.split(".")) if index is None else nested[index]
                self._paths[name] = list(dict.fromkeys([(name,), path]))
            elif index < len(names):
                self._paths[name] = [(names[index],)]
        self.fields = fields.Fields(list(self._paths), folders, split, request)

    def parse(self, block: Block) -> dict[str, Any]:
        with suppress(ValueError):  # Arrow's refusal.
            if (columns := self._in_bulk(block)) is not None:
                return columns
        records = list(self._records(block, np.arange(len(block))))
        return {name: self._texts(records, name) for name in self._paths}

    def _in_bulk(self, block: Block) -> dict[str, Any] | None:
        data, types = block.packed(), self._types(block)
        if types is None or self._encoding not in (None, "utf-8") or not _is_safe(data):
            return None
        table = arrow_json.read_json(
            pa.BufferReader(data),
            arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            arrow_json.ParseOptions(
                explicit_schema=pa.schema(_fields(types)), unexpected_field_behavior="ignore"
            ),
        )
        table.validate(full=True)
        columns = {
            name: pc.coalesce(*(fields.column_at(table, path) for path in paths))
            for name, paths in self._paths.items()
        }
        exact = all(self._is_exact(name, column) for name, column in columns.items())
        return columns if exact and table.num_rows == len(block) else None

    def _types(self, block: Block) -> dict[Path, Any] | None:
        """The type that a few of the records give each field, if they are all plain values."""
        some: list[Any] = []
        with suppress(RecordError):  # Parsing them all will find the first fault.
            some.extend(self._records(block, np.arange(0, len(block), len(block) // 16 + 1)))
        types: dict[Path, Any] = {}
        for name, paths in self._paths.items():
            kinds = {type(_value(record, paths)) for record in some} - {type(None)}
            only_a_weight = name not in (*self._request.by, *self._ids)
            if float in kinds or (int in kinds and only_a_weight):
                kinds = {float}
            types |= dict.fromkeys(paths, _TYPES.get(next(iter(kinds), str)))
        one_holds_another = any(a == b[: len(a)] for a, b in permutations(types, 2))
        return None if one_holds_another or None in types.values() else types

    def _is_exact(self, name: str, column: Any) -> bool:
        """False where Arrow may have rounded a key, or the slow path has a better error."""
        if name in self._ids:
            return column.type in (pa.string(), pa.int64())
        if name == self._request.options.weight and column.type == pa.bool_():
            return False
        if name in self._request.by and column.type == pa.float64():
            return not pc.any(pc.greater_equal(pc.abs(column), 2.0**53)).as_py()
        return True

    def _records(self, block: Block, index: Any) -> Iterator[dict[str, Any] | None]:
        for position, line in zip(index.tolist(), block.cut(index), strict=True):
            try:
                record = json_lines.parse(line, self._encoding)
            except ValueError as error:
                raise RecordError(position, f"this line {error}") from None
            if not (record is None or isinstance(record, dict)):
                raise RecordError(position, "this line is not a JSON object, so it has no columns")
            yield record

    def _texts(self, records: Sequence[Any], name: str) -> Any:
        texts, paths, is_id = [], self._paths[name], name in self._ids
        for index, record in enumerate(records):
            value = _value(record, paths)
            if isinstance(value, list | dict):
                raise RecordError(index, f"{name!r} is a list or an object, not a plain value")
            text = None if value is None else fields.label(value)
            if is_id and isinstance(value, float | bool):
                raise RecordError(index, priorities.bad_id_type(json_lines.spell(value)))
            texts.append(text and text.encode(errors="backslashreplace"))
        return pa.array(texts, pa.string())


def _is_safe(data: memoryview) -> bool:
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(data)])
    # Arrow's regular expressions search ten times as fast as Python's.
    return (
        bool(re.match(rb"\s*\{", data)) and not pc.match_substring_regex(whole, _UNSAFE)[0].as_py()
    )


def _nested(record: Mapping[str, Any], depth: int) -> Iterator[Path]:
    """The paths of the fields inside a record's fields, down to `depth` levels below them."""
    for name, value in record.items():
        if depth and isinstance(value, dict):
            yield from ((name, inner) for inner in value)
            yield from ((name, *path) for path in _nested(value, depth - 1))


def _value(record: Any, paths: Sequence[Path]) -> Any:
    for path in paths:
        value = record
        for name in path:
            value = value.get(name) if isinstance(value, dict) else None
        if value is not None:
            return value
    return None


def _fields(types: Mapping[Path, Any]) -> list[tuple[str, Any]]:
    """Arrow's fields for the types at these paths, with structs around the nested ones."""
    result = []
    for name in dict.fromkeys(path[0] for path in types):
        below = {path[1:]: kind for path, kind in types.items() if path[0] == name}
        result.append((name, below[()] if () in below else pa.struct(_fields(below))))
    return result
