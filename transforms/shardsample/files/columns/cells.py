"""What number or key each cell of an Arrow array is, by the rules that `spelling` gives for one.

A key is compared as text, called its label, so that `7` in CSV, JSON Lines and Parquet is one
group.
"""

import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from shardsample.files.columns import arrays, spelling
from shardsample.files.columns.arrays import Mask, blanked, mask

Labels = list[str | None]
_BLANKS = r"[\pZ\t-\r\x1c-\x1f\x85]+"  # Unicode's spaces, such as the one that does not break.
# Each way to group thousands, and the mark to take out.
_GROUPINGS = {
    spelling.GROUPED_BY_COMMAS: ",",
    spelling.GROUPED_BY_POINTS: r"\.",
    spelling.GROUPED_BY_GAPS: spelling.GAPS,
}


class Numbers(NamedTuple):
    """The cells of a column that are numbers. The other cells are null in both arrays."""

    numerals: pa.Array  # These are exact: text with no mark but a decimal point, or typed numbers.
    doubles: pa.Array


def numbers(column: pa.Array, decimal_comma: bool) -> Numbers:
    """Read a column as numbers, for conditions, weights, costs and estimates alike.

    `decimal_comma` says how the column is written. It matters only for `1,234` and `1.234`, each
    of which could be two numbers.
    """
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return Numbers(column, column.cast(pa.float64(), safe=False))
    texts = as_text(column)
    if not (decimal_comma and pc.any(pc.match_substring(texts, ".")).as_py()):
        # Arrow's cast is quick, and agrees with `_numerals` on whatever it takes.
        plain = pc.replace_substring(texts, ",", ".") if decimal_comma else texts
        if found := _cast_to_doubles(plain) or _cast_to_doubles(without_missing(plain)):
            return found
    numerals = _numerals(texts, decimal_comma)
    return Numbers(numerals, numerals.cast(pa.float64()))


def doubles(column: pa.Array, decimal_comma: bool) -> pa.Array | None:
    """Read a column of any type as amounts, or give None if its type has no numbers."""
    kind = column.type
    if arrays.is_text(kind):
        return numbers(column, decimal_comma).doubles
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return column.cast(pa.float64(), safe=False) if any(test(kind) for test in tests) else None


def as_text(array: pa.Array) -> pa.Array:
    """Spell each value as text. A float is spelled as its label, so `7.0` is `7`."""
    if pa.types.is_floating(array.type):
        encoded = array.dictionary_encode()
        return pa.array(_labels(encoded.dictionary), pa.string()).take(encoded.indices)
    if array.type in (pa.binary(), pa.large_binary()):  # Bytes that are not UTF-8 are no error.
        return array.view(pa.string() if array.type == pa.binary() else pa.large_string())
    return array if array.type == pa.large_string() else array.cast(pa.string())


def bare(texts: pa.Array) -> pa.Array:
    """Remove the capitals and the outer spaces, as the patterns of `spelling` expect."""
    return pc.ascii_lower(pc.ascii_trim(texts, spelling.SPACES))


def fits(texts: pa.Array, pattern: str) -> Mask:
    """Tell whether the whole of each text fits the pattern. The answer for a null is arbitrary."""
    return mask(pc.match_substring_regex(texts, f"^({pattern})$"))


def are_missing(texts: pa.Array) -> Mask:
    """Tell which cells are null, or spell a missing value."""
    return mask(pc.is_in(bare(texts), value_set=pa.array([*spelling.MISSING, None], texts.type)))


def without_missing(texts: pa.Array) -> pa.Array:
    """Put nulls for the usual spellings of them, which are often all that is in a cast's way."""
    usual = pa.array([*spelling.MISSING, *map(str.upper, spelling.MISSING), "NaN", "None"])
    return blanked(texts, mask(pc.is_in(texts, value_set=usual.cast(texts.type))))


def try_cast(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Cast the texts, or give None if Arrow cannot read every one as that type."""
    with suppress(pa.ArrowInvalid, UnicodeDecodeError):
        texts[:100].cast(kind)  # A cast that fails is slow, as it goes on to the last cell.
        return texts.cast(kind)
    return None


def _cast_to_doubles(texts: pa.Array) -> Numbers | None:
    """Read texts that are all plain numbers. Arrow also takes `nan`, which is a missing value."""
    floats = try_cast(texts, pa.float64())
    return None if floats is None or pc.any(pc.is_nan(floats)).as_py() else Numbers(texts, floats)


def _numerals(texts: pa.Array, decimal_comma: bool) -> pa.Array:
    """Spell each number with no mark but a decimal point, and put null for any other cell."""
    texts = pc.ascii_lower(pc.replace_substring_regex(texts, f"^{_BLANKS}|{_BLANKS}$", ""))
    unclear = spelling.UNCLEAR_NUMBER if decimal_comma else spelling.UNCLEAR_COMMA
    texts = blanked(texts, fits(texts, unclear))
    for pattern, mark in _GROUPINGS.items():
        if (grouped := fits(texts, pattern)).any():
            texts = pc.if_else(grouped, pc.replace_substring_regex(texts, mark, ""), texts)
    texts = pc.replace_substring(texts, ",", ".")
    return pc.ascii_ltrim(blanked(texts, ~fits(texts, spelling.NUMBER)), "+")


def labelled(column: pa.Array) -> tuple[NDArray[np.int64], Labels]:
    """Give each record's index among the labels that occur in a column, and those labels.

    The column has been through `arrays.computable`. Only its distinct values become Python objects.
    """
    if pa.types.is_nested(column.type):
        kind = arrays.with_leaves(column.type, _without_times)
        column = pa.array(_labels(arrays.cast(column, kind)), pa.string())
    if not pa.types.is_dictionary(column.type):
        encoded = column.dictionary_encode(null_encoding="encode")
        return encoded.indices.to_numpy(), _labels(encoded.dictionary)
    # A file's dictionary may hold values that none of these records has.
    used = column.indices.dictionary_encode(null_encoding="encode")
    values = arrays.computable(column.dictionary).take(used.dictionary)
    return used.indices.to_numpy(), _labels(values)


def as_listed(labels: Labels, listed: frozenset[str | None], kind: pa.DataType) -> Labels:
    """Give each value the label under which the sizes list it, such as "1.5" for a decimal 1.50."""
    kind = arrays.value_type(kind)
    if not str(kind).startswith(("int", "uint", "float", "double", "decimal", "bool", "time")):
        return labels
    equal = _by_own_labels(listed, kind)
    return [t if t is None or t in listed else equal.get(_trimmed(t), t) for t in labels]


def _without_times(kind: pa.DataType) -> pa.DataType:
    """Choose text for a date or a time, since Python's types hold no nanoseconds."""
    return pa.string() if pa.types.is_temporal(kind) else kind


def _labels(values: pa.Array) -> Labels:
    """Give the label of each value, and None for a null."""
    values = arrays.cast(values, _without_times(values.type))
    found: Labels = values.to_pylist()
    if arrays.is_text(values.type):
        return found
    return [None if value is None else spelling.label(value) for value in found]


@lru_cache(maxsize=16)
def _by_own_labels(listed: frozenset[str | None], kind: pa.DataType) -> dict[str, str]:
    """Index the listed labels by the trimmed labels that their values have in this type."""
    found = {}
    for text in sorted(filter(None, listed)):
        own = _trimmed({"true": "1", "false": "0"}.get(text, text))
        if pa.types.is_timestamp(kind):  # In nanoseconds, pyarrow 14 would wrap the year 9999.
            kind = pa.timestamp("ns" if re.search(r"\.\d{7}", own) else "us", kind.tz)
        if not pa.types.is_integer(kind):  # Arrow would take the text "007" for 7.
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                own = _trimmed(_labels(pa.array([own]).cast(kind))[0] or "")
        found[own] = text
    return found


def _trimmed(text: str) -> str:
    """Drop the zeros that end the fraction of a number or of a time."""
    return re.sub(r"\.0+(?!\d)|(\.\d*[1-9])0+(?!\d)", r"\1", text)
