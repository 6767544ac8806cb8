"""One seed used in two steps."""

import pytest
from pyspark.sql import functions as F

from shardsample.spark import sample, split
from tests.spark.frames import ids


def near(first, second):
    return sum(any(abs(a - b) <= 20 for a in first) for b in second)


def test_one_seed_draws_afresh_from_what_it_has_drawn_from_before(session):
    df, picks = session.range(0, 200_000, 1, 1), []
    rest = df
    for _ in range(3):
        chosen = sample(rest, 10, seed=42)
        picks.append(ids(chosen))
        assert ids(sample(rest, 10, seed=42)) == picks[-1]
        rest = rest.join(F.broadcast(chosen), "id", "left_anti")
    # By chance, one pick in 500 is that near.
    assert near(picks[0], picks[1]) + near(picks[0], picks[2]) + near(picks[1], picks[2]) < 5
    # Where the first step cannot be seen, the second follows it. The manual says so.
    assert near(picks[0], ids(sample(df.filter(~df.id.isin(picks[0])), 10, seed=42))) >= 5


def test_row_ids_warn_of_a_seed_that_has_chosen_before(session, recwarn):
    df = session.range(2000).selectExpr("id", "id % 100 = 0 AS g")
    first = sample(df, 20, seed=42, by="g", row_id="id")
    between = sample(first, 30)
    sample(between, 5, seed=43, row_id="id")
    assert not [warning for warning in recwarn if "seed" in str(warning.message)]
    with pytest.warns(UserWarning, match="seed 42 already chose") as caught:
        sample(between, 5, seed=42, row_id="id")
    assert [warning.filename for warning in caught if "seed" in str(warning.message)] == [__file__]


def test_a_part_remembers_its_seed(spark):
    train = split(spark.range(100), {"test": 10}, seed=-7, row_id="id")["rest"]
    with pytest.warns(UserWarning, match="seed -7 already chose"):
        assert split(train, {"valid": 10}, seed=-7, unit="id")["valid"].count() == 10


def test_one_seed_draws_afresh_in_each_batch_of_a_stream(spark, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("".join(f"{n}\n" for n in range(1000)))
    picks = []
    stream = spark.readStream.option("maxFilesPerTrigger", 1).csv(str(tmp_path), "id long")
    writer = stream.writeStream.foreachBatch(lambda df, _: picks.append(ids(sample(df, 10, 42))))
    writer.trigger(availableNow=True).start().awaitTermination()
    first, second = picks
    assert len(first) == len(second) == 10
    assert len(set(first) & set(second)) < 6
