"""From Arrow columns to what the core needs of each record: its group, its amount and its draw.

A key is compared as text, so that `7` in CSV, JSON Lines and Parquet is one group.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shardsample.core import priorities
from shardsample.core.checks import bad_id_type
from shardsample.core.xxh64 import Texts
from shardsample.design.parts import UNIT_IN_TWO_GROUPS
from shardsample.files.columns import arrays, spelling
from shardsample.files.columns.fields import Fields, column_at, label, nested_paths, require_columns
from shardsample.files.columns.names import match_column
from shardsample.files.errors import InputError, RecordError, reason
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.interface import Layout
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.run.request import Request
from shardsample.files.where import casts
from shardsample.tallies.counts import Floats, Ints, Key


class Values(NamedTuple):
    """Each is None unless the request has it."""

    keys: tuple[Ints, list[Key]] | None  # Each record's index among the distinct keys, and those.
    amounts: Floats | None  # The weights, or the costs.
    draws: Ints | None


class Converter:
    def __init__(self, request: Request, fields: Fields, file: str) -> None:
        self._request, self._file, self._decimal_comma = request, file, fields.decimal_comma
        self._times, sizes = fields.times, request.design.size.by_key
        # For each column of `by`, the labels that a mapping of sizes lists. A text format has no
        # types, so its labels match only as they are spelled.
        keys = sizes if sizes and fields.is_typed else ()
        self._listed = dict(zip(request.by, map(frozenset, zip(*keys, strict=True)), strict=False))

    def convert(self, columns: Mapping[str, Any], index: Ints | None) -> Values:
        """Of the records at `index`, or of all."""
        request, amount = self._request, self._request.amount
        try:
            own = {name: _plain(columns[name], index) for name in request.drawn_by}
            keys = self._keys(own) if request.by else None
            amounts = None if amount is None else self._amounts(amount, _decoded(own[amount]))
            texts = [self._id_texts(name, _decoded(own[name])) for name in request.ids]
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeDecodeError) as error:
            names = ", ".join(map(repr, request.drawn_by))
            raise InputError(
                f"{self._file}: cannot use the values of {names} ({reason(error)})"
            ) from error
        draws = priorities.id_draws(request.seed, texts) if texts else None
        for at in np.flatnonzero(draws == request.torn.draw).tolist() if request.torn else ():
            unit = ", ".join(repr(label(own[name][at].as_py())) for name in request.ids)
            where = f"one such unit is {unit}, in {request.torn and request.torn.groups}"
            raise RecordError(at, f"{UNIT_IN_TWO_GROUPS} ({where})")
        return Values(keys, amounts, draws)

    def _keys(self, columns: Mapping[str, Any]) -> tuple[Ints, list[Key]]:
        """Only the distinct keys of a block become Python objects."""
        codes: Any = None
        keys: list[Key] = []
        for name in self._request.by:
            if "map<" in str(kind := columns[name].type):  # Its pairs have no order to go by.
                raise InputError(f"{self._file}: cannot group by {name!r}, of type {kind}")
            own, labels = _encoded(columns[name])
            if listed := self._listed.get(name):
                kind = pa.timestamp("ns") if name in self._times else kind
                labels = _as_listed(labels, listed, getattr(kind, "value_type", kind))
            if codes is None:
                codes, keys = own, [(label,) for label in labels]
            else:
                width = len(labels)
                pairs, codes = np.unique(codes.astype(np.int64) * width + own, return_inverse=True)
                keys = [(*keys[pair // width], labels[pair % width]) for pair in pairs.tolist()]
        return codes, keys

    def _amounts(self, name: str, column: Any) -> Floats:
        noun, rule = self._request.design.measure.option, self._request.design.measure.rule
        if (numbers := _numbers(column, name in self._decimal_comma)) is None:
            problem = f"the {noun} {name!r} is of type {column.type}, not a number"
            raise InputError(f"{self._file}: {problem}")
        try:
            return priorities.check_weights(numbers.to_numpy(zero_copy_only=False))
        except priorities.BadWeightError as error:
            value = column[error.position].as_py()
            shown = f"a missing {noun}" if value is None else f"bad {noun} {value!r}"
            advice = "" if numbers[error.position].is_valid else _advice(value)
            problem = f"{shown} in column {name!r}: {rule}{advice}"
            raise RecordError(error.position, problem) from None

    def _id_texts(self, name: str, column: Any) -> Texts:
        if column.null_count:
            index = int(np.argmax(column.is_null().to_numpy(zero_copy_only=False)))
            rule = self._request.design.draws.null_rule
            raise RecordError(index, f"column {name!r} is empty: {rule}")
        kind = column.type
        if pa.types.is_integer(kind):
            return Texts.of_integers(column.to_numpy())
        if (pa.types.is_decimal(kind) and kind.scale == 0) or pa.types.is_date32(kind):
            column = column.cast(pa.string())
        elif not (_is_text(kind) or _is_bytes(kind)):
            problem = bad_id_type(f"{kind} ({name!r})", self._request.design.draws.by_unit)
            raise InputError(f"{self._file}: {problem}")
        column = column.cast(pa.large_binary())
        _, offsets, data = column.buffers()
        edges = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
        return Texts(memoryview(data or b""), edges[:-1], np.diff(edges))


def numbers_of(layout: Layout, items: Sequence[Any], name: str) -> Floats:
    """A column of a sample, with NaN for null. In text, `NA` and the like are null too."""
    table = layout.table(items)
    require_columns([name], table.schema, layout.name)
    paths: list[tuple[str, ...]] = [(own,) for own in table.column_names]
    if match_column(name, table.column_names, layout.name) is None:
        paths = list(nested_paths(table.schema))
    path = paths[match_column(name, [".".join(path) for path in paths], layout.name) or 0]
    column = _decoded(_plain(column_at(table, path), None))
    comma = isinstance(layout, TextLayout) and layout.may_mark_thousands(path[0])
    if (numbers := _numbers(column, comma)) is None:
        raise InputError(f"{layout.name}: {name!r} is of type {column.type}, not a number")
    for value in column.filter(numbers.is_null()).unique().to_pylist():
        if value is not None and value.strip().lower() not in spelling.MISSING:
            problem = f"{value!r} in column {name!r} is not a number{_advice(value)}"
            raise InputError(f"{layout.name}: {problem}")
    found: Floats = numbers.to_numpy(zero_copy_only=False)
    return found


def _advice(cell: object) -> str:
    """The end of the message about a cell that was not read as a number."""
    advice = spelling.why_unclear(str(cell))
    return advice and f"; {advice}"


def _numbers(column: Any, decimal_comma: bool) -> Any:
    """As floats, or None for a type that has no numbers. Text is read as a condition reads it."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if any(is_kind(column.type) for is_kind in kinds):
        return column.cast(pa.float64(), safe=False)
    if not _is_text(column.type):
        return None
    _, floats = casts.numbers(column, decimal_comma)
    return pa.array(floats.data, mask=floats.nulls if floats.nulls.any() else None)


def _encoded(column: Any) -> tuple[Any, list[str | None]]:
    """Each record's index among the labels that occur, and those."""
    if pa.types.is_nested(column.type):
        as_text = arrays.with_leaves(
            column.type, lambda t: pa.string() if pa.types.is_temporal(t) else t
        )
        found = arrays.cast(column, as_text).to_pylist()
        column = pa.array(
            [value if value is None else label(value) for value in found], pa.string()
        )
    if not pa.types.is_dictionary(column.type):
        encoded = column.dictionary_encode(null_encoding="encode")
        return encoded.indices.to_numpy(), _labels(encoded.dictionary)
    # A file's dictionary may hold values that none of these records has.
    used = column.indices.dictionary_encode(null_encoding="encode")
    return used.indices.to_numpy(), _labels(_plain(column.dictionary, None).take(used.dictionary))


def _labels(values: Any) -> list[str | None]:
    if pa.types.is_temporal(values.type):  # Python's types hold no nanoseconds.
        values = values.cast(pa.string())
    found: list[Any] = values.to_pylist()
    return found if _is_text(values.type) else [v if v is None else label(v) for v in found]


def _as_listed(
    labels: list[str | None], listed: frozenset[str | None], kind: Any
) -> list[str | None]:
    """Give each value the label under which the sizes list it, such as "1.5" for a decimal 1.50."""
    if not str(kind).startswith(("int", "uint", "float", "double", "decimal", "bool", "time")):
        return labels
    equal = _by_own_labels(listed, kind)
    return [t if t is None or t in listed else equal.get(_trimmed(t), t) for t in labels]


@lru_cache(maxsize=16)
def _by_own_labels(listed: frozenset[str | None], kind: Any) -> dict[str, str]:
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


def _plain(column: Any, index: Ints | None) -> Any:
    """One array of a type that Arrow can compute with. A dictionary stays one."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    kind = column.type
    if pa.types.is_decimal(kind) and kind.bit_width < 128:  # Arrow cannot group by these.
        column = column.cast(pa.decimal128(kind.precision, kind.scale))
    elif pa.types.is_null(kind):
        column = column.cast(pa.string())
    elif not pa.types.is_dictionary(kind):
        column = arrays.cast(
            column, pa.float32() if pa.types.is_float16(kind) else rows.workable(kind)
        )
    return column if index is None else column.take(index)


def _decoded(column: Any) -> Any:
    if not pa.types.is_dictionary(column.type):
        return column
    return _plain(column.dictionary, None).take(column.indices)


def _is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string())


def _is_bytes(kind: Any) -> bool:
    return kind in (pa.binary(), pa.large_binary()) or (
        isinstance(kind, pa.FixedSizeBinaryType) and not pa.types.is_decimal(kind)
    )
