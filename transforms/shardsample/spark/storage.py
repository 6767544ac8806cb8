"""Materialize rows, so that every action sees the same ones, by the best means the platform has."""

import os
import secrets
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.spark import columns as c
from shardsample.spark.plans import ask

Folder = str | os.PathLike[str]

_CACHED = (
    "this platform does not allow checkpoints, so the sample is cached instead; if Spark drops "
    "the cache and the input has changed or is shuffled, it may hold other rows afterwards: "
    "give store= a folder to keep it in"
)
_NOT_KEPT = (
    "this platform allows neither checkpoints nor caching, so every action draws the sample again, "
    "and gets other rows if the input has changed or is shuffled: give store= a folder for it"
)
_ATTEMPTS = 3

# A way to keep rows takes a DataFrame, and whether to store it at once. The first allowed is used.
_Keep = Callable[[DataFrame, bool], DataFrame]
_RELIABLE: list[_Keep] = [lambda df, eager: df.checkpoint(eager)]
_LOCAL: list[_Keep] = [
    # This needs Spark 4. Rows on the heap cost more to garbage-collect than to write and read back.
    lambda df, eager: df.localCheckpoint(eager, StorageLevel.DISK_ONLY),
    lambda df, eager: df.localCheckpoint(eager),
]
R = TypeVar("R")


class Storage:
    """A storage keeps one call's rows in the user's folder, or else in a checkpoint.

    Rows kept in either way are *firm*: they are never computed again. Failing both, it caches them
    or keeps nothing, and then `guard` checks the sample at each action.
    """

    def __init__(self, spark: SparkSession, store: Folder | None) -> None:
        self._cached: list[DataFrame] = []
        # Asked of an empty DataFrame, so that a refusal is not confused with a fault in the input.
        probe = spark.range(0)
        self._keep: _Keep | None
        self.is_folder = store is not None
        self._is_local = store is None and not _has_checkpoint_directory(spark)
        if store is not None:
            self._keep = partial(_in_folder, _checked_folder(spark, store))
        else:
            ways = _LOCAL if self._is_local else _RELIABLE
            self._keep = next(
                (way for way in ways if _is_allowed(partial(way, probe, False))), None
            )
        self.is_firm = self._keep is not None
        self.holds = self.is_firm or _is_allowed(lambda: probe.persist().unpersist())
        self.keeps_columns = store is None and self.holds
        self._speculates = _setting(spark, "spark.speculation").lower() == "true"

    def materialize(self, df: DataFrame, lazily: bool = False) -> DataFrame:
        """Give a DataFrame of stored rows. `lazily` lets the next job store them on its way."""
        if self._keep is not None:
            # A lazy reliable checkpoint would be computed twice.
            return self._keep(df, not (lazily and self._is_local))
        if self.holds:
            # Spark gives equal plans one cache, so `release` might drop an earlier call's sample.
            df = df.filter(F.lit(secrets.token_hex(16)).isNotNull())
            self._cached.append(df.persist())
            df.count()
        return df

    def settle(self, rows: DataFrame) -> DataFrame:
        """Make rows of the input ready to be materialized.

        Two attempts at a task can each leave a block of a local checkpoint, with other rows if the
        input is shuffled, and an action may read either. Of a shuffle, Spark keeps one attempt.

        A task's rows stay together. If they were spread by their positions, a task that ran again
        would send them elsewhere, and readers of the two attempts would lose or double some.
        """
        if self._speculates and self._is_local:
            return rows.repartition(F.shiftright(c.POSITION, 33))
        return rows

    def hold(self, rows: DataFrame) -> DataFrame:
        """Store all the rows of a split whose parts cannot be filters on its input."""
        self.require_firm(
            "without unique ids in an input that holds still, rows could move between the parts"
        )
        return self.materialize(self.settle(rows))

    def require_firm(self, danger: str) -> None:
        """Refuse to go on without firm storage, and name the danger."""
        if not self.is_firm:
            raise ValueError(
                f"this platform does not allow checkpoints, and {danger}; "
                "give store= a folder to keep them in"
            )

    def guard(self, sample: DataFrame, size: int | None) -> DataFrame:
        """Make each action check the size of the sample, materialized last, if it is not firm."""
        if self.is_firm:
            return sample
        warnings.warn(_CACHED if self.holds else _NOT_KEPT, stacklevel=6)
        if size is None and not self.holds:
            return sample
        found = sample.count()
        message = (
            f"the input changed or was shuffled anew, and the sample no longer has its "
            f"{found if size is None else size} rows; give store= a folder to keep it in"
        )
        if size not in (None, found):
            raise RuntimeError(message)
        packed, unpacked = F.collect_list(F.struct("*")).alias("rows"), F.inline("rows")
        if not self.holds:
            # Rows that are not stored must be counted in the very pass that reads them.
            is_whole = F.assert_true(F.size("rows") == found, message).isNull()
            return sample.agg(packed).filter(is_whole).select(unpacked)
        self._cached.pop()  # The sample outlives `release`.
        is_whole = F.assert_true(F.col("count") == found, message).isNull()
        checked = sample.crossJoin(F.broadcast(sample.groupBy().count().filter(is_whole).select()))
        # Spark skips a join to nothing, and the check with it. This adds no row, but fails then.
        is_lost = F.assert_true(F.size("rows") == min(found, 1), message).isNotNull()
        return checked.union(sample.limit(1).agg(packed).filter(is_lost).select(unpacked))

    def release(self) -> None:
        """Drop the steps on the way. Spark drops a checkpoint itself, once nothing refers to it."""
        while self._cached:
            self._cached.pop().unpersist()


def retried(work: Callable[[], R]) -> R:
    """Do the work again if an executor took a checkpoint with it, which Spark cannot recompute."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return work()
        except Exception as error:
            if not is_lost_checkpoint(error):
                raise
    return work()


def is_lost_checkpoint(error: Exception) -> bool:
    """Tell whether Spark failed because a block of a local checkpoint is gone."""
    return "Checkpoint block rdd_" in str(error)


def escaped(path: str) -> str:
    """Escape a path for Spark's readers, which take it as a pattern."""
    return "".join(f"\\{char}" if char in "\\*?[]{}" else char for char in path)


def _in_folder(folder: str, df: DataFrame, eager: bool = True) -> DataFrame:
    """Write the rows under this folder, and read them back. That is always done at once."""
    # They go under plain names, because Parquet takes no name twice.
    fields = [T.StructField(f"c{n}", f.dataType, True, f.metadata) for n, f in enumerate(df.schema)]
    path = f"{folder}/{secrets.token_hex(8)}"
    df.toDF(*(field.name for field in fields)).write.parquet(path)
    reader = df.sparkSession.read.schema(T.StructType(fields))
    return reader.parquet(escaped(path)).toDF(*df.columns)


def _checked_folder(spark: SparkSession, store: Folder) -> str:
    """Make a new folder for this call, and check that the executors do not write to their own."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise TypeError(f"store must be the URL or path of a folder, not {store!r}")
    folder = f"{os.fspath(store).rstrip('/')}/shardsample-{secrets.token_hex(8)}"
    if _in_folder(folder, spark.range(0, 8, 1, 8)).count() != 8:
        raise ValueError(f"store: the driver and the executors do not share {os.fspath(store)!r}")
    return folder


def _setting(spark: SparkSession, name: str) -> str:
    """Give a setting, or "" if it is not set or the platform refuses to show it."""
    return ask(lambda: spark.conf.get(name, None), None) or ""


def _has_checkpoint_directory(spark: SparkSession) -> bool:
    """Tell whether the user has set a folder for reliable checkpoints."""
    with suppress(Exception):  # Spark Connect has no context.
        return spark.sparkContext.getCheckpointDir() is not None
    return bool(_setting(spark, "spark.checkpoint.dir"))


def _is_allowed(attempt: Callable[[], DataFrame]) -> bool:
    """Tell whether the platform lets us do this."""
    return ask(attempt, None) is not None
