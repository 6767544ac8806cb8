"""Turning Arrow columns into what the core needs of each record: its group, amount and draw."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shardsample.core import priorities
from shardsample.core.checks import bad_id_type
from shardsample.core.xxh64 import Texts
from shardsample.design.parts import UNIT_IN_TWO_GROUPS
from shardsample.files.columns import arrays, cells, spelling
from shardsample.files.columns.names import Fields, all_paths, nested_paths, require_paths
from shardsample.files.errors import InputError, RecordError, reason
from shardsample.files.formats.interface import Layout, Record
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.run.request import Request
from shardsample.tallies.counts import Floats, Ints, Key


class RecordInputs(NamedTuple):
    """What a tally needs of each record. A field is None unless the request has it."""

    keys: tuple[Ints, list[Key]] | None  # Each record's index among the distinct keys, and those.
    amounts: Floats | None  # The weights, or the costs.
    draws: Ints | None


class Converter:
    """A converter reads the `RecordInputs` of one file's batches, and refuses bad cells."""

    def __init__(self, request: Request, fields: Fields, file: str) -> None:
        self._request, self._file, self._decimal_comma = request, file, fields.decimal_comma
        self._times, sizes = fields.times, request.design.size.by_key
        # For each column of `by`, the labels that a mapping of sizes lists. A text format has no
        # types, so its labels match only as they are spelled.
        keys = sizes if sizes and fields.is_typed else ()
        self._listed = dict(zip(request.by, map(frozenset, zip(*keys, strict=True)), strict=False))

    def convert(self, columns: Mapping[str, pa.Array], index: Ints | None) -> RecordInputs:
        """Convert the records at `index`, or all of them if it is None."""
        request, amount = self._request, self._request.amount
        try:
            own = {name: arrays.computable(columns[name]) for name in request.drawn_by}
            if index is not None:
                own = {name: column.take(index) for name, column in own.items()}
            keys = self._keys(own) if request.by else None
            amounts = None if amount is None else self._amounts(amount, _decoded(own[amount]))
            texts = [self._id_texts(name, _decoded(own[name])) for name in request.ids]
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeDecodeError) as error:
            names = ", ".join(map(repr, request.drawn_by))
            raise InputError(
                f"{self._file}: cannot use the values of {names} ({reason(error)})"
            ) from error
        draws = priorities.id_draws(request.seed, texts) if texts else None
        if request.torn and np.any(draws == request.torn.draw):
            at = int(np.argmax(draws == request.torn.draw))
            unit = ", ".join(repr(spelling.label(own[name][at].as_py())) for name in request.ids)
            where = f"one such unit is {unit}, in {request.torn.groups}"
            raise RecordError(at, f"{UNIT_IN_TWO_GROUPS} ({where})")
        return RecordInputs(keys, amounts, draws)

    def _keys(self, columns: Mapping[str, pa.Array]) -> tuple[Ints, list[Key]]:
        """Give each record's index among the distinct keys. Only those become Python objects."""
        codes: Any = None
        keys: list[Key] = []
        for name in self._request.by:
            if "map<" in str(kind := columns[name].type):  # Its pairs have no order to go by.
                raise InputError(f"{self._file}: cannot group by {name!r}, of type {kind}")
            own, labels = cells.labelled(columns[name])
            if listed := self._listed.get(name):
                kind = pa.timestamp("ns") if name in self._times else kind
                labels = cells.as_listed(labels, listed, kind)
            if codes is None:
                codes, keys = own, [(label,) for label in labels]
            else:
                width = len(labels)
                pairs, codes = np.unique(codes.astype(np.int64) * width + own, return_inverse=True)
                keys = [(*keys[pair // width], labels[pair % width]) for pair in pairs.tolist()]
        return codes, keys

    def _amounts(self, name: str, column: pa.Array) -> Floats:
        """Read the weights or the costs."""
        noun, rule = self._request.design.measure.option, self._request.design.measure.rule
        if (numbers := cells.doubles(column, name in self._decimal_comma)) is None:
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

    def _id_texts(self, name: str, column: pa.Array) -> Texts:
        """Spell each id as the bytes that are hashed."""
        if column.null_count:
            index = int(np.argmax(column.is_null().to_numpy(zero_copy_only=False)))
            rule = self._request.design.draws.null_rule
            raise RecordError(index, f"column {name!r} is empty: {rule}")
        kind = column.type
        if pa.types.is_integer(kind):
            return Texts.of_integers(column.to_numpy())
        if (pa.types.is_decimal(kind) and kind.scale == 0) or pa.types.is_date32(kind):
            column = column.cast(pa.string())
        elif not (arrays.is_text(kind) or arrays.is_bytes(kind)):
            problem = bad_id_type(f"{kind} ({name!r})", self._request.design.draws.by_unit)
            raise InputError(f"{self._file}: {problem}")
        column = column.cast(pa.large_binary())
        _, offsets, data = column.buffers()
        edges = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
        return Texts(memoryview(data or b""), edges[:-1], np.diff(edges))


def numbers_of(layout: Layout, items: Sequence[Record], name: str) -> Floats:
    """Read a column of a sample, with NaN for null. In text, `NA` and the like are null too."""
    table = layout.table(items)
    paths = all_paths(table.column_names, nested_paths(table.schema))
    path = paths[require_paths([name], paths, layout.name)[name]]
    column = _decoded(arrays.column_at(table, path))
    comma = isinstance(layout, TextLayout) and layout.may_mark_thousands(path[0])
    if (numbers := cells.doubles(column, comma)) is None:
        raise InputError(f"{layout.name}: {name!r} is of type {column.type}, not a number")
    for value in column.filter(numbers.is_null()).unique().to_pylist():
        if value is not None and value.strip().lower() not in spelling.MISSING:
            problem = f"{value!r} in column {name!r} is not a number{_advice(value)}"
            raise InputError(f"{layout.name}: {problem}")
    found: Floats = numbers.to_numpy(zero_copy_only=False)
    return found


def _decoded(column: pa.Array) -> pa.Array:
    """Give the values of a column in a type to compute with, and without their dictionary."""
    return arrays.computable(arrays.plain(column))


def _advice(cell: object) -> str:
    """Word the end of the message about a cell that was not read as a number."""
    advice = spelling.why_unclear(str(cell))
    return advice and f"; {advice}"
