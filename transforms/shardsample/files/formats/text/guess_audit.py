"""Checking the guess against the sample, which is a uniform look at the whole input."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from shardsample.files.columns.names import all_paths
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Key
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding
from shardsample.files.formats.text.schema import TextSchema

_PARSED, _SEARCHED = 1000, 20_000  # Of a larger sample, about so many records are looked at.
_TOTALS = re.compile(rb'[\s",;|]*(grand |sub-?)?totals?:?(?![a-z])[^a-z]*\Z', re.I)


def audit(
    schema: TextSchema, items: Sequence[bytes], keys: Sequence[Key], query: Query
) -> list[str]:
    """Warn of what the sample shows to be misread, and refuse groups by a field that none has."""
    for index, name in enumerate(query.by):
        if schema.format == "jsonl" and keys and not any(key[index] for key in keys):
            raise InputError(f"{schema.name}: no record has a value for {name!r}")
    tested = [name for name in query.optional if name not in query.by]
    sampled = (f"the sampled {finding}" for finding in findings(schema, items))
    typed = [name for name in query.reading.types or () if name not in query.added]
    unknown = column_notes(schema, typed, items, "--types")
    return [*column_notes(schema, tested, items, "--where"), *unknown, *sampled]


def column_notes(
    schema: TextSchema, columns: Sequence[str], items: Sequence[bytes], flag: str = "--columns"
) -> list[str]:
    """Warn of the fields that none of the first records has, and none of these items either.

    JSON Lines has no header, so a mistyped name is otherwise just a field that is null.
    """
    if schema.format != "jsonl":
        return []
    known, encoding = {*schema.paths, *all_paths(schema.folders)}, schema.held_encoding
    places = zip(columns, schema.places(columns), strict=True)
    left = {name: paths for name, paths in places if known.isdisjoint(paths)}
    for item in items:
        if not left:
            break
        with suppress(ValueError):
            own = decoding.members(item, encoding) or {}
            left = {n: at for n, at in left.items() if not decoding.value_at(own, at, encoding)}
    seen = "the first records or the sampled ones" if len(items) else "the first records"
    return [f"{schema.name}: none of {seen} has {name!r}; check it in {flag}" for name in left]


def decoding_notes(schema: TextSchema, items: Sequence[bytes]) -> list[str]:
    """Warn if these records would become Python's or Arrow's text by a guessed encoding."""
    encoding = schema.encoding if schema.guessed_encoding else None
    if schema.encoding is None and not all(decoding.is_valid(item, "utf-8") for item in items):
        encoding = "cp1252"
    notes = [f"{schema.name}: {note}" for note in decoding.doubts(encoding)]
    is_harmless = notes and schema.header.isascii() and all(map(bytes.isascii, items))
    return [] if is_harmless else notes


def findings(schema: TextSchema, sample: Sequence[bytes]) -> Iterator[str]:
    """Yield what seems wrong with these records, in words that go on from "the"."""
    records = _spread(sample, _PARSED)
    encoding = schema.held_encoding or "utf-8"
    if bad := [record for record in records if not decoding.is_valid(record, encoding)]:
        fallback = "" if schema.encoding else " (any values in them were read as Windows-1252)"
        yield (
            f"{_these_are(schema, bad)} not {schema.encoding or 'UTF-8'}{fallback}; "
            "if the files have another encoding, give --encoding"
        )
    if schema.format == "jsonl":
        yield from _invalid_json(schema, records)
    elif schema.format == "csv":
        yield from _odd_rows(schema, records)
        yield from _false_records(schema, _spread(sample, _SEARCHED))


def cause(schema: TextSchema, record: bytes) -> str | None:
    """Say what this row is, if it seems to be no record, in words that go on from "this row"."""
    header, start = _header(schema), record.removeprefix(codecs.BOM_UTF8)
    if header and start.startswith(header):
        after = start[len(header) :][:1]
        if after in b"\r\n" or (schema.folders and after.decode("latin-1") == schema.delimiter):
            return "repeats the header, as where files were joined; give them as separate inputs"
    if len(schema.columns) > 1 and _TOTALS.match(record[:1000]):
        return "looks like a row of totals; if it is one, remove it from the input"
    return None


def _false_records(schema: TextSchema, records: Sequence[bytes]) -> list[str]:
    """Find one row for each `cause` that these records show."""
    starts = (_header(schema) or codecs.BOM_UTF8, codecs.BOM_UTF8)
    suspects = (r for r in records if r.startswith(starts) or _TOTALS.match(r[:1000]))
    causes = {cause(schema, record): record for record in suspects}
    return [f"record {_shown(schema, record)} {found}" for found, record in causes.items() if found]


def _odd_rows(schema: TextSchema, records: Sequence[bytes]) -> Iterator[str]:
    """Find rows of the wrong width, and a row which suggests that the header is a record."""
    columns, width, header = schema.columns, len(schema.names), _header(schema)
    rows = list(zip(records, schema.dialect.rows(schema.ended(records).data.data), strict=False))
    # An empty name or field at the end is only a delimiter that ends the line.
    least = width if schema.folders or "".join(columns[-1:]).strip() else width - 1
    if bad := [r for r, cells in rows if len(cells) < least or "".join(cells[width:]).strip()]:
        fields = "1 field" if len(columns) == 1 else f"{len(columns)} fields"
        model = "the header is" if header else "the first rows are"
        yield (
            f"{_these_are(schema, bad)} not {fields} wide, as {model}; "
            "if the file is misread, give --delimiter, --escape, --no-quotes or --skip-rows"
        )
    if header and len(columns) > 1:
        top = next(schema.dialect.rows(header))
        for record, cells in rows:
            same = [a for a, b in zip(top, cells, strict=False) if a == b and a.strip()]
            if same and not cause(schema, record):
                yield (
                    f"record {_shown(schema, record)} shares a value with the header; "
                    "if the first row is data, give --no-header"
                )
                break


def _invalid_json(schema: TextSchema, records: Sequence[bytes]) -> list[str]:
    """Find the first of these lines that is not JSON."""
    for record in records:
        try:
            decoding.parse_json(record, schema.held_encoding)
        except decoding.LimitError:
            continue
        except ValueError as error:
            return [f"line {_shown(schema, record)} {error}"]
    return []


def _header(schema: TextSchema) -> bytes:
    """Give the file's own row of names, without its line end."""
    return schema.header.removeprefix(schema.sep_line).rstrip(b"\r\n")


def _spread(sample: Sequence[bytes], count: int) -> Sequence[bytes]:
    """Pick about `count` evenly spaced records, with the last among them."""
    return sample[:: -(len(sample) // count or 1)][::-1]


def _these_are(schema: TextSchema, bad: Sequence[bytes]) -> str:
    """Begin a finding about one or more records, of which the first is shown."""
    return f"record {_shown(schema, bad[0])} {'and others are' if len(bad) > 1 else 'is'}"


def _shown(schema: TextSchema, record: bytes) -> str:
    """Quote the start of a record."""
    text = decoding.decode(record[:400].rstrip(b"\r\n"), schema.held_encoding)
    return f"{text[:60]!r}..." if len(text) > 60 else repr(text)
