import csv
import io

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.display import DisplayData

from shardsample import Percent, sample_files
from shardsample.beam import SampleFiles
from tests.command import ids_in, job, numbered, write


@pytest.mark.deployment
def test_records_of_each_format_in_worker_processes(here):
    write("logs/a.log", "".join(f"line {i}\r\n" for i in range(500)))
    write("a.csv", 'id;note\n1;"é\nb"\n'.encode("cp1252"))
    write("empty.txt", "")
    pq.write_table(pa.table({"id": range(500)}), "a.parquet", row_group_size=50)
    flags = ["-k", 7, "--seed", 1, "--split-size", 900]
    expected = {
        "logs": job("logs", *flags).lines,
        "*.parquet": [{"id": i} for i in ids_in(job("a.parquet", *flags).out)],
        "a.csv": ['1;"é\nb"'],
        "empty.txt": [],
    }
    options = PipelineOptions([], direct_num_workers=2, direct_running_mode="multi_processing")
    with beam.Pipeline(FnApiRunner(), options) as pipeline:
        for pattern, records in expected.items():
            lists = pipeline | pattern >> SampleFiles(here / pattern, 7, seed=1, split_size=900)
            in_order = lists | f"Sort {pattern}" >> beam.Map(sorted, key=repr)
            assert_that(in_order, equal_to([sorted(records, key=repr)]), label=f"Check {pattern}")


def test_named_columns_and_dicts(here):
    write("a.csv", numbered(range(60)))
    write("a.jsonl", '{"id": 1, "tags": ["a"]}\n')
    drawn = job(
        "a.csv", "-k", 2, "--seed", 1, "--by", "group", "--weight", "weight", "--row-id", "id"
    )
    rows = list(csv.DictReader(io.StringIO(drawn.out.decode())))
    named = {"by": "group", "weight": "weight", "row_id": ["id"], "as_dicts": True}
    with beam.Pipeline(FnApiRunner()) as pipeline:
        both = [
            pipeline | "Groups" >> SampleFiles("a.csv", 2, seed=1, **named),
            pipeline | "Json" >> SampleFiles("a.jsonl", 2, as_dicts=True),
        ]
        records = both | beam.Flatten() | beam.FlatMap(list)
        assert_that(records, equal_to([*rows, {"id": 1, "tags": ["a"]}]))
    assert len(rows) == 6


def test_every_design_gives_the_rows_of_sample_files(here):
    columns = {"id": range(400), "g": [i % 3 for i in range(400)], "n": [1, 2] * 200}
    pq.write_table(pa.table(columns), "a.parquet", row_group_size=50)
    designs = [
        (Percent(5, at_least=2), {"by": "g", "rounding": "random", "add": "sample_weight"}),
        (Percent(50), {"unit": "n", "where": "id < 30", "columns": ["n", "id"]}),
        (Percent(5), {"row_id": "id", "stable": True}),
        (30, {"cost": "n", "add": "source_row"}),
        (500, {"replace": True}),
    ]
    with beam.Pipeline(FnApiRunner()) as pipeline:
        for number, (k, options) in enumerate(designs):
            options |= {"seed": 1, "split_size": 2000}
            rows = sample_files("a.parquet", k, **options).to_arrow().to_pylist()
            found = pipeline | f"Sample {number}" >> SampleFiles("a.parquet", k, **options)
            found |= f"Rows {number}" >> beam.FlatMap(list)
            assert_that(found, equal_to(rows), label=f"Check {number}")
            assert rows


def test_mistakes_and_display_data(here):
    with pytest.raises(ValueError, match="k must be 0 or more, not -1"):
        SampleFiles("a", -1)
    with pytest.raises(ValueError, match="stable needs a seed"):
        SampleFiles("a", Percent(1), stable=True)
    items = DisplayData.create_from(SampleFiles("a*", 3)).items
    assert {item.key: item.value for item in items} == {"pattern": "a*", "k": 3}
    with (
        pytest.raises(Exception, match="matches no file"),
        beam.Pipeline(FnApiRunner()) as pipeline,
    ):
        _ = pipeline | SampleFiles("a*", 3)
