"""What an Iceberg log's partition values and statistics prove about a condition."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyiceberg.partitioning import PartitionSpec

from shardsample.files.columns.arrays import Mask
from shardsample.files.formats.interface import Ints
from shardsample.files.tables.iceberg.avro import ById, decimal
from shardsample.files.tables.iceberg.manifests import PARTITION, ROWS, Manifest
from shardsample.files.tables.log import Snapshot
from shardsample.files.tables.schema import columns_in, plain_type
from shardsample.files.where import Bounds, Condition

_VALUES, _NULLS, _LOW, _HIGH, _NANS = _MAPS = 109, 110, 125, 128, 137
STATISTICS = frozenset([PARTITION, ROWS, *_MAPS])
_PERIODS = {"year": "Y", "month": "M", "day": "D", "hour": "h"}  # In NumPy's letters.
_DIGITS_OF_A_LONG = 18
_UNREADABLE = (ValueError, TypeError, OverflowError, struct.error, pa.ArrowException)
Counts = Sequence[int | None]  # There is one for each file or manifest, or None if it is unknown.


class LogJudge:
    """A judge says of each manifest or file whether any row may match, and whether all must.

    Each of its three steps costs more than the one before, and knows more.
    """

    def __init__(
        self, where: Condition, snapshot: Snapshot, specs: Mapping[int, PartitionSpec]
    ) -> None:
        self._where, self._specs = where, specs
        self._routes = columns_in(where, snapshot)

    def manifests(self, listed: Sequence[Manifest]) -> tuple[Mask, Mask]:
        """Judge manifests by the ranges of their partition values."""
        may, must = np.ones(len(listed), bool), np.zeros(len(listed), bool)
        for spec in {manifest.spec for manifest in listed}:
            index = [i for i, each in enumerate(listed) if each.spec == spec and each.partitions]
            bounds = {}
            for name, kind, place, transform in self._partitioning(spec):
                with suppress(*_UNREADABLE, IndexError):
                    summaries = [(listed[i].partitions or ())[place] for i in index]
                    bounds[name] = _of_summaries(summaries, kind, transform)
            may[index], must[index] = self._where.verdicts(bounds, len(index))
        return may, must

    def partitions(self, spec: int, records: Sequence[ById]) -> tuple[Mask, Mask]:
        """Judge files by their partition values."""
        return self._where.verdicts(self._of_partitions(spec, records), len(records))

    def statistics(self, spec: int, records: Sequence[ById]) -> tuple[Mask, Mask]:
        """Judge files by their statistics too. The records have the fields in `STATISTICS`."""
        bounds = self._of_partitions(spec, records)
        files = [{**record, **{m: dict(record.get(m) or ()) for m in _MAPS}} for record in records]
        for name, route in self._routes.items():
            if (known := bounds.get(name)) is None or not known.exact:
                with suppress(*_UNREADABLE):
                    found = _of_statistics(files, route[-1].id, plain_type(route))
                    bounds[name] = found if known is None else _narrowed(known, found)
        return self._where.verdicts(bounds, len(records))

    def _of_partitions(self, spec: int, records: Sequence[ById]) -> dict[str, Bounds]:
        """Bound each of the condition's columns that the files' partition values tell of."""
        bounds = {}
        for name, kind, place, transform in self._partitioning(spec):
            values = [record[PARTITION][place] for record in records]
            with suppress(*_UNREADABLE):
                if transform == "identity":
                    bounds[name] = Bounds.exactly(pa.array(values, kind))
                else:
                    nulls = [int(value is None) for value in values]
                    bounds[name] = _undone(transform, kind, values, values, nulls)
        return bounds

    def _partitioning(self, spec: int) -> Iterator[tuple[str, pa.DataType, int, str]]:
        """Yield a column's name and type, and the place and transform of its partition field.

        Where a column has several partition fields, the one that tells most comes last.
        """
        fields = [
            (str(f.transform), i, f.source_id) for i, f in enumerate(self._specs[spec].fields)
        ]
        for known in ("truncate", *_PERIODS, "identity"):
            for name, route in self._routes.items():
                for transform, place, source in fields:
                    if source == route[-1].id and transform.partition("[")[0] == known:
                        yield name, plain_type(route), place, transform


def _of_summaries(summaries: Sequence[Sequence[Any]], kind: pa.DataType, transform: str) -> Bounds:
    """Bound a column by the manifests' summaries of one partition field."""
    stored = pa.int32() if transform in _PERIODS else kind
    lows = [_value(low, stored) for _, _, low, *_ in summaries]
    highs = [_value(high, stored) for _, _, _, high, *_ in summaries]
    nulls = [None if has_null else 0 for has_null, *_ in summaries]
    if transform != "identity":
        return _undone(transform, kind, lows, highs, nulls)
    nans = [0 if has_nan is False else None for _, has_nan, *_ in summaries]
    return _bounds(kind, lows, highs, nulls, [1] * len(nulls), nans)


def _undone(
    transform: str, kind: pa.DataType, lows: Sequence[Any], highs: Sequence[Any], nulls: Counts
) -> Bounds:
    """Bound a column, given the bounds of a transform of it. Only a null becomes a null."""
    rows = [1] * len(nulls)
    if transform in _PERIODS:
        unit = kind.unit if pa.types.is_timestamp(kind) else "D"
        period, tick = f"M8[{_PERIODS[transform]}]", f"M8[{unit}]"

        def starts(numbers: Counts, shift: Ints | int) -> list[int | None]:
            moments = (np.array([n or 0 for n in numbers], np.int64) + shift).astype(period)
            ticks = moments.astype(tick)
            is_lost = ticks.astype(period) != moments  # Nanoseconds hold few years.
            is_unknown = is_lost | [n is None for n in numbers]
            return list(pa.array(ticks.astype(np.int64), mask=is_unknown).to_pylist())

        # Before 1970, early releases rounded up.
        lows = starts(lows, -np.array([(n or 0) <= 0 for n in lows], np.int64))
        highs = [None if end is None else end - 1 for end in starts(highs, 1)]
    elif pa.types.is_integer(kind):
        more = int(transform.removeprefix("truncate[").removesuffix("]")) - 1
        # The least numbers wrap around, and so share a partition with the greatest.
        wraps = [n is None or any(n < 2**b <= n + more for b in (31, 63)) for n in highs]
        lows = [None if wrap else n for n, wrap in zip(lows, wraps, strict=True)]
        highs = [None if wrap else n + more for n, wrap in zip(highs, wraps, strict=True)]
    elif kind == pa.string():
        return replace(_bounds(kind, lows, highs, nulls, rows), truncated=True)
    else:
        highs = [None] * len(highs)
    return _bounds(kind, lows, highs, nulls, rows)


def _of_statistics(files: Sequence[ById], id: int | None, kind: pa.DataType) -> Bounds:
    """Bound a column by the files' statistics. A bound that was shortened was moved outward."""
    lows, highs = ([_value(file[side].get(id), kind) for file in files] for side in (_LOW, _HIGH))
    if pa.types.is_decimal(kind) and kind.precision > _DIGITS_OF_A_LONG:
        # These are stored as bytes, which DuckDB and Polars have merged in the wrong order.
        lows = highs = [None] * len(files)
    rows = [file[ROWS] for file in files]
    # Some writers count a field's nulls only where its struct is not null.
    nulls = [f[_NULLS].get(id) if f[_VALUES].get(id) == f[ROWS] > 0 else None for f in files]
    return _bounds(kind, lows, highs, nulls, rows, [file[_NANS].get(id) for file in files])


def _narrowed(partition: Bounds, statistics: Bounds) -> Bounds:
    """Put the statistics' bounds in place of the partition's, wherever they are known."""
    low = pc.coalesce(statistics.low, partition.low)
    return replace(partition, low=low, high=pc.coalesce(statistics.high, partition.high))


def _bounds(
    kind: pa.DataType, lows: Sequence[object], highs: Sequence[object], *counts: Counts
) -> Bounds:
    """Make bounds of Python's values. The counts are of nulls, of rows, and perhaps of NaNs."""
    arrays = [pa.array(some, pa.int64()) for some in counts]
    return Bounds(pa.array(lows, kind), pa.array(highs, kind), *arrays)


def _value(data: bytes | None, kind: pa.DataType) -> object:
    """Decode a bound, which has the width that its column had when the file was written."""
    types = pa.types
    if data is None:
        return None
    if types.is_floating(kind):
        return struct.unpack("<f" if len(data) == 4 else "<d", data)[0]
    if types.is_integer(kind) or (types.is_temporal(kind) and 8 * len(data) == kind.bit_width):
        return struct.unpack("<i" if len(data) == 4 else "<q", data)[0]
    if types.is_decimal(kind):
        return decimal(data, kind.scale)
    if types.is_boolean(kind):
        return any(data)
    # Writers disagree on the order of UUIDs, and the bounds of shapes are corners.
    return data.decode() if kind == pa.string() else None
