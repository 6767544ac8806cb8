import json
import re
import sys

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.core.priorities import id_draw
from tests.command import ROOT, process, write
from tests.every_design import flights


def example(name, *arguments):
    result = process(sys.executable, ROOT / f"jobs/example_{name}.py", *arguments)
    assert result.code == 0, result.err
    return result.lines


def test_the_estimate_is_near_the_truth_though_the_sample_is_not(here):
    pq.write_table(flights.table(), "flights.parquet")
    count, *lines = example(
        "estimate", "flights.parquet", "distance", "--by", "carrier", "--seed", 7
    )
    assert count == "3,032 of 336,776 rows, seed 7"
    distance = flights.columns()["distance"]
    for line, truth in zip(lines, (distance.mean(), distance.sum()), strict=True):
        value, low, high = map(float, re.findall(r"\d+\.\d", line.replace(",", "")))
        assert low < value < high < 1.1 * low
        assert abs(value - truth) < 1.5 * (high - low)  # About six standard errors.


def test_the_token_mix_takes_from_each_source_the_run_that_fits(here):
    web = [{"id": f"w{n}", "tokens": 10 + n % 90} for n in range(500)]
    books = [{"id": f"b{n}", "tokens": 200 + n} for n in range(100)]
    write("web/day=1/a.jsonl", "".join(json.dumps(row) + "\n" for row in web))
    pq.write_table(pa.Table.from_pylist(books), "books.parquet")
    lines = example("token_mix", "mix", "web/day=1=6000", "books.parquet=3000", "--seed", 5)
    for number, (rows, budget) in enumerate([(web, 6000), (books, 3000)]):
        fitting = sorted(rows, key=lambda row: id_draw(5, row["id"]))
        while (tokens := sum(row["tokens"] for row in fitting)) > budget:
            fitting.pop()
        found = pq.read_table(f"mix/source-{number}.parquet")["id"].to_pylist()
        assert sorted(found) == sorted(row["id"] for row in fitting)
        assert lines[number].endswith(
            f": {tokens:,} tokens in {len(found)} of {len(rows)} documents"
        )
