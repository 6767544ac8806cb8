"""The list of formats, and how a file's format is told. `interface` says what each one provides."""

import importlib
import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from shardsample.files.errors import InputError

if TYPE_CHECKING:
    from shardsample.files.formats.interface import Implementation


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
        """Typed rows can be written in any format. Text records are only ever copied."""
        return self.module != "text"

    @property
    def has_columns(self) -> bool:
        return self.name != "text"

    def load(self) -> "Implementation":
        return cast("Implementation", importlib.import_module(f"{__name__}.{self.module}"))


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
    """The format that the suffix of `name` stands for."""
    suffix = os.path.splitext(name)[1].lower()
    return next((format.name for format in FORMATS.values() if suffix in format.suffixes), None)


def detect(name: str, magic: bytes, given: str | None) -> Format:
    """By a file's first bytes, then by the user's word, then by its name. Anything else is text."""
    for format in FORMATS.values():
        if format.magic and re.match(format.magic, magic):
            if given not in (None, format.name):
                raise ValueError(f"this is {format.title}, not {given}; leave out --format")
            return format
    return FORMATS[given or format_of(name) or "text"]


def for_output(output: str | None, name: str, source: str | None) -> str:
    """The format to write to `output`, which is `name` without the suffix of any compression.

    `source` is the format of the input, or None while that is not known.
    """
    named = format_of(name)
    if named is None and name.lower().endswith(_NOT_WRITTEN):
        raise InputError(f"{output}: the job does not write this format; give it another name")
    if source is None or FORMATS[source].is_typed:
        keeps_format = output and source and not name.lower().endswith(".txt")
        return named or (str(source) if keeps_format else "csv")
    kinds = {"csv" if kind == "tsv" else kind for kind in (named, source)}
    if (named and FORMATS[named].is_typed) or kinds == {"csv", "jsonl"}:
        raise InputError(
            f"{output}: {source} records are copied as they are, not converted to {named}; "
            "give the output another name"
        )
    return source
