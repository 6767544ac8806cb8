"""Wherever streams of draws are numbered, no two numbers or seeds lead to the same stream.

The inputs are twins, so rows at the same place would have the same luck if they shared a stream.
Two seeds in a row are checked together, since a seed that is added to a stream's number gives each
sample a fair look, while the next seed repeats it one file along. tests/spark/test_rdd.py checks
the streams of an RDD's partitions.
"""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from shardsample import sample_files
from tests.command import write
from tests.uniformity import assert_no_echo, rejected

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.newest]
ROWS = 4000  # Of each twin.
# Every id has five digits, so that text is divided at the same places in both twins.
IDS = 10_000 + np.arange(2 * ROWS)
TWINS = {"a": IDS[:ROWS], "b": IDS[ROWS:]}


def assert_unrelated(draw):
    """`draw` takes a seed, and gives half of the ids."""
    assert_no_echo(np.concatenate([np.isin(IDS, draw(seed)) for seed in (1, 2)]))


def half(inputs, seed, **options):
    return sample_files(inputs, ROWS, seed=seed, workers=1, **options).to_arrow()["id"].to_numpy()


def parquet_files():
    for name, ids in TWINS.items():
        pq.write_table(pa.table({"id": ids, "one": [1] * ROWS}), f"{name}.parquet")
    return [f"{name}.parquet" for name in TWINS]


@pytest.mark.parametrize("options", [{}, {"weight": "one"}], ids=["counted", "read"])
def test_files(options):
    files = parquet_files()
    assert_unrelated(lambda seed: half(files, seed, **options))


def test_files_that_join_a_state_on_different_days():
    files = parquet_files()

    def draw(seed):
        half(files[1:], seed, state=f"{seed}.state")
        return half(files, seed, state=f"{seed}.state")

    assert_unrelated(draw)


def test_the_pieces_of_text_files():
    for name, ids in TWINS.items():
        write(f"in/{name}.jsonl", "".join(f'{{"id": {n}}}\n' for n in ids))
    two_pieces = len('{"id": 10000}\n') * ROWS // 2
    assert_unrelated(lambda seed: half("in", seed, split_size=two_pieces))


def test_tables_whose_rows_are_chosen_from_their_logs():
    for name, ids in TWINS.items():
        write_deltalake(name, pa.table({"id": ids}))
    assert_unrelated(lambda seed: half([*TWINS], seed))


@pytest.mark.deployment
def test_the_partitions_of_a_dataframe(spark):
    from shardsample.spark import sample

    frame = spark.range(int(IDS[0]), int(IDS[-1]) + 1, numPartitions=2)
    assert_unrelated(lambda seed: [row.id for row in sample(frame, ROWS, seed).collect()])


def test_a_seed_that_is_added_to_a_files_number_is_rejected():
    def draw(seed):
        draws = [np.random.default_rng(seed + file).random(ROWS) for file in range(2)]
        return IDS[np.concatenate(draws).argsort()[:ROWS]]

    assert_no_echo(np.isin(IDS, draw(1)))
    with rejected():
        assert_unrelated(draw)
