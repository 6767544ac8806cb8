"""Telling whether a backslash escapes a quote, as in Spark's CSV, or is an ordinary character.

The evidence is a record that is well formed in only one of the two ways. The guess looks for one
in the first rows. The scan looks in all the others, since one such quote can swallow many records.
"""

from dataclasses import replace

import numpy as np

from shardsample.files.formats.text import quotes
from shardsample.files.formats.text.dialects import ORDINARY, Dialect
from shardsample.files.formats.text.quotes import QUOTE, Bytes, Ints

REACH = 1 << 16  # How far below a record its closing quote is looked for.
FLAGS = (
    """give --escape '\\' if a backslash escapes a quote, as in the CSV that Spark writes, """
    """or --escape '"' if it is an ordinary character"""
)


def other(dialect: Dialect) -> Dialect:
    return replace(dialect, escape=None if dialect.escape else "\\")


def is_in_doubt(dialect: Dialect, data: bytes | bytearray, size: int) -> bool:
    """Whether the first `size` bytes could show that the escape was guessed wrongly."""
    # One byte is found much faster than two.
    return dialect.is_guess and data.find(b"\\", 0, size) >= 0 and data.find(b'\\"', 0, size) >= 0


def first_misread(dialect: Dialect, data: bytes, starts: Ints, ends: Ints) -> int | None:
    """The start of the first of these records that needs the `other` dialect.

    `data` begins a record, and goes on for `REACH` bytes after the last, or to the file's end.
    """
    if not len(ends):
        return None
    values, masked, delimiter = _array(data), _array(dialect.masked(data)), ord(dialect.delimiter)
    marks = np.flatnonzero((values[:-1] == ord("\\")) & (values[1:] == QUOTE))
    marks = marks[(marks >= starts[0]) & (marks < ends[-1])]
    marks = marks[quotes.inside(masked, marks, delimiter)]
    records = ends.searchsorted(marks, "right")
    strays = quotes.strays(masked, starts, ends, delimiter)
    stops = np.where(np.isin(records, ends.searchsorted(strays, "right")), ends[records], 0)
    if not dialect.escape:
        # A record that ends in `\"` is well formed, but the quote that ends the value may follow.
        rest = _array(other(dialect).masked(data).replace(b'""', ORDINARY) + b"\n")
        closers = np.append(np.flatnonzero(rest == QUOTE), len(data) + REACH)
        closers = closers[closers.searchsorted(marks)]
        is_below = (closers >= ends[records]) & (closers < marks + REACH)
        is_below[is_below] = quotes.separates(rest[closers[is_below] + 1], delimiter)
        stops = np.where(is_below & (stops == 0), closers + 1, stops)
    spans = zip(starts[records[stops > 0]].tolist(), stops[stops > 0].tolist(), strict=True)
    found = (a for a, b in dict(spans).items() if _begins_well(other(dialect), data[a:b]))
    return next(found, None)


def is_misread(dialect: Dialect, data: bytes) -> bool:
    """Whether these lines, from the top of a file, need the `other` dialect."""
    edges = np.array([0, *dialect.ends(data)])
    if first_misread(dialect, data, edges[:-1], edges[1:]) is not None:
        return True
    last = data[edges[-2] :] if data else b""
    is_open = b'\\"' in last and len(list(dialect.ends(last + b"\n.\n"))) == 1
    return is_open and _begins_well(other(dialect), last)


def _begins_well(dialect: Dialect, data: bytes) -> bool:
    """Whether the first record, which may be cut off, has no quote out of place."""
    return not dialect.strays(data, [0], [next(dialect.ends(data))])


def _array(data: bytes | bytearray) -> Bytes:
    return np.frombuffer(data, np.uint8)
