"""Parsing only the needed columns of a block of CSV or JSON Lines.

Arrow's parsers do it in bulk. A block that they refuse (ragged rows, mixed types) goes through the
standard library, which gives the same values.
"""

import io
import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.core import priorities
from shardsample.core.strata import Strata
from shardsample.files.errors import RecordError
from shardsample.files.formats import fields
from shardsample.files.formats.names import match_column
from shardsample.files.formats.request import Request
from shardsample.files.formats.text import encodings, headers
from shardsample.files.formats.text.blocks import Block
from shardsample.files.formats.text.sniffing import TextFile
from shardsample.files.splits import Split

_JSON_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class TextColumns:
    def __init__(self, text: TextFile, split: Split, request: Request) -> None:
        assert text.layout is not None
        self._layout, self._request = text.layout, request
        self._names = list(text.layout.columns)
        folders = list(text.layout.folders)
        if text.layout.format == "jsonl":
            self._names = list(dict.fromkeys(key for keys in text.preview for key in keys))
            folders = [name for name in folders if name not in self._names]
            # A field may first appear far into the file.
            for name in request.columns:
                if match_column(name, self._names + folders, split.source.name) is None:
                    self._names.append(name)
        self._fields = fields.Fields(self._names, folders, split, request)
        weight = self._fields.positions.get(request.options.weight)
        if text.layout.format == "csv" and weight is not None:
            cells = [row[weight].strip() for row in text.preview if weight < len(row)]
            self._fields.decimal_comma = _has_decimal_comma(cells, text.layout.delimiter == ";")

    def read(self, block: Block, strata: Strata) -> tuple[Any, ...]:
        positions = self._fields.positions
        parsed = {}
        if positions:
            parse = self._parse_csv if self._layout.format == "csv" else self._parse_json
            parsed = parse(block, positions)
        return self._fields.convert(parsed, len(block), strata)

    def _parse_csv(self, block: Block, positions: dict[str, int]) -> dict[str, Any]:
        from pyarrow import csv

        data, delimiter = block.packed(), str(self._layout.delimiter)
        names = list({f"f{index}" for index in positions.values()})
        # Arrow would take a byte-order mark off the block's first record.
        if data[:3].tobytes() != b"\xef\xbb\xbf":
            with suppress(pa.ArrowInvalid, KeyError):
                table = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(**_one_block(data), autogenerate_column_names=True),
                    csv.ParseOptions(
                        delimiter=delimiter,
                        quote_char=self._layout.quotes and '"',
                        newlines_in_values=True,
                    ),
                    csv.ConvertOptions(
                        include_columns=names,
                        column_types=dict.fromkeys(names, pa.binary()),
                        null_values=[""],
                        strings_can_be_null=True,
                    ),
                )
                if table.num_rows == len(block):
                    return {name: self._decoded(table[f"f{i}"]) for name, i in positions.items()}
        return self._parse_ragged(data, positions)

    def _parse_ragged(self, data: memoryview, positions: dict[str, int]) -> dict[str, Any]:
        lines = io.StringIO(data.tobytes().decode("latin-1"), newline="")
        rows = list(headers.reader(lines, str(self._layout.delimiter), self._layout.quotes))
        columns = {}
        for name, i in positions.items():
            cells = [row[i].encode("latin-1") if i < len(row) and row[i] else None for row in rows]
            columns[name] = self._decoded(pa.chunked_array([cells], pa.binary()))
        return columns

    def _decoded(self, column: Any) -> Any:
        encoding = self._layout.held_encoding
        with suppress(pa.ArrowInvalid):
            text = column.cast(pa.string())
            if encoding in (None, "utf-8") or pc.all(pc.string_is_ascii(text)).as_py():
                return text
        encoded = column.combine_chunks().dictionary_encode()
        values = [encodings.decode(value, encoding) for value in encoded.dictionary.to_pylist()]
        return pa.array(values, pa.string()).take(encoded.indices)

    def _parse_json(self, block: Block, positions: dict[str, int]) -> dict[str, Any]:
        from pyarrow import json as arrow_json

        keys = {name: self._names[index] for name, index in positions.items()}
        some = self._objects(block, np.arange(0, len(block), len(block) // 16 + 1), None)
        types = {}
        for name, key in keys.items():
            kinds = {type(record[key]) for record in some if record.get(key) is not None}
            if name not in (*self._request.by, *self._request.ids):
                kinds = {float if kind is int else kind for kind in kinds}
            types[key] = _JSON_TYPES.get(float if float in kinds else next(iter(kinds), str))
        data = block.packed()
        utf8 = self._layout.held_encoding in (None, "utf-8")
        if utf8 and None not in types.values():
            with suppress(pa.ArrowInvalid):
                table = arrow_json.read_json(
                    pa.BufferReader(data),
                    arrow_json.ReadOptions(**_one_block(data)),
                    arrow_json.ParseOptions(
                        explicit_schema=pa.schema(types), unexpected_field_behavior="ignore"
                    ),
                )
                table.validate(full=True)
                columns = {name: table[key] for name, key in keys.items()}
                if table.num_rows == len(block) and all(map(self._is_exact, columns.items())):
                    return columns
        records = self._objects(block, np.arange(len(block)), "is not a JSON object")
        return {name: self._json_texts(records, name, key) for name, key in keys.items()}

    def _is_exact(self, named: tuple[str, Any]) -> bool:
        """False where Arrow may have rounded a key, or the slow path has a better error."""
        name, column = named
        if name in self._request.ids:
            return column.type in (pa.string(), pa.int64())
        if name == self._request.options.weight and column.type == pa.bool_():
            return False
        if name in self._request.by and column.type == pa.float64():
            return not pc.any(pc.greater_equal(pc.abs(column), 2.0**53)).as_py()
        return True

    def _objects(self, block: Block, index: Any, problem: str | None) -> list[dict[str, Any]]:
        records = []
        for position, line in zip(index.tolist(), block.cut(index), strict=True):
            try:
                record = json.loads(encodings.decode(line, self._layout.held_encoding))
            except (ValueError, RecursionError):
                record = None
            if isinstance(record, dict):
                records.append(record)
            elif problem:
                raise RecordError(position, f"this line {problem}, so it has no columns")
        return records

    def _json_texts(self, records: list[dict[str, Any]], name: str, key: str) -> Any:
        is_id = name in self._request.ids
        texts = []
        for index, value in enumerate(record.get(key) for record in records):
            if isinstance(value, list | dict):
                raise RecordError(index, f"{name!r} is a list or an object, not a plain value")
            if is_id and isinstance(value, float | bool):
                raise RecordError(index, priorities.bad_id_type(json.dumps(value)))
            text = None if value is None else fields.label(value)
            texts.append(text and text.encode(errors="backslashreplace"))
        return pa.array(texts, pa.string())


def _one_block(data: memoryview) -> dict[str, Any]:
    return {"use_threads": False, "block_size": len(data) + 1}


def _has_decimal_comma(cells: list[str], semicolons: bool) -> bool:
    """By the first rows' weights, and else by the delimiter: `;` goes with decimal commas."""
    commas = [cell for cell in cells if re.fullmatch(r"[\d.]*,\d+", cell)]
    if any(semicolons or not re.fullmatch(fields.COMMA_THOUSANDS, cell) for cell in commas):
        return True
    points = [cell for cell in cells if "." in cell]
    unclear = all(re.fullmatch(fields.DOT_THOUSANDS, cell) for cell in points)
    return semicolons and unclear and len(points) < len(cells)
