"""Keep exactly k of all the events that have arrived in a folder, each with the same chance.

spark-submit jobs/example_spark_stream.py events/ review/ 1000

Each run takes the files that are new, and leaves the sample in review/sample. Without the trigger,
it would run for ever.
"""

import sys

from pyspark.sql import DataFrame, SparkSession

from shardsample.spark import sample

SCHEMA = "event_id string, user string, amount double"


def main(events: str, output: str, k: int) -> None:
    spark = SparkSession.builder.appName("rolling sample").getOrCreate()

    def update(batch: DataFrame, number: int) -> None:
        # After a failure Spark runs the last batch again. Batches write to two folders in turn, so
        # the sample that it started from is still whole.
        before, after = (f"{output}/kept/{n % 2}" for n in (number - 1, number))
        rows = batch.union(batch.sparkSession.read.parquet(before)) if number else batch

        # An id has the same priority in every batch, so the best k of the old sample and the new
        # rows are the best k of everything. Without row_id, new rows would be favoured. The seed
        # must never change, and k must not grow.
        chosen = sample(rows.dropDuplicates(["event_id"]), k, seed=7, row_id="event_id")

        for folder in (after, f"{output}/sample"):
            chosen.write.mode("overwrite").parquet(folder)

    arriving = spark.readStream.json(events, SCHEMA, recursiveFileLookup=True)
    writer = arriving.writeStream.foreachBatch(update)
    writer = writer.option("checkpointLocation", f"{output}/checkpoint")
    writer.trigger(availableNow=True).start().awaitTermination()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
