"""The named columns of a block of CSV or JSON Lines."""

from typing import Any

from shardsample.files.columns import fields
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import csv_cells
from shardsample.files.formats.text.blocks import Block
from shardsample.files.formats.text.json_columns import JsonColumns
from shardsample.files.formats.text.sniffing import TextFile
from shardsample.files.splits import FileSplit


class _CsvColumns:
    def __init__(self, text: TextFile, split: FileSplit, query: Query) -> None:
        assert text.layout is not None
        self._layout = layout = text.layout
        self.fields = fields.Fields(layout.columns, layout.folders, split, query)
        self.fields.decimal_comma = {
            name for name, path in self.fields.paths.items() if layout.has_decimal_comma(path[0])
        }

    def parse(self, block: Block) -> dict[str, Any]:
        positions = self.fields.positions
        found = csv_cells.of_block(block, self._layout, [*positions.values()])
        return dict(zip(positions, found, strict=True))


Columns = JsonColumns | _CsvColumns


def columns_of(text: TextFile, split: FileSplit, query: Query) -> Columns:
    assert text.layout is not None
    columns = (JsonColumns if text.layout.format == "jsonl" else _CsvColumns)(text, split, query)
    columns.fields.is_typed = False
    return columns
