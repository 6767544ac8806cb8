"""Plain lines, CSV, TSV and JSON Lines. An item is a record's bytes, with its line end.

Records are copied as they were typed, and are parsed only as far as a run needs. The modules are
named for three jobs:

- *Guess* how the files are written. `guess_top` finds the header, `guess_schema` settles the rest,
  and `guess_audit` checks the guess against the sample.
- *Scan* for records. `scan_records` finds them a block at a time with the help of `scan_bitmaps`,
  and `scan_columns` parses the columns that a run names.
- *Shape* the output. `shape_records` chooses and adds columns, and `shape_tables` gives them types.

All three rest on `schema`, which holds what was guessed, and on `dialects`, `decoding` and
`packed`. The rest of the program comes in through `reader` and `layout`, so start with those.

This package may import the formats' interface, `columns`, `splits` and `storage`. A plain sample
must not load pyarrow, so `scan_columns` and `shape_tables` are imported only where they are used.
"""

from shardsample.files.formats.text.guess_schema import guess_layout
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.reader import TextReader

__all__ = ["LAYOUT", "READER", "guess_layout"]
READER, LAYOUT = TextReader, TextLayout
