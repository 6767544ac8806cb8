"""Reading whole arrays of text with Arrow, to the same values that `spelling` gives one by one."""

from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns import spelling
from shardsample.files.where import values
from shardsample.files.where.exact import Exact, Mask
from shardsample.files.where.values import Values, mask

_MOMENT_TYPES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
# Arrow also takes the year 0, which nothing else here does.
_YEARS = (
    Exact.of([-62_135_596_800 * spelling.SECOND]),
    Exact.of([253_402_300_800 * spelling.SECOND]),
)
_BLANKS = r"[\pZ\t-\r\x1c-\x1f\x85]+"  # Unicode's spaces, such as the one that does not break.
# Each way to group thousands, and the mark to take out.
_GROUPINGS = {
    spelling.GROUPED_BY_COMMAS: ",",
    spelling.GROUPED_BY_POINTS: r"\.",
    spelling.GROUPED_BY_GAPS: spelling.GAPS,
}


def as_text(array: Any) -> Any:
    """A float is spelled as it is in a block of JSON values of mixed types."""
    if pa.types.is_floating(array.type):
        encoded = array.dictionary_encode()
        floats = encoded.dictionary.to_pylist()
        spelled = ["NaN" if x != x else str(int(x) if x.is_integer() else x) for x in floats]
        return pa.array(spelled, pa.string()).take(encoded.indices)
    if array.type in (pa.binary(), pa.large_binary()):  # Bytes that are not UTF-8 are no error.
        return array.view(pa.string() if array.type == pa.binary() else pa.large_string())
    return array if array.type == pa.large_string() else array.cast(pa.string())


def numbers(texts: Any, decimal_comma: bool) -> tuple[Any, Values]:
    """The cells that are numbers, spelled plainly, and their doubles. The rest are null.

    This is the one rule for conditions, weights, costs and estimates. `decimal_comma` says how
    the column is written, and matters only for `1,234` and `1.234`, which could be two numbers.
    """
    plain, floats = texts, None
    if not (decimal_comma and pc.any(pc.match_substring(texts, ".")).as_py()):
        plain = pc.replace_substring(texts, ",", ".") if decimal_comma else texts
        if (floats := _doubles(plain)) is None:
            floats = _doubles(plain := _without_missing(plain))
    if floats is None:
        plain = _numerals(texts, decimal_comma)
        floats = plain.cast(pa.float64())
    return plain, values.of_column(floats)


def decimals(numerals: Any, floats: Values) -> Values | None:
    """If none has an exponent, and all fit 38 digits when their points are lined up."""
    may_have_letters = np.frombuffer(numerals.buffers()[2] or b"", np.uint8).max(initial=0) > ord(
        "9"
    )
    if may_have_letters and pc.any(pc.match_substring_regex(numerals, "[a-zA-Z]")).as_py():
        return None
    lengths, points = pc.binary_length(numerals), pc.find_substring(numerals, ".")
    places = pc.if_else(pc.less(points, 0), 0, pc.subtract(pc.subtract(lengths, points), 1))
    scale = pc.max(places).as_py() or 0
    digits = (pc.max(pc.subtract(lengths, places)).as_py() or 1) + scale
    if digits <= 15:  # A double keeps that many.
        counts = np.rint(np.where(floats.nulls, 0, floats.data) * 10**scale).astype(np.int64)
        return Values("number", Exact(counts, Fraction(1, 10**scale)), floats.nulls)
    typed = _cast(numerals, pa.decimal128(digits, scale)) if digits <= 38 else None
    return None if typed is None else values.of_column(typed)


def moments(texts: Any) -> Values | None:
    """If Arrow reads them all as one type."""
    return _moments(texts) or _moments(_without_missing(texts))


def are_missing(texts: Any) -> Mask:
    return mask(pc.is_in(_bare(texts), value_set=pa.array([*spelling.MISSING, None], texts.type)))


def _numerals(texts: Any, decimal_comma: bool) -> Any:
    """Each number with no mark but a decimal point, and null for any other cell."""
    texts = pc.ascii_lower(pc.replace_substring_regex(texts, f"^{_BLANKS}|{_BLANKS}$", ""))
    unclear = spelling.UNCLEAR_NUMBER if decimal_comma else spelling.UNCLEAR_COMMA
    texts = values.blanked(texts, _fits(texts, unclear))
    for pattern, mark in _GROUPINGS.items():
        if (grouped := _fits(texts, pattern)).any():
            texts = pc.if_else(grouped, pc.replace_substring_regex(texts, mark, ""), texts)
    texts = pc.replace_substring(texts, ",", ".")
    return pc.ascii_ltrim(values.blanked(texts, ~_fits(texts, spelling.NUMBER)), "+")


def _moments(texts: Any) -> Values | None:
    for kind in _MOMENT_TYPES:
        if (typed := _cast(texts, kind)) is not None:
            found = values.of_column(typed)
            early, in_time = (found.data.compare("<", limit) for limit in _YEARS)
            return found if (found.nulls | (in_time & ~early)).all() else None
    return None


def _doubles(texts: Any) -> Any:
    floats = _cast(texts, pa.float64())
    return None if floats is None or pc.any(pc.is_nan(floats)).as_py() else floats


def _without_missing(texts: Any) -> Any:
    """Nulls in place of the usual spellings, which is often all that stood in a cast's way."""
    usual = pa.array([*spelling.MISSING, *map(str.upper, spelling.MISSING), "NaN", "None"])
    return values.blanked(texts, mask(pc.is_in(texts, value_set=usual.cast(texts.type))))


def _cast(texts: Any, kind: Any) -> Any:
    with suppress(pa.ArrowInvalid, UnicodeDecodeError):
        texts[:100].cast(kind)  # A cast that fails is slow, as it goes on to the last cell.
        return texts.cast(kind)
    return None


def _bare(texts: Any) -> Any:
    return pc.ascii_lower(pc.ascii_trim(texts, spelling.SPACES))


def _fits(texts: Any, pattern: str) -> Mask:
    return mask(pc.match_substring_regex(texts, f"^({pattern})$"))
