"""Adding the values of `column=value` folders to text records, which do not hold them."""

import json
from collections.abc import Mapping

from shardsample.files.errors import InputError
from shardsample.files.formats.text import json_lines
from shardsample.files.formats.text.layout import TextLayout


def extend_record(record: bytes, layout: TextLayout, values: Mapping[str, str | None]) -> bytes:
    extend = _extend_row if layout.format == "csv" else _extend_object
    return extend(record, layout, {name: values[name] for name in layout.folders})


def _extend_row(record: bytes, layout: TextLayout, values: Mapping[str, str | None]) -> bytes:
    """The values land under their own names, also in a row that is too short or too long."""
    width, cells = len(layout.columns), next(layout.dialect.rows(record))
    if len(cells) <= width:
        return layout.with_fields(record, [*[None] * (width - len(cells)), *values.values()])
    # The header's last column ends after as many delimiters as lie in and between its cells.
    delimiter = str(layout.delimiter)
    pieces = record.split(delimiter.encode(), delimiter.join(cells[:width]).count(delimiter) + 1)
    end = len(record) - len(pieces[-1]) - 1
    return layout.with_fields(record[:end], values.values()) + record[end:]


def _extend_object(record: bytes, layout: TextLayout, values: Mapping[str, str | None]) -> bytes:
    """A record's own field wins over a folder's. A line that is no object stays as it is."""
    try:
        own = json_lines.parse(record, layout.held_encoding)
    except json_lines.LimitError as error:
        raise InputError(
            f"{layout.name}: a line {error}, so the columns of its folders cannot be added; "
            "give --format text to sample the lines as they are"
        ) from None
    except ValueError:
        return record
    if not isinstance(own, dict):
        return record
    added = {name: value for name, value in values.items() if name not in own}
    before, brace, after = record.rpartition(b"}")
    comma = b", " if own and added else b""
    return before + comma + json.dumps(added)[1:-1].encode() + brace + after
