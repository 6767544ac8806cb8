"""Both reservoirs share their counts, their rules on seeds and their way of saving."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self, TypeGuard, TypeVar

from shardsample.core.checks import Codec, check_count, check_seed
from shardsample.core.draws import UNSEEDED, Generator, derive

# (seed, first shard, last shard). Neighbours are joined, so 100,000 partitions make one span.
Span = tuple[int, int, int]
# A span's first number is at least this, which no seed is, if its shards are whole runs that were
# counted. Saved reservoirs hold such spans, so the way in which it is derived must never change.
_COUNTED = 2**64


class BaseReservoir:
    """A seeded reservoir stores no generator, only a 128-bit `_state`.

    Each step derives its draws from that state and from `seen`, which no two steps share. So the
    reservoir stays small, and reading, copying or saving it never changes what it does next.
    """

    __slots__ = ("_k", "_seed", "_seen", "_shard", "_spans", "_state")
    _KIND: ClassVar[str]

    def __init__(self, k: int, *, seed: int | None = None, shard: int = 0) -> None:
        self._k = check_count(k)
        self._seen = 0
        self._seed = check_seed(seed)
        self._shard = check_count(shard, "shard")
        self._state = None if seed is None else derive("stream", self._seed, self._shard)
        self._spans: Sequence[Span] = ()

    @property
    def k(self) -> int:
        """The size of the sample, once that many records have been seen."""
        return self._k

    @property
    def seen(self) -> int:
        """How many records the sample stands for, merged ones included."""
        return self._seen

    def to_bytes(self, codec: Codec | None = None) -> bytes:
        """Save the reservoir in a versioned, checksummed format that holds no code.

        Numbers, text, bytes, None, containers, dates, decimals and Spark Rows are carried as they
        are. For other types pass a `codec`: any object with `encode(value) -> bytes` and
        `decode(bytes) -> value`, such as a Beam coder.

        >>> from shardsample import Reservoir
        >>> Reservoir.from_bytes(Reservoir(2).extend("abc").to_bytes()).seen
        3
        """
        from shardsample.core import saved

        body = {
            "k": self._k,
            "seen": self._seen,
            "seed": self._seed,
            "shard": self._shard,
            "state": self._state,
            "spans": self._spans,
            **self._save(lambda item: saved.encode(item, codec)),
        }
        return saved.pack(self._KIND, body)

    @classmethod
    def from_bytes(cls, data: bytes, codec: Codec | None = None) -> Self:
        """Load what `to_bytes` saved. Damaged data, or a newer format, raises `ValueError`."""
        return load([cls], data, codec)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(k={self._k}, seen={self._seen})"

    def _save(self, encode: Callable[[Any], object]) -> dict[str, object]:
        """Give the fields that this kind of reservoir adds to the saved body."""
        raise NotImplementedError

    def _load(self, body: dict[str, Any], decode: Callable[[object], Any]) -> None:
        """Take back what `_save` gave, and raise if it does not match the counts."""
        raise NotImplementedError

    def _header(self) -> tuple[object, ...]:
        """Give the fields with which every pickle begins. Their order must never change."""
        return self._k, self._seen, self._seed, self._shard, self._state, tuple(self._spans)

    def _set_header(self, header: Sequence[Any]) -> None:
        self._k, self._seen, self._seed, self._shard, self._state, self._spans = header

    def _generator(self, step: str) -> Generator:
        """Give the random draws for one step, which no other step of any reservoir shares."""
        if self._state is None:
            return UNSEEDED
        return Generator(derive(step, self._state, self._seen))

    def _claim_stream(self) -> None:
        """Record that this sample depends on the stream of this seed and shard."""
        if self._seed is not None:
            span = (self._seed, self._shard, self._shard)
            if _shared_shard(self._spans, span) is None:
                self._add_span(span)

    def _claim_run(self, shard: int | None, scope: str = "") -> Self:
        """Record that these are the records of a run's shard, so that no merge counts them twice.

        `scope` names the group and the window, since those of one run do not overlap and may merge.
        """
        if shard is not None and self._seen:
            self._add_span((_COUNTED + (derive("run", scope) >> 64), shard, shard))
        return self

    def _check_merge(self, other: "BaseReservoir") -> None:
        """Raise if merging `other` would give a sample that is not uniform."""
        if not isinstance(other, BaseReservoir) or other._KIND != self._KIND:
            raise TypeError(f"cannot merge a {type(other).__name__} into a {type(self).__name__}")
        if other._k != self._k:
            raise ValueError(
                f"cannot merge reservoirs of different k ({self._k} and {other._k}); "
                "shrink the larger one first"
            )
        if other is self and self._seen:
            raise ValueError("cannot merge a reservoir into itself: it would count records twice")
        for span in reversed(other._spans):  # Runs come first, since that error says more.
            if (shard := _shared_shard(self._spans, span)) is None:
                continue
            if span[0] >= _COUNTED:
                raise ValueError(
                    f"both reservoirs hold shard {shard}, so its records would be counted twice; "
                    "a run that was retried is merged already, and new data needs its own shard="
                )
            raise ValueError(
                f"both reservoirs drew from seed {span[0]}, shard {shard}, so their picks are not "
                "independent; give each reservoir, or each run on Spark, its own shard=, such as "
                "its date, or leave the seed out (on an RDD, shardsample.spark.aggregate does so "
                "for each partition)"
            )

    def _inherit_streams(self, other: "BaseReservoir") -> None:
        """Record that this sample now also depends on all that `other` drew from."""
        for span in other._spans:
            self._add_span(span)
        if self._state is not None:
            self._state = derive("merged", self._state, self._seen, other._state, other._seen)

    def _shrunk(self, k: int) -> Self:
        """Make a reservoir of size k over the same population, which holds nothing yet."""
        smaller = type(self)(k)
        if smaller._k > self._k:
            raise ValueError(f"cannot shrink a reservoir of k={self._k} to the larger k={k}")
        smaller._set_header((smaller._k, *self._header()[1:]))
        if self._state is not None:
            smaller._state = derive("shrunk", self._state, smaller._k)
        return smaller

    def _add_span(self, span: Span) -> None:
        """Add a span to the sorted list, and join it to any neighbours."""
        spans = self._spans if isinstance(self._spans, list) else list(self._spans)
        seed, first, last = span
        low = high = bisect_left(spans, span)
        if low and spans[low - 1][0] == seed and spans[low - 1][2] == first - 1:
            low -= 1
            first = spans[low][1]
        if high < len(spans) and spans[high][:2] == (seed, last + 1):
            last = spans[high][2]
            high += 1
        spans[low:high] = [(seed, first, last)]
        self._spans = spans


R = TypeVar("R", bound=BaseReservoir)


def load(kinds: Iterable[type[R]], data: bytes, codec: Codec | None) -> R:
    """Load a saved reservoir, which must be of one of these kinds."""
    from shardsample.core import saved

    by_name = {kind._KIND: kind for kind in kinds}
    with saved.unpack(by_name, data) as (body, _):
        loaded = by_name[body["kind"]](body["k"], seed=body["seed"], shard=body["shard"])
        loaded._seen = check_count(body["seen"], "seen")
        loaded._state = None if body["seed"] is None else int(body["state"])
        loaded._spans = [(int(seed), int(a), int(b)) for seed, a, b in body["spans"]]
        loaded._load(body, lambda item: saved.decode(item, codec))
    return loaded


def _shared_shard(spans: Sequence[Span], span: Span) -> int | None:
    """Find a shard that is both in `span` and in one of the sorted `spans`."""
    seed, first, last = span
    after = bisect_left(spans, (seed, last + 1))
    if after and spans[after - 1][0] == seed and spans[after - 1][2] >= first:
        return max(first, spans[after - 1][1])
    return None


def is_indexed(items: object) -> TypeGuard[Sequence[Any]]:
    """Tell whether `items[i]` is quick and means position i, unlike in a deque or a Series."""
    if isinstance(items, Sequence):
        return not hasattr(items, "appendleft")
    if hasattr(type(items), "columns"):
        raise TypeError(
            f"iterating over a {type(items).__name__} gives its columns; pass its rows instead, "
            "or use sample_frame"
        )
    return is_array(items)


def is_array(items: object) -> bool:
    """Tell whether this is a NumPy array, without importing NumPy."""
    return hasattr(type(items), "__array_finalize__")


def items_at(items: Sequence[Any], positions: Iterable[int]) -> list[Any]:
    """Take the items at these positions, in a way that keeps no other item in memory."""
    if getattr(items, "ndim", 1) > 1:  # A row of an array is a view, which would pin all of it.
        return [items[position].copy() for position in positions]
    return [items[position] for position in positions]
