"""Plain lines, CSV, TSV and JSON Lines. An item is a record's bytes, with its line end."""

from shardsample.files.formats.text.guess_schema import guess_layout
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.reader import TextReader

__all__ = ["LAYOUT", "READER", "guess_layout"]
READER, LAYOUT = TextReader, TextLayout
