"""An RDD is sampled with a reservoir for each partition, merged by executors in a fixed order.

Each of those reservoirs draws from a random stream of its own, which has its partition's number.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import groupby, islice
from operator import itemgetter
from typing import TYPE_CHECKING, Any, TypeGuard
from zlib import crc32

from shardsample.core.checks import check_shard
from shardsample.design.allocations import Population, unlisted_warning
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.design.reservoirs import AnyReservoir, Filler, population
from shardsample.design.shares import Quota
from shardsample.design.sizes import Sizes
from shardsample.spark.aggregates import reservoir_of

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import Column, DataFrame

    from shardsample.spark.dataset import Columns

# One task merges at most this many reservoirs, and fewer if they would hold too many records.
_FAN_IN = 32
_MAX_HELD_RECORDS = 500_000
_MAX_HELD_KEYS = 100_000
# Records are sorted into their groups a batch at a time. A long run is cheaper through `extend`.
_BATCH = 2048
_LONG_RUN = 32

# The user's key, and the reservoir of its values.
Keyed = tuple[Any, AnyReservoir]


def aggregate(
    rdd: RDD[Any] | DataFrame,
    k: int,
    seed: int | None = None,
    weight: Callable[[Any], float] | str | Column | None = None,
    row_id: Callable[[Any], object] | Columns | None = None,
    *,
    shard: int | None = None,
) -> AnyReservoir:
    """Fill a reservoir from an RDD or a DataFrame: `.sample()` has min(k, n) records, `.seen` is n.

    Runs at once. The driver receives k records, however many partitions there are. With a seed,
    the same partitions give the same sample; with `row_id` too, any partitions do. For an RDD,
    `weight` and `row_id` are functions of a record. For a DataFrame they are columns, and the
    records are `Row`s.

    Give each run whose reservoir will be merged with others a `shard`: a number below 2^31, such
    as its date. Runs with different shards draw independently under one seed, and a merge that
    would count a shard twice is refused.

    >>> from pyspark import SparkContext
    >>> aggregate(SparkContext.getOrCreate().range(1000), 10, seed=7)
    Reservoir(k=10, seen=1000)
    """
    shard = check_shard(shard)
    design = Design.of(k, seed, weight, row_id).require_no_count("aggregate").of_shard(shard)
    design = design if row_id is None else design.seeded()
    reservoir = _reservoir_of(rdd, Filler(design)) if _is_rdd(rdd) else reservoir_of(rdd, design)
    return reservoir._claim_run(shard)


def _reservoir_of(rdd: RDD[Any], filler: Filler) -> AnyReservoir:
    """Fill a reservoir in each partition, and merge those in a tree."""
    count = rdd.getNumPartitions()
    if not count:
        return filler.reservoir()
    fan_in = max(2, min(_FAN_IN, _MAX_HELD_RECORDS // max(1, filler.design.size.capacity())))
    level = rdd.mapPartitionsWithIndex(partial(_fill, filler))
    while count > 1:
        count = -(-count // fan_in)
        level = level.partitionBy(count, lambda stream: stream // fan_in)
        level = level.mapPartitionsWithIndex(_merge_streams)
    return level.collect()[0][1]


def aggregate_by_key(
    pairs: RDD[tuple[Any, Any]],
    k: Sizes,
    seed: int | None = None,
    weight: Callable[[Any], float] | None = None,
    row_id: Callable[[Any], object] | None = None,
    *,
    rounding: str = "largest",
    shard: int | None = None,
) -> RDD[Keyed]:
    """Give an RDD of (key, reservoir), with a reservoir over the values of each key.

    `k` is a size for every key, a mapping of keys to sizes, `Proportional` or `Balanced`. `weight`
    and `row_id` are functions of a value. Reads the pairs once, and shuffles at most k values per
    key and partition. Under `Proportional`, `rounding="random"` gives every value the same chance.
    It is lazy, unless there is something to check first: a mapping's keys, `at_least`, or whether
    the default rounding distorts. `shard` is as for `aggregate`.

    >>> from pyspark import SparkContext
    >>> pairs = SparkContext.getOrCreate().parallelize([("a", 1), ("a", 2), ("a", 3)])
    >>> aggregate_by_key(pairs, 2).collect()
    [('a', Reservoir(k=2, seen=3))]
    """
    shard = check_shard(shard)
    design = Design.of(k, seed, weight, row_id, grouped=True, rounding=rounding).of_shard(shard)
    # Every action merges again, and only a seed makes it come to the same result.
    design = design.require_no_count("aggregate_by_key").seeded()
    if not _is_rdd(pairs):
        raise TypeError(
            f"aggregate_by_key takes an RDD, not a {type(pairs).__name__}; for a DataFrame, and on "
            "Spark Connect, which has no RDDs, use shardsample.spark.sample(df, k, by=...)"
        )
    filler = Filler(design)
    count = max(1, pairs.getNumPartitions())
    groups = (
        pairs.mapPartitionsWithIndex(partial(_fill_groups, filler, count))
        # This sort spills to disk, so a task need not hold all the reservoirs that it merges.
        .repartitionAndSortWithinPartitions(count, _hash_group)
        .mapPartitions(partial(_merge_groups, shard))
    )
    # What follows goes over `groups` again, which reads the shuffle and not the input.
    census = groups.map(partial(_population, design))
    for note in _notes(groups, census, design):
        warnings.warn(note, stacklevel=2)
    if not design.size.needs_populations:
        return groups.values()
    sizes = census.repartition(1).mapPartitions(
        lambda rows: design.allocation(rows).sizes().items()
    )
    return groups.join(sizes, count).values().map(_shrink)


def _population(design: Design, group: tuple[str, Keyed]) -> Population:
    """Tell what an allocation needs to know of a merged group."""
    name, (_, reservoir) = group
    return population(design, name, reservoir)


def _notes(groups: RDD[tuple[str, Keyed]], census: RDD[Population], design: Design) -> list[str]:
    """Work out the warnings on the driver, since nobody sees one that is given on an executor."""
    size, listed = design.size, design.size.listed
    if listed is not None:
        unlisted = groups.filter(lambda group: group[0] not in listed).values().keys().take(1)
        matched = groups.keys().filter(lambda name: name in listed).collect()
        return [*map(unlisted_warning, unlisted), *size.unmatched_notes(set(matched))]
    may_distort = size.is_shared and design.rounding == "largest"
    if not (may_distort or size.at_least):
        return []
    populations = census.map(itemgetter(2)).countByValue()
    quota = Quota.of_sample(size.capacity(), size.at_least, False, populations)
    return quota.distortion().notes() if may_distort else []


def _is_rdd(data: object) -> TypeGuard[RDD[Any]]:
    """Tell an RDD by its methods, since a client of Spark Connect may not have its class."""
    return hasattr(type(data), "mapPartitionsWithIndex")


def _fill(filler: Filler, stream: int, records: Iterable[Any]) -> list[tuple[int, AnyReservoir]]:
    """Offer a partition's records to a reservoir, which decides each one's chance."""
    return [(stream, filler.extend(filler.reservoir(stream), records))]


def _merge_streams(
    stream: int, parts: Iterable[tuple[int, AnyReservoir]]
) -> list[tuple[int, AnyReservoir]]:
    """Merge some partitions' reservoirs into one."""
    # A shuffle delivers in any order, and a seeded merge depends on the order.
    return [(stream, reduce(_merge, (part for _, part in sorted(parts, key=itemgetter(0)))))]


def _merge(left: AnyReservoir, right: AnyReservoir) -> AnyReservoir:
    """Merge two reservoirs. One filler made both, so they are of one kind."""
    return left.merge(right)  # type: ignore[arg-type]


def _fill_groups(
    filler: Filler, partitions: int, stream: int, pairs: Iterable[tuple[Any, Any]]
) -> Iterator[tuple[tuple[str, int], Keyed]]:
    """Fill a reservoir for each key of a partition. Yield each under its name and its stream."""
    groups: dict[str, Keyed] = {}
    held = 0
    records = iter(pairs)
    while batch := list(islice(records, _BATCH)):
        runs = defaultdict(list)
        for key, value in batch:
            name = group_name(key)
            if name not in groups:
                groups[name] = key, filler.reservoir(stream, name)
            runs[name].append(value)
        for name, values in runs.items():
            reservoir = groups[name][1]
            held += min(len(values), max(0, reservoir.k - reservoir.seen))
            if len(values) >= _LONG_RUN:
                filler.extend(reservoir, values)
            else:
                reduce(filler.add, values, reservoir)
        if len(groups) >= _MAX_HELD_KEYS or held >= _MAX_HELD_RECORDS:
            yield from (((name, stream), group) for name, group in groups.items())
            # A key may come again, and then needs a stream that no partition has used.
            groups, held, stream = {}, 0, stream + partitions
    yield from (((name, stream), group) for name, group in groups.items())


def _hash_group(name_and_stream: tuple[str, int]) -> int:
    """Hash a group's name alone, so that all its streams meet in one task."""
    return crc32(name_and_stream[0].encode(errors="surrogatepass"))


def _merge_groups(
    shard: int | None, parts: Iterable[tuple[tuple[str, int], Keyed]]
) -> Iterator[tuple[str, Keyed]]:
    """Merge each group's reservoirs, which come sorted by name and stream."""
    for name, run in groupby(parts, lambda part: part[0][0]):
        _, (key, first) = next(run)
        merged = reduce(_merge, (other for _, (_, other) in run), first)  # noqa: B031
        yield name, (key, merged._claim_run(shard, name))


def _shrink(group_and_size: tuple[Keyed, list[int]]) -> Keyed:
    """Shrink a group's reservoir to the size that it was allocated."""
    (key, reservoir), [size] = group_and_size
    return key, reservoir.shrink(size)
