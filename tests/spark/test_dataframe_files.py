"""A small sample of many files reads only those that it hit, and is exact for any plan."""

import shutil

import pytest
from pyspark.sql import functions as F

from shardsample.spark import sample, stand_ins
from tests.shrinking import shrink
from tests.spark.frames import ids
from tests.uniformity import assert_uniform, rejected

pytestmark = pytest.mark.deployment


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    """Two folders of 20 files with the same names. File n holds the ids from 100 n."""
    import pyarrow as pa
    from pyarrow import orc, parquet

    root = tmp_path_factory.mktemp("many files")
    for kind, write in {"parquet": parquet.write_table, "orc": orc.write_table}.items():
        for number in range(40):
            path = root / kind / f"half={number // 20}" / f"a b+%{number % 20}.{kind}"
            path.parent.mkdir(parents=True, exist_ok=True)
            write(pa.table({"id": range(100 * number, 100 * number + 100)}), str(path))
    return root


@pytest.fixture
def pruned(monkeypatch):
    """For each call, whether it read only the files that it hit."""
    calls, real = [], stand_ins.draw_by_file

    def draw(*arguments):
        calls.append((found := real(*arguments)) is not None)
        return found

    monkeypatch.setattr(stand_ins, "draw_by_file", draw)
    return calls


def test_parquet_gives_the_rows_of_a_whole_scan(session, folder, pruned, monkeypatch):
    table = session.read.parquet(str(folder / "parquet"))
    df = table.filter("id % 3 > 0").withColumn("twice", table.id * 2)
    chosen = sample(df, 10, seed=1)
    assert (chosen.schema, chosen.filter(df.twice == 2 * df.id).count()) == (df.schema, 10)
    assert sample(df.filter("id > 3995"), 10).count() == 2
    assert sample(df.filter("id < 0"), 10).count() == 0
    shrink(monkeypatch, rows_by_file=0)
    assert ids(chosen) == ids(sample(df, 10, seed=1))
    assert pruned == [True, True, True, False]


@pytest.mark.parametrize("kind", ["parquet", "orc"])
def test_the_files_that_were_not_hit_are_not_opened_again(
    session, folder, kind, pruned, monkeypatch, tmp_path
):
    shutil.copytree(folder / kind, tmp_path / "table")
    df = session.read.format(kind).load(str(tmp_path / "table")).filter("id % 2 = 0")
    expected = ids(sample(df, 3, seed=1))
    assert len(set(expected)) == 3
    real = stand_ins.sampling.draw

    def spoil_the_others(*arguments):
        found = real(*arguments)
        hit = {f"a b+%{row // 100 % 20}" for row in expected}
        for path in (tmp_path / "table").glob("*/*"):
            if path.stem not in hit:
                path.write_bytes(bytes(path.stat().st_size))
        return found

    monkeypatch.setattr(stand_ins.sampling, "draw", spoil_the_others)
    assert ids(sample(df, 3, seed=1)) == expected
    assert pruned == [True, True]


@pytest.mark.parametrize("kind", ["parquet", "orc"])
def test_a_store_gets_the_same_rows_and_outlives_the_input(session, folder, kind, pruned, tmp_path):
    shutil.copytree(folder / kind, tmp_path / "table")
    df = session.read.format(kind).load(str(tmp_path / "table"))
    expected = ids(sample(df, 5, seed=1))
    stored = sample(df, 5, seed=1, store=tmp_path / "store")
    shutil.rmtree(tmp_path / "table")
    assert len(set(expected)) == 5
    assert ids(stored) == expected
    assert pruned == [True, True]


def test_the_rows_of_an_orc_file_are_drawn_evenly(spark, tmp_path, pruned, monkeypatch):
    spark.range(0, 4000, 1, 4).write.orc(str(tmp_path / "table"))
    shrink(monkeypatch, files_per_row=0)
    df = spark.read.orc(str(tmp_path / "table")).filter("id % 1000 < 500 OR id < 1000")

    def assert_even():
        chosen = ids(sample(df, 1000))
        assert len(set(chosen)) == 1000
        cells = [*range(0, 1500, 250), 2000, 2250, 3000, 3250]
        assert_uniform(([row // 250 * 250] for row in chosen), cells, 1)

    assert_even()
    # This takes the first rows of each file.
    real = stand_ins.c.random_bits
    monkeypatch.setattr(
        stand_ins.c, "random_bits", lambda s, why, n: F.col(n) if why == "file" else real(s, why, n)
    )
    with rejected():
        assert_even()
    assert pruned == [True, True]


def test_any_other_plan_falls_back(session, folder, pruned):
    path = str(folder / "parquet")
    df = session.read.parquet(path).select("id")
    df.filter("id >= 0").createOrReplaceTempView("many_files")
    plans = [
        df.join(session.range(4000), "id"),
        df.select(F.explode(F.array("id", F.col("id") + 5000)).alias("id")),
        df.union(df.selectExpr("id + 5000")),
        df.sample(0.5),
        df.withColumn("_metadata", F.lit(1)),
        df.withColumns({f"c{n}": F.lit(n) for n in range(30)} | {"_metadata": F.lit(1)}),
    ]
    for plan in [*plans, session.table("many_files")]:
        assert len(set(ids(sample(plan, 5)))) == 5
    assert pruned[: len(plans)] == [False] * len(plans)


def test_a_file_that_is_read_twice_is_still_sampled_exactly(spark, folder, pruned, monkeypatch):
    path = str(folder / "parquet" / "half=0")
    df = spark.read.parquet(path, path)
    chosen = ids(sample(df, 5, seed=1))
    shrink(monkeypatch, rows_by_file=0)
    assert (len(chosen), chosen) == (5, ids(sample(df, 5, seed=1)))
