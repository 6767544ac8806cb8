"""With ids, one seed gives the same units and the same parts on every engine."""

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from shardsample import Percent, sample_files
from shardsample.beam import SampleElements, SplitElements
from shardsample.spark import sample, split

# The five groups are equal, so that ties between their remainders decide some sizes.
ROWS = [{"id": n, "user": f"u{n % 35}", "group": n % 5} for n in range(210)]
SIZES = {"test": Percent(11), "valid": 7}


def by_key(options):
    return {name: lambda row, column=column: row[column] for name, column in options.items()}


def test_files_spark_and_beam_agree(here, spark):
    pq.write_table(pa.Table.from_pylist(ROWS), "a.parquet")
    frame = spark.read.parquet(str(here / "a.parquet"))
    with beam.Pipeline(FnApiRunner()) as pipeline:
        rows = pipeline | beam.Create(ROWS)

        def check(label, elements, part):
            expected = [row.asDict() for row in part.collect()]
            assert_that(elements, equal_to(expected), label=f"Check {label}")
            return sorted(expected, key=lambda row: row["id"])

        for k, options in ((4, {"unit": "user"}), (Percent(6), {"row_id": "id", "by": "group"})):
            elements = rows | SampleElements(k, 7, **by_key(options))
            drawn = check(k, elements, sample(frame, k, 7, **options))
            assert sample_files("a.parquet", k, seed=7, **options).to_arrow().to_pylist() == drawn
            assert len(drawn) == (24 if k == 4 else 13)
        options = {"unit": "user", "by": "group"}
        parts = rows | SplitElements(SIZES, seed=7, **by_key(options))
        found = split(frame, SIZES, seed=7, **options)
        assert [len(check(name, parts[name], found[name])) for name in found] == [24, 42, 144]
