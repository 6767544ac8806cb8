"""The named fields of a block of JSON Lines.

msgspec checks each line and builds only those fields. A line that it refuses, such as one with a
NaN, goes through the standard library, which gives the same values or says what is wrong.
"""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from shardsample.core.checks import bad_id_type
from shardsample.files.columns import fields
from shardsample.files.columns.names import Path, match_column
from shardsample.files.errors import RecordError
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import inference, json_lines
from shardsample.files.formats.text.blocks import Block
from shardsample.files.formats.text.sniffing import TextFile
from shardsample.files.splits import FileSplit


class JsonColumns:
    def __init__(self, text: TextFile, split: FileSplit, query: Query) -> None:
        assert text.layout is not None
        self._encoding, self._query = text.layout.held_encoding, query
        file = split.source.name
        names = list(dict.fromkeys(chain.from_iterable(text.preview)))
        folders = [name for name in text.layout.folders if name not in names]
        depth = max((name.count(".") for name in query.named), default=0)
        nested = list(dict.fromkeys(p for r in text.preview for p in _nested(r, depth)))
        # Where each column may be. The first of these that has a value counts.
        self._paths: dict[str, list[Path]] = {}
        for name in query.named:
            if (index := match_column(name, names + folders, file)) is None:
                # A field may first appear far into the file, under either reading of its name.
                index = match_column(name, [".".join(path) for path in nested], file)
                path = tuple(name.split(".")) if index is None else nested[index]
                self._paths[name] = list(dict.fromkeys([(name,), path]))
            elif index < len(names):
                self._paths[name] = [(names[index],)]
        self.fields = fields.Fields(list(self._paths), folders, split, query)
        self._decode = None
        if self._encoding in (None, "utf-8") and not text.dialect.bare_cr:
            self._decode = _decoder(tuple(chain.from_iterable(self._paths.values())))

    def parse(self, block: Block) -> dict[str, Any]:
        records: list[Any] = []
        lines = io.BytesIO(block.packed())
        starts, ends = block.bounds(np.arange(len(block)))
        while len(records) < len(block):
            if self._decode:
                with suppress(Exception):  # Whatever it was, the line is parsed again below.
                    records.extend(map(self._decode, lines))
            if len(records) < len(block):
                line = block.data[starts[len(records)] : ends[len(records)]].tobytes()
                records.append(self._parse_slowly(line, len(records)))
        return {name: self._column(name, _values(records, p)) for name, p in self._paths.items()}

    def _parse_slowly(self, line: bytes, index: int) -> dict[str, Any] | None:
        try:
            record = json_lines.parse(line, self._encoding)
        except ValueError as error:
            raise RecordError(index, f"this line {error}") from None
        if record is None or isinstance(record, dict):
            return record
        raise RecordError(index, "this line is not a JSON object, so it has no columns")

    def _column(self, name: str, values: list[Any]) -> Any:
        kinds = set(map(type, values))
        is_id = name in self._query.ids
        is_only_tested = name in self._query.optional and name not in self._query.by
        if is_only_tested and not is_id and kinds & {list, dict}:
            # A condition can ask only whether such a value is null, so its insides are left out.
            return pa.array([None if v is None else [] for v in values], pa.list_(pa.null()))
        if wrong := kinds & ({list, dict, float, bool} if is_id else {list, dict}):
            index, value = next((i, v) for i, v in enumerate(values) if type(v) in wrong)
            if isinstance(value, list | dict):
                raise RecordError(index, f"{name!r} is a list or an object, not a plain value")
            raise RecordError(index, bad_id_type(json_lines.spell(value)))
        # Booleans become text, so that one that is given as a weight is refused with its line.
        if bool not in kinds and (column := inference.of_one_type(values, kinds)) is not None:
            return column
        return inference.as_text([v if v is None else fields.label(v) for v in values])


@lru_cache(maxsize=16)
def _decoder(paths: tuple[Path, ...]) -> Callable[[bytes], Any] | None:
    try:
        import msgspec

        return msgspec.json.Decoder(_shape(paths)).decode
    except ImportError:  # A worker may lack it.
        return None


def _shape(paths: Sequence[Path]) -> Any:
    """The type of a value of which only the fields at these paths are wanted."""
    if () in paths:
        return Any
    names = {path[0] for path in paths}
    if not all(map(str.isascii, names)):
        # msgspec can miss such a key of a `TypedDict` without an error, so every field is built.
        return dict[str, Any] | None
    below = {name: _shape([path[1:] for path in paths if path[0] == name]) for name in names}
    return TypedDict("Fields", below, total=False) | None  # type: ignore[operator]


def _nested(record: Mapping[str, Any], depth: int) -> Iterator[Path]:
    """The paths of the fields inside a record's fields, down to `depth` levels below them."""
    for name, value in record.items():
        if depth and isinstance(value, dict):
            yield from ((name, inner) for inner in value)
            yield from ((name, *path) for path in _nested(value, depth - 1))


def _values(records: list[Any], paths: Sequence[Path]) -> list[Any]:
    values = records
    for name in paths[0]:
        values = [value.get(name) if type(value) is dict else None for value in values]
    if not paths[1:]:
        return values
    pairs = zip(values, _values(records, paths[1:]), strict=True)
    return [other if value is None else value for value, other in pairs]
