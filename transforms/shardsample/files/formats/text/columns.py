"""The groups, weights and draws of a block of CSV or JSON Lines, from only the named columns."""

import re
from typing import Any

from shardsample.core.strata import Strata
from shardsample.files.formats import fields
from shardsample.files.formats.request import Request
from shardsample.files.formats.text import csv_cells
from shardsample.files.formats.text.blocks import Block
from shardsample.files.formats.text.json_columns import JsonColumns
from shardsample.files.formats.text.sniffing import TextFile
from shardsample.files.splits import Split


class TextColumns:
    def __init__(self, text: TextFile, split: Split, request: Request) -> None:
        assert text.layout is not None
        kind = JsonColumns if text.layout.format == "jsonl" else _CsvColumns
        self._columns: JsonColumns | _CsvColumns = kind(text, split, request)

    def read(self, block: Block, strata: Strata) -> tuple[Any, ...]:
        named = self._columns.fields
        parsed = self._columns.parse(block) if named.positions else {}
        return named.convert(parsed, len(block), strata)


class _CsvColumns:
    def __init__(self, text: TextFile, split: Split, request: Request) -> None:
        assert text.layout is not None
        self._layout = layout = text.layout
        self.fields = fields.Fields(layout.columns, layout.folders, split, request)
        weight = self.fields.positions.get(request.options.weight)
        if weight is not None:
            cells = [row[weight].strip() for row in text.preview if weight < len(row)]
            self.fields.decimal_comma = _has_decimal_comma(cells, layout.delimiter == ";")

    def parse(self, block: Block) -> dict[str, Any]:
        positions = self.fields.positions
        found = csv_cells.columns(block.packed(), len(block), self._layout, [*positions.values()])
        return dict(zip(positions, found, strict=True))


def _has_decimal_comma(cells: list[str], semicolons: bool) -> bool:
    """By the first rows' weights, and else by the delimiter: `;` goes with decimal commas."""
    commas = [cell for cell in cells if re.fullmatch(r"[\d.]*,\d+", cell)]
    if any(semicolons or not re.fullmatch(fields.COMMA_THOUSANDS, cell) for cell in commas):
        return True
    points = [cell for cell in cells if "." in cell]
    unclear = all(re.fullmatch(fields.DOT_THOUSANDS, cell) for cell in points)
    return semicolons and unclear and len(points) < len(cells)
