"""Materialize rows, so that every action sees the same ones, by the best means the platform has."""

import os
import secrets
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.spark import columns as c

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


class Storage:
    """The user's folder, or else a checkpoint. Failing those, a cache or nothing, with a guard."""

    def __init__(self, spark: SparkSession, store: Folder | None) -> None:
        self._cached: list[DataFrame] = []
        # Asked of an empty DataFrame, so that a refusal is not confused with a fault in the input.
        probe = spark.range(0)
        self._keep: Callable[[DataFrame, bool], DataFrame] | None
        self.is_folder = store is not None
        self._is_local = store is None and not _has_checkpoint_directory(spark)
        if store is not None:
            self._keep = partial(_in_folder, _checked_folder(spark, store))
        else:
            ways = [_on_disk, _in_memory] if self._is_local else [_reliably]
            self._keep = next(
                (way for way in ways if _is_allowed(partial(way, probe, False))), None
            )
        # Firm rows are never computed again. Cached ones may be.
        self.is_firm = self._keep is not None
        self.holds = self.is_firm or _is_allowed(lambda: probe.persist().unpersist())
        self.keeps_columns = store is None and self.holds
        self._speculates = _setting(spark, "spark.speculation").lower() == "true"

    def materialize(self, df: DataFrame, lazily: bool = False) -> DataFrame:
        """A DataFrame that reads stored rows. `lazily` lets the next job store them on its way."""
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
        """Rows of the input, made ready to be materialized.

        Two attempts at a task can each leave a block of a local checkpoint, with other rows if the
        input is shuffled, and an action may read either. Of a shuffle, Spark keeps one attempt.

        A task's rows stay together. If they were spread by their positions, a task that ran again
        would send them elsewhere, and readers of the two attempts would lose or double some.
        """
        if self._speculates and self._is_local:
            return rows.repartition(F.shiftright(c.POSITION, 33))
        return rows

    def hold(self, rows: DataFrame) -> DataFrame:
        """All the rows of a split whose parts cannot be filters on its input."""
        self.require_firm(
            "without unique ids in an input that holds still, rows could move between the parts"
        )
        return self.materialize(self.settle(rows))

    def require_firm(self, danger: str) -> None:
        if not self.is_firm:
            raise ValueError(
                f"this platform does not allow checkpoints, and {danger}; "
                "give store= a folder to keep them in"
            )

    def guard(self, sample: DataFrame, size: int | None) -> DataFrame:
        """For the sample, which was materialized last. If not firm, each action checks its size."""
        if self.is_firm:
            return sample
        warnings.warn(_CACHED if self.holds else _NOT_KEPT, stacklevel=5)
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


def is_lost_checkpoint(error: Exception) -> bool:
    return "Checkpoint block rdd_" in str(error)


def _in_folder(folder: str, df: DataFrame, eager: bool = True) -> DataFrame:
    # Under plain names, because Parquet takes no name twice.
    fields = [T.StructField(f"c{n}", f.dataType, True, f.metadata) for n, f in enumerate(df.schema)]
    path = f"{folder}/{secrets.token_hex(8)}"
    df.toDF(*(field.name for field in fields)).write.parquet(path)
    # Spark reads a path as a pattern.
    pattern = "".join(f"\\{char}" if char in "\\*?[]{}" else char for char in path)
    return df.sparkSession.read.schema(T.StructType(fields)).parquet(pattern).toDF(*df.columns)


def _checked_folder(spark: SparkSession, store: Folder) -> str:
    """A new folder for this call. Rows that an executor wrote to its own disk would be lost."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise TypeError(f"store must be the URL or path of a folder, not {store!r}")
    folder = f"{os.fspath(store).rstrip('/')}/shardsample-{secrets.token_hex(8)}"
    if _in_folder(folder, spark.range(0, 8, 1, 8)).count() != 8:
        raise ValueError(f"store: the driver and the executors do not share {os.fspath(store)!r}")
    return folder


def _reliably(df: DataFrame, eager: bool) -> DataFrame:
    return df.checkpoint(eager)


def _on_disk(df: DataFrame, eager: bool) -> DataFrame:
    """From Spark 4. Rows on the heap cost more to garbage-collect than to write and read back."""
    return df.localCheckpoint(eager, StorageLevel.DISK_ONLY)


def _in_memory(df: DataFrame, eager: bool) -> DataFrame:
    return df.localCheckpoint(eager)


def _has_checkpoint_directory(spark: SparkSession) -> bool:
    with suppress(Exception):  # Spark Connect has no context.
        return spark.sparkContext.getCheckpointDir() is not None
    return bool(_setting(spark, "spark.checkpoint.dir"))


def _setting(spark: SparkSession, name: str) -> str:
    with suppress(Exception):  # Some platforms refuse to show settings.
        return spark.conf.get(name, None) or ""
    return ""


def _is_allowed(attempt: Callable[[], object]) -> bool:
    with suppress(Exception):  # Platforms refuse with errors of their own.
        attempt()
        return True
    return False
