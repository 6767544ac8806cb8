"""The formats of files: which there are, and how a file's format is told.

This module lists them, and imports none of them, since most are slow to import. `query` says what
a format is asked for, and `interface` what it must provide: start reading there. `text` has lines,
CSV and JSON Lines. `arrow` has what the typed formats share, and the shortest of those is `orc`.
`varints` reads the whole numbers that several of them store alike.

The package may import `errors`, `storage`, `splits`, `columns` and `where`, and `core` for its
checks. It knows nothing of sampling.
"""

import os
import re
from dataclasses import dataclass

from shardsample.files.errors import InputError


@dataclass(frozen=True)
class Format:
    """What is known of a format before its module, which may be slow to import, is loaded."""

    name: str
    title: str
    module: str
    suffixes: tuple[str, ...] = ()
    magic: bytes | None = None  # A pattern for the first bytes, which no other file begins with.

    @property
    def is_typed(self) -> bool:
        """Tell whether its rows have types, and so can be written in any format."""
        return self.module != "text"

    @property
    def has_columns(self) -> bool:
        """Tell whether its records have named columns, as all but plain lines do."""
        return self.name != "text"


FORMATS = {
    format.name: format
    for format in (
        Format("text", "plain text", "text"),
        Format("csv", "CSV", "text", (".csv",)),
        Format("tsv", "TSV", "text", (".tsv", ".tab")),
        Format("jsonl", "JSON Lines", "text", (".jsonl", ".ndjson", ".json")),
        Format("parquet", "Parquet", "parquet", (".parquet", ".parq", ".pq"), rb"PAR1[\x15\x19]"),
        Format("avro", "Avro", "avro", (".avro",), rb"Obj\x01"),
        # The byte 1 does not count, since it is the delimiter of Hive's text files.
        Format("orc", "ORC", "orc", (".orc",), rb"(?s)ORC.{0,3}[\x00\x02-\x08\x0e-\x1a]"),
    )
}
_NOT_WRITTEN = (".xlsx", ".xls")


def format_of(name: str) -> str | None:
    """Find the format that the suffix of `name` stands for."""
    suffix = os.path.splitext(name)[1].lower()
    return next((format.name for format in FORMATS.values() if suffix in format.suffixes), None)


def detect(name: str, magic: bytes, given: str | None) -> Format:
    """Tell a file's format by its first bytes, the user's word or its name, or else say text."""
    for format in FORMATS.values():
        if format.magic and re.match(format.magic, magic):
            if given not in (None, format.name):
                raise ValueError(f"this is {format.title}, not {given}; leave out --format")
            return format
    return FORMATS[given or format_of(name) or "text"]


def for_output(output: str | None, name: str, source: str | None, given: str | None = None) -> str:
    """Choose the format of `output`, whose `name` is given without the suffix of any compression.

    `source` is the format of the input, or None while that is not known.
    """
    if given not in (None, *FORMATS):
        raise InputError(f"the output format must be one of {', '.join(FORMATS)}, not {given!r}")
    named, place = given or format_of(name), output or "standard output"
    if named is None and name.lower().endswith(_NOT_WRITTEN):
        raise InputError(f"{place}: the job does not write this format; give it another name")
    if source is None or FORMATS[source].is_typed:
        if named and named != "text":
            return named
        return source if source and output and not name.lower().endswith(".txt") else "csv"
    if named and FORMATS[named].is_typed:
        return named
    kinds = {"csv" if kind == "tsv" else kind for kind in (named, source)}
    if kinds == {"csv", "jsonl"}:
        way_out = "leave out --output-format" if given else "give the output another name"
        raise InputError(
            f"{place}: {source} records are copied as they are, not converted to {named}; {way_out}"
        )
    return source
