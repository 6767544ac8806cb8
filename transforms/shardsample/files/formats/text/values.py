"""A sample of text records as Python dicts, and as an Arrow table."""

import json
from collections.abc import Callable, Sequence
from itertools import count, islice
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from shardsample.files.errors import InputError
from shardsample.files.formats.text import csv_cells, encodings, inference, json_lines
from shardsample.files.formats.text.cell_spans import CellSpans

if TYPE_CHECKING:
    from shardsample.files.formats.text.layout import TextLayout

_TYPES = {"float": pa.float64(), "int": pa.int64(), "str": pa.string()}


def dicts(layout: "TextLayout", items: Sequence[bytes]) -> list[Any]:
    if layout.format == "jsonl":
        return [_parsed(layout, item, json.loads) for item in items]
    if layout.format == "text":
        return [{"text": line} for line in layout.records(items)]
    layout.require_aligned()
    names, records = [*layout.columns, *layout.folders], []
    for item, row in zip(items, layout.dialect.rows(layout.ended(items).data.data), strict=True):
        if not item.isascii():
            row = [encodings.decode(cell.encode("latin-1"), layout.held_encoding) for cell in row]
        record: dict[str | None, Any] = dict(zip(names, row, strict=False))
        record |= dict.fromkeys(names[len(row) :])
        if len(row) > len(names):
            record[None] = row[len(names) :]
        records.append(record)
    return records


def table(layout: "TextLayout", items: Sequence[bytes]) -> Any:
    if layout.format == "text":
        return pa.table({"text": pa.array(layout.records(items), pa.string())})
    return _json_table(layout, items) if layout.format == "jsonl" else _csv_table(layout, items)


def _csv_table(layout: "TextLayout", items: Sequence[bytes]) -> Any:
    layout.require_aligned()
    records, names = layout.ended(items), [*layout.columns, *layout.folders]
    width = int(CellSpans(records, layout.dialect).widths.max(initial=0))
    # Cells beyond the header are named by their numbers, as with no header, if those are free.
    numbers = (str(number) for number in count(len(names) + 1) if str(number) not in names)
    names = [*names, *islice(numbers, max(0, width - len(names)))]
    found = csv_cells.columns(records.data.data, len(items), layout, range(len(names)))
    types = {**dict.fromkeys(layout.folders, "str"), **dict(layout.types)}
    typed = (
        column.cast(_TYPES[types[name]])
        if name in types
        else inference.from_text(column, layout.may_mark_thousands(name))
        for name, column in zip(names, found, strict=True)
    )
    return pa.Table.from_arrays(list(typed), names)


def _json_table(layout: "TextLayout", items: Sequence[bytes]) -> Any:
    records = [_parsed(layout, item, inference.loads_exactly) for item in items]
    try:
        is_shaped = layout.columns or layout.types
        are_objects = any(records) and all(isinstance(record, dict | None) for record in records)
        if is_shaped or are_objects or not records:
            return _objects_table(layout, records)
        return pa.table({"value": inference.from_json(records)})
    except RecursionError:
        raise InputError(f"{layout.name}: a sampled line {json_lines.TOO_DEEP}") from None


def _objects_table(layout: "TextLayout", records: Sequence[Any]) -> Any:
    """Chosen and added columns are there, in their order, even if no record has them."""
    columns, names = inference.from_objects(records)
    found, types = dict(zip(names, columns, strict=True)), dict(layout.types)
    own = [name for name in (names if records else layout.folders) if name not in types]
    nulls = pa.nulls(len(records), pa.string())
    found = {name: found.get(name, nulls) for name in layout.columns or [*own, *types]}
    return pa.table(found | {name: found[name].cast(_TYPES[kind]) for name, kind in types.items()})


def _parsed(layout: "TextLayout", item: bytes, loads: Callable[[str], Any]) -> Any:
    try:
        return json_lines.parse(item, layout.held_encoding, loads)
    except ValueError as error:
        start = encodings.decode(item[:40].strip(), layout.held_encoding)
        raise InputError(f"the sampled line that starts with {start!r} {error}") from None
