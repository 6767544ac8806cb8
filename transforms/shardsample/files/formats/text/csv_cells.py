"""CSV records as columns of text, in which an empty or missing cell is null.

Arrow parses the records in bulk. Those that it refuses, such as ragged rows, go through the
standard library, which gives the same values.
"""

import codecs
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from shardsample.files.formats.text import encodings

if TYPE_CHECKING:
    from shardsample.files.formats.text.layout import TextLayout


def columns(data: memoryview, count: int, layout: "TextLayout", wanted: Sequence[int]) -> list[Any]:
    """The columns at the `wanted` positions, of `count` records that lie back to back."""
    found = _in_bulk(memoryview(layout.dialect.standard(data)), layout, wanted)
    if found is None or len(found[0]) != count:
        found = _transposed(list(layout.dialect.rows(data)), wanted)
    return [_decoded(column, layout.held_encoding) for column in found]


def _in_bulk(data: memoryview, layout: "TextLayout", wanted: Sequence[int]) -> list[Any] | None:
    if data[:3].tobytes() == codecs.BOM_UTF8:  # Arrow would take it off the first record.
        return None
    names = [f"f{index}" for index in wanted]
    with suppress(pa.ArrowInvalid, KeyError):
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, autogenerate_column_names=True
            ),
            csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char=layout.quotes and '"',
                escape_char=layout.dialect.free_escape or False,
                newlines_in_values=True,
            ),
            csv.ConvertOptions(
                include_columns=list(set(names)),
                column_types=dict.fromkeys(names, pa.binary()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        return [table[name] for name in names]
    return None


def _transposed(rows: Sequence[list[str]], wanted: Sequence[int]) -> list[Any]:
    cells = (
        [row[i].encode("latin-1") if i < len(row) and row[i] else None for row in rows]
        for i in wanted
    )
    return [pa.chunked_array([column], pa.binary()) for column in cells]


def _decoded(column: Any, encoding: str | None) -> Any:
    with suppress(pa.ArrowInvalid):
        text = column.cast(pa.string())
        if encoding in (None, "utf-8") or pc.all(pc.string_is_ascii(text)).as_py():
            return text
    encoded = column.combine_chunks().dictionary_encode()
    values = [encodings.decode(value, encoding) for value in encoded.dictionary.to_pylist()]
    return pa.array(values, pa.string()).take(encoded.indices)
