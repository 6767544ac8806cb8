"""Hold rows still, so that every action sees the same ones, by the best means the platform has."""

import secrets
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

_CACHED = (
    "this platform does not allow checkpoints, so the sample is cached instead; if Spark drops "
    "the cache and the input has changed or is shuffled, it may hold other rows afterwards: "
    "write it to a table to keep it"
)
_NOT_KEPT = (
    "this platform allows neither checkpoints nor caching, so every action draws the sample again, "
    "and gets other rows if the input has changed or is shuffled: write it to a table to keep it"
)


class Storage:
    def __init__(self, spark: SparkSession) -> None:
        self._cached: list[DataFrame] = []
        # Asked of an empty DataFrame, so that a refusal is not confused with a fault in the input.
        probe = spark.range(0)
        ways = [_reliably] if _has_checkpoint_directory(spark) else [_on_disk, _in_memory]
        self._checkpoint = next((w for w in ways if _is_allowed(partial(w, probe, False))), None)
        self._checkpoints = self._checkpoint is not None
        self._caches = not self._checkpoints and _is_allowed(lambda: probe.persist().unpersist())
        if not self._checkpoints:
            warnings.warn(_CACHED if self._caches else _NOT_KEPT, stacklevel=4)

    @property
    def pins(self) -> bool:
        """Whether `pin` does anything on this platform."""
        return self._checkpoints or self._caches

    def pin(self, df: DataFrame) -> DataFrame:
        """Compute `df` now, and return a DataFrame that reads the stored rows."""
        if self._checkpoint is not None:
            return self._checkpoint(df, True)
        if self._caches:
            # Spark gives equal plans one cache, so `release` might drop an earlier call's sample.
            df = df.filter(F.lit(secrets.token_hex(16)).isNotNull())
            self._cached.append(df.persist())
            df.count()
        return df

    def hand_over(self, sample: DataFrame, size: int | None, is_counted: bool = False) -> DataFrame:
        """Check a pinned sample. `size` is None if its plan cannot give a wrong number of rows.

        `is_counted` says that `size` was just taken from all the pinned rows themselves.
        """
        if self._checkpoints and is_counted:
            return sample
        if self._caches:
            self._cached.pop()  # The sample was pinned last, and outlives `release`.
        elif not self._checkpoints and size is None:
            return sample
        # This also finds a block that was lost with its executor while the rest were computed.
        found = sample.count()
        if size is not None and found != size:
            raise RuntimeError(_changed(size))
        if self._checkpoints:
            return sample
        return _recounted(sample, found) if self._caches else _guarded(sample, found)

    def release(self) -> None:
        """Drop the steps on the way. Spark drops a checkpoint itself, once nothing refers to it."""
        while self._cached:
            self._cached.pop().unpersist()


def is_lost_checkpoint(error: Exception) -> bool:
    return "Checkpoint block rdd_" in str(error)


def _reliably(df: DataFrame, eager: bool) -> DataFrame:
    return df.checkpoint(eager)


def _on_disk(df: DataFrame, eager: bool) -> DataFrame:
    """From Spark 4. Rows on the heap cost more to garbage-collect than to write and read back."""
    return df.localCheckpoint(eager, StorageLevel.DISK_ONLY)


def _in_memory(df: DataFrame, eager: bool) -> DataFrame:
    return df.localCheckpoint(eager)


def _has_checkpoint_directory(spark: SparkSession) -> bool:
    try:
        return spark.sparkContext.getCheckpointDir() is not None
    except Exception:  # Spark Connect has no context, and says so in a different way per release.
        with suppress(Exception):  # Some platforms refuse to show settings.
            return bool(spark.conf.get("spark.checkpoint.dir", None))
    return False


def _is_allowed(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except Exception:  # Platforms refuse with errors of their own.
        return False
    return True


def _recounted(sample: DataFrame, size: int) -> DataFrame:
    """The same cached rows, from a plan that first counts them, and fails if the count is off."""
    check = F.assert_true(F.col("count") == size, _changed(size))
    return sample.crossJoin(F.broadcast(sample.groupBy().count().filter(check.isNull()).select()))


def _guarded(sample: DataFrame, size: int) -> DataFrame:
    """The same for rows that are not stored, and so must be counted in the pass that reads them."""
    # One aggregate, unlike a test on each row, also runs when there are no rows at all.
    packed = sample.agg(F.collect_list(F.struct(*sample.columns)).alias("rows"))
    check = F.assert_true(F.size("rows") == size, _changed(size))
    return packed.filter(check.isNull()).select(F.inline("rows"))


def _changed(size: int) -> str:
    return (
        f"the input changed or was shuffled anew, and the sample no longer has its {size} rows; "
        "write the input to a table and sample that"
    )
