"""The reservoir for weights and row ids: it keeps the k records of smallest priority."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from itertools import islice, zip_longest
from operator import itemgetter
from typing import Any, Generic, Self, TypeVar

from shardsample.core import priorities
from shardsample.core.base import BaseReservoir, is_array, is_indexed, items_at
from shardsample.core.checks import check_count
from shardsample.core.draws import UNSEEDED, derive

T = TypeVar("T")

# Compare priorities and draws only: records may not be orderable.
_RANK = itemgetter(0, 1)
_ARRAY_CHUNK = 16_000  # Larger scratch arrays would each be mapped afresh by the allocator.
_STREAM_CHUNK = 1024  # Smaller, because these records are held here while they are judged.
_OR_MERGED_WRONGLY = (
    "; this also comes of merging one run twice, or runs on Beam that share a seed, "
    "which a shard= for each run prevents"
)


class PriorityReservoir(BaseReservoir, Generic[T]):
    """k records drawn one after another in proportion to weight, in O(k) memory.

    With equal weights every subset is equally likely. With a seed and row ids, the sample depends
    on the seed and the set of ids alone: not on order, sharding or engine, and a smaller k gives a
    subset. Without ids, seeds and shards work as in `Reservoir`.

    >>> PriorityReservoir(1).add("never", weight=0).add("always", weight=2).sample()
    ['always']
    >>> ids = range(100)
    >>> forward = PriorityReservoir(3, seed=7).extend(ids, row_ids=ids)
    >>> backward = PriorityReservoir(3, seed=7).extend(ids[::-1], row_ids=ids[::-1])
    >>> forward.sample() == backward.sample()
    True
    """

    # `_entries` holds up to 2k of (priority, draw, item), so that trimming costs O(log k) a record.
    # No record above `_threshold` can be in the sample. `_drawable` counts the weights above 0.
    __slots__ = ("_drawable", "_entries", "_threshold", "_weighted")
    _KIND = "PriorityReservoir"

    def __init__(self, k: int, *, seed: int | None = None, shard: int = 0) -> None:
        super().__init__(k, seed=seed, shard=shard)
        self._entries: list[tuple[float, int, T]] = []
        self._threshold = math.inf if self._k else -math.inf
        self._drawable = 0
        self._weighted = False

    def add(self, item: T, weight: float = 1.0, row_id: object = None) -> Self:
        """Offer one record. Returns this reservoir.

        Weight 0 is counted and never drawn. A negative, NaN, infinite or missing weight raises
        `ValueError`. A row id is text, bytes, an integer, a date, or a tuple of those.
        """
        weight = priorities.check_weight(weight)
        draw = self._random_draw() if row_id is None else self._id_draw(row_id)
        self._seen += 1
        if weight != 1:
            self._weighted = True
        if weight:
            self._drawable += 1
            priority = priorities.priority(draw, weight)
            if priority <= self._threshold:
                self._admit([(priority, draw, item)])
        return self

    def extend(
        self,
        items: Iterable[T],
        weights: Iterable[float] | None = None,
        row_ids: Iterable[object] | None = None,
    ) -> Self:
        """Offer many records, with the same chances as `add`. Returns this reservoir.

        `weights` and `row_ids` run beside `items`. The work is vectorised, and of a sequence or
        array only the items that enter the reservoir are touched.
        """
        if isinstance(weights, Mapping) or isinstance(row_ids, Mapping):
            raise TypeError("weights and row_ids run beside the items, so they cannot be mappings")
        given = {"items": items, "weights": weights, "row_ids": row_ids}
        columns = {name: column for name, column in given.items() if column is not None}
        _check_lengths({name: c for name, c in columns.items() if isinstance(c, Sized)})
        size = _ARRAY_CHUNK if is_indexed(items) else _STREAM_CHUNK
        stream = None
        if row_ids is None:
            state = UNSEEDED.getrandbits(128) if self._state is None else self._state
            stream = priorities.DrawStream(state, self._seen)
        chunks = (_chunks(column, size) for column in columns.values())
        for parts in zip_longest(*chunks, fillvalue=()):
            chunk = dict(zip(columns, parts, strict=True))
            _check_lengths(chunk)
            self._extend_chunk(chunk["items"], chunk.get("weights"), chunk.get("row_ids"), stream)
        return self

    def merge(self, other: "PriorityReservoir[T]") -> Self:
        """Take in the population of `other`. Returns this reservoir; `other` is unchanged.

        Raises `ValueError` if the two have different k, drew from the same seed and shard, or
        hold the same shard of a run on Beam or Spark. Records with row ids draw from no shard, so
        those reservoirs need no shard numbers.
        """
        self._check_merge(other)
        if other._seen:
            self._inherit_streams(other)
            self._seen += other._seen
            self._drawable += other._drawable
            self._weighted |= other._weighted
            self._admit([entry for entry in other._entries if entry[0] <= self._threshold])
        return self

    def sample(self, replace: bool = False) -> list[T]:
        """The sample, as a new list in random order. The reservoir does not change.

        Warns if it holds a row id twice. `replace` gives k independent uniform draws, and raises
        `ValueError` if any record had a weight other than 1.
        """
        if replace and self._weighted:
            raise ValueError(priorities.WEIGHT_WITH_REPLACE)
        best = self._best()
        draws = [entry[1] for entry in best]
        if len(set(draws)) < len(draws):
            warnings.warn(priorities.REPEATED_ID + _OR_MERGED_WRONGLY, stacklevel=2)
        generator = UNSEEDED if self._seed is None else priorities.order_generator(draws)
        items = [entry[2] for entry in best]
        if replace:
            return generator.with_replacement(items, self._seen, self._k)
        return generator.shuffled(items)

    def shrink(self, k: int) -> Self:
        """A new reservoir of a smaller k: what that k would have drawn from the same records."""
        smaller = self._shrunk(k)
        smaller._drawable, smaller._weighted = self._drawable, self._weighted
        smaller._hold(self._best()[: smaller._k])
        return smaller

    def _random_draw(self) -> int:
        if self._state is None:
            return UNSEEDED.getrandbits(64) - 2**63
        self._claim_stream()
        return (derive("add", self._state, self._seen) >> 64) - 2**63

    def _id_draw(self, row_id: object) -> int:
        """Hash a row id. Without a seed, the id is only checked, and the draw is random."""
        if self._seed is None:
            priorities.id_parts(row_id)
            return self._random_draw()
        return priorities.id_draw(self._seed, row_id)

    def _extend_chunk(self, items: Sequence[T], weights: Any, row_ids: Any, stream: Any) -> None:
        """Offer a chunk of records. `stream` gives their draws, unless they have row ids."""
        import numpy as np

        count = len(items)
        weights = np.ones(count) if weights is None else priorities.check_weights(weights)
        if row_ids is None:
            draws = stream.take(count)
            self._claim_stream()
        else:
            draws = np.fromiter(map(self._id_draw, row_ids), np.int64, count)
        positions = priorities.candidates(draws, weights, self._threshold)
        draws = draws[positions]
        ranks = priorities.priorities(draws, weights[positions])
        threshold = self._threshold
        if len(ranks) > self._k > 0:
            threshold = min(threshold, np.partition(ranks, self._k - 1)[self._k - 1])
        keep = ranks <= threshold
        kept = items_at(items, positions[keep].tolist())
        self._admit(zip(ranks[keep].tolist(), draws[keep].tolist(), kept, strict=True))
        self._seen += count
        self._drawable += int(np.count_nonzero(weights > 0))
        self._weighted = self._weighted or bool((weights != 1).any())

    def _admit(self, entries: Iterable[tuple[float, int, T]]) -> None:
        """Hold more entries, and trim to the best k once there are twice as many."""
        self._entries.extend(entries)
        if len(self._entries) >= 2 * self._k:
            self._hold(self._best())

    def _best(self) -> list[tuple[float, int, T]]:
        return sorted(self._entries, key=_RANK)[: self._k]

    def _hold(self, best: list[tuple[float, int, T]]) -> None:
        """Hold just these entries, which are in order, and set the threshold by the last."""
        self._entries = best
        worst = best[-1][0] if best else -math.inf
        self._threshold = worst if len(best) >= self._k else math.inf

    def _save(self, encode: Callable[[T], object]) -> dict[str, object]:
        entries = [[priority, draw, encode(item)] for priority, draw, item in self._best()]
        return {"drawable": self._drawable, "weighted": self._weighted, "entries": entries}

    def _load(self, body: dict[str, Any], decode: Callable[[object], T]) -> None:
        self._drawable, self._weighted = check_count(body["drawable"]), bool(body["weighted"])
        self._entries = [(float(p), int(draw), decode(item)) for p, draw, item in body["entries"]]
        if len(self._entries) != min(self._k, self._drawable) or self._drawable > self._seen:
            raise ValueError("saved reservoir is damaged: its items do not match its counts")
        self._hold(self._best())

    def __getstate__(self) -> tuple[object, ...]:
        return *self._header(), self._drawable, self._weighted, self._best()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._set_header(state[:-3])
        self._drawable, self._weighted = state[-3:-1]
        self._hold(state[-1])


def _chunks(column: Iterable[Any], size: int) -> Iterator[Any]:
    """Divide a column into runs of this size, without copying an array."""
    if isinstance(column, list | tuple | range) or is_array(column):
        sliceable: Any = column
        return (sliceable[start : start + size] for start in range(0, len(sliceable), size))
    values = iter(column)
    return iter(lambda: list(islice(values, size)), [])


def _check_lengths(columns: Mapping[str, Sized]) -> None:
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(f"{' and '.join(columns)} must have the same length")
