"""Plain lines, CSV, TSV and JSON Lines. An item is a record's bytes, with its line end."""

from typing import Any

from shardsample.files.formats.text.guessing import guess_layout
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.reader import TextReader

__all__ = ["LAYOUT", "READER", "guess_layout", "write_table"]
READER, LAYOUT = TextReader, TextLayout


def write_table(table: Any, format: str) -> bytes:
    from shardsample.files.formats.arrow import as_text

    return as_text.write(table, format)
