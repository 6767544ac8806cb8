"""`draw` tells the job what each group had and gave, whichever route took the census."""

from collections import Counter

import pytest

from shardsample.design.design import Design
from shardsample.spark import dataframe
from tests.spark.frames import noted

pytestmark = pytest.mark.deployment

ROWS = [(("a", "b", "c", None)[n % 4], n % 7, n % 40) for n in range(2000)]
BUDGETS = {"a": 4, "b": 0, None: 60, "absent": 9}  # The group "c" is not listed.


def with_a_chance(option):
    """List the group of each row, or of each unit, that can be drawn."""
    if option == "unit":
        return [key for key, _ in {(key, user) for key, _, user in ROWS}]
    if option == "weight":
        return [key for key, amount, _ in ROWS if amount > 0]
    return [key for key, amount, _ in ROWS if BUDGETS.get(key) and amount <= BUDGETS[key]]


@pytest.mark.parametrize(
    ("k", "option", "column"),
    [(BUDGETS, "cost", "amount"), (3, "weight", "amount"), (3, "unit", "user")],
)
def test_the_counts_are_those_of_the_input_and_of_the_sample(spark, k, option, column):
    df = spark.createDataFrame(ROWS, "key string, amount long, user long")
    design = Design.of(k, seed=5, grouped=True, **{option: column})
    with noted():
        (sample,), counts = dataframe.draw(df, design, ["key"], adds_weight=False)
    rows, groups = sample.collect(), {group["key"]: group for group in counts.collect()}

    def counted(name):
        return Counter({key: group[name] for key, group in groups.items()})

    assert rows
    assert set(groups) == {"a", "b", "c", None}
    assert counted("seen") == Counter(key for key, _, _ in ROWS)
    assert counted("population") == Counter(with_a_chance(option))
    assert counted("rows0") == Counter(row.key for row in rows)
    if option == "unit":
        assert counted("units0") == Counter(dict.fromkeys(groups, 3))
    if option == "cost":
        assert counted("spent") == Counter(row.key for row in rows for _ in range(row.amount))
