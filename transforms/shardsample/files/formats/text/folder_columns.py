"""Adding the values of `column=value` folders to text records, which do not hold them."""

import io
import json
from collections.abc import Mapping

from shardsample.files.formats.text import encodings, headers
from shardsample.files.formats.text.layout import TextLayout


def extend_record(record: bytes, layout: TextLayout, values: Mapping[str, str | None]) -> bytes:
    if layout.format == "csv":
        lines = io.StringIO(record.decode("latin-1"), newline="")
        # A short row is filled up, so that the values land under their own names.
        missing = len(layout.columns) - len(
            next(headers.reader(lines, str(layout.delimiter), layout.quotes))
        )
        cells = [None] * missing + [values[name] for name in layout.folders]
        return layout.with_fields(record, cells)
    try:
        own = json.loads(encodings.decode(record, layout.held_encoding))
    except ValueError:
        return record
    if not isinstance(own, dict):
        return record
    added = {name: values[name] for name in layout.folders if name not in own}
    before, brace, after = record.rpartition(b"}")
    comma = b", " if own and added else b""
    return before + comma + json.dumps(added)[1:-1].encode() + brace + after
