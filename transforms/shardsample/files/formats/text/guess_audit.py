"""Checking the guess against the sample, which is a uniform look at the whole input."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from shardsample.files.formats.text import decoding

if TYPE_CHECKING:
    from shardsample.files.formats.text.layout import TextLayout

_PARSED, _SEARCHED = 1000, 20_000  # Of a larger sample, about so many records are looked at.
_TOTALS = re.compile(rb'[\s",;|]*(grand |sub-?)?totals?:?(?![a-z])[^a-z]*\Z', re.I)


def notes(layout: "TextLayout", sample: Sequence[bytes]) -> Iterator[str]:
    records = _spread(sample, _PARSED)
    encoding = layout.held_encoding or "utf-8"
    if bad := [record for record in records if not decoding.is_valid(record, encoding)]:
        fallback = "" if layout.encoding else " (any values in them were read as Windows-1252)"
        problem = f"not {layout.encoding or 'UTF-8'}{fallback}"
        yield _note(layout, bad, problem, "if the files have another encoding, give --encoding")
    if layout.format == "jsonl":
        yield from _invalid_json(layout, records)
    elif layout.format == "csv":
        yield from _odd_rows(layout, records)
        causes = {cause(layout, record): record for record in _suspects(layout, sample)}
        for found, record in causes.items():
            if found:
                yield f"the sampled record {_shown(layout, record)} {found}"


def cause(layout: "TextLayout", record: bytes) -> str | None:
    """What this row is, if it seems to be no record, in words that go on from "this row"."""
    header, start = _header(layout), record.removeprefix(codecs.BOM_UTF8)
    if header and start.startswith(header):
        after = start[len(header) :][:1]
        if after in b"\r\n" or (layout.folders and after.decode("latin-1") == layout.delimiter):
            return "repeats the header, as where files were joined; give them as separate inputs"
    if len(layout.columns) > 1 and _TOTALS.match(record[:1000]):
        return "looks like a row of totals; if it is one, remove it from the input"
    return None


def _suspects(layout: "TextLayout", sample: Sequence[bytes]) -> Iterator[bytes]:
    starts = (_header(layout) or codecs.BOM_UTF8, codecs.BOM_UTF8)
    return (
        r for r in _spread(sample, _SEARCHED) if r.startswith(starts) or _TOTALS.match(r[:1000])
    )


def _header(layout: "TextLayout") -> bytes:
    return layout.header.removeprefix(layout.sep_line).rstrip(b"\r\n")


def _odd_rows(layout: "TextLayout", records: Sequence[bytes]) -> Iterator[str]:
    names, width = layout.columns, len(layout.columns) + len(layout.folders)
    data = layout.ended(records).data.data
    rows = list(zip(records, layout.dialect.rows(data), strict=False))
    # An empty name or field at the end is only a delimiter that ends the line.
    least = width - (not layout.folders and not "".join(names[-1:]).strip())
    if bad := [r for r, cells in rows if len(cells) < least or "".join(cells[width:]).strip()]:
        problem = f"not {len(names)} field{'s' * (len(names) != 1)} wide, as the first rows are"
        if _header(layout):
            problem = problem.replace("the first rows are", "the header is")
        flags = "--delimiter, --escape, --no-quotes or --skip-rows"
        yield _note(layout, bad, problem, f"if the file is misread, give {flags}")
    if _header(layout) and len(names) > 1:
        top = next(layout.dialect.rows(_header(layout)))
        for record, cells in rows:
            same = [a for a, b in zip(top, cells, strict=False) if a == b and a.strip()]
            if same and not cause(layout, record):
                yield (
                    f"the sampled record {_shown(layout, record)} shares a value with the header; "
                    "if the first row is data, give --no-header"
                )
                break


def _invalid_json(layout: "TextLayout", records: Sequence[bytes]) -> Iterator[str]:
    from shardsample.files.formats.text import decoding

    for record in records:
        try:
            decoding.parse(record, layout.held_encoding)
        except decoding.LimitError:
            continue
        except ValueError as error:
            yield f"the sampled line {_shown(layout, record)} {error}"
            return


def _spread(sample: Sequence[bytes], count: int) -> Sequence[bytes]:
    """Evenly spaced records, the last among them."""
    return sample[:: -(len(sample) // count or 1)][::-1]


def _note(layout: "TextLayout", bad: Sequence[bytes], problem: str, way_out: str) -> str:
    first = f"the sampled record {_shown(layout, bad[0])}"
    return f"{first}{' and others are' if len(bad) > 1 else ' is'} {problem}; {way_out}"


def _shown(layout: "TextLayout", record: bytes) -> str:
    text = decoding.decode(record[:400].rstrip(b"\r\n"), layout.held_encoding)
    return repr(text[:60]) + "..." * (len(text) > 60)
