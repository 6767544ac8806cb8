"""Samples and splits of DataFrames, all inside the JVM. Begin reading at `sampling`."""

from shardsample.spark.dataframe.api import sample, sample_with_counts, split
from shardsample.spark.dataframe.storage import is_lost_checkpoint

__all__ = ["is_lost_checkpoint", "sample", "sample_with_counts", "split"]
