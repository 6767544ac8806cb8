"""Sample weights that rest on what another worker, or an earlier run, found."""

from collections import Counter

import pytest

from shardsample import Percent, sample_files, split_files
from shardsample.core.priorities import id_draw
from tests.command import write
from tests.files.written import read

pytestmark = pytest.mark.usefixtures("here")


def test_workers_that_meet_different_groups_write_each_groups_own_weights():
    counts = {"c": 10, "a": 30, "b": 160}
    for file, (label, count) in enumerate(counts.items()):
        write(f"in/{file}.csv", "id,label\n" + "".join(f"{i},{label}\n" for i in range(count)))
    sizes = {"test": Percent(10, at_least=5)}
    # Each worker begins with another file, so they number the groups differently.
    split_files("in", sizes, "out/{part}/", seed=1, by="label", add="sample_weight", workers=2)
    expected = {"test": {"c": 5, "a": 5, "b": 10}, "rest": {"c": 5, "a": 25, "b": 150}}
    for part, drawn in expected.items():
        rows = read(f"out/{part}")
        assert Counter(row["label"] for row in rows) == drawn
        weights = [counts[row["label"]] / drawn[row["label"]] for row in rows]
        assert [float(row["sample_weight"]) for row in rows] == pytest.approx(weights)


def test_a_state_keeps_the_best_unit_that_was_not_drawn():
    users = sorted(range(40), key=lambda user: id_draw(1, user))
    chance = id_draw(1, users[5]) / 2**64 + 0.5
    options = {"seed": 1, "unit": "user", "add": "sample_weight", "state": "state", "workers": 1}
    # The sixth best comes on the first day alone, and later days bring only worse ones.
    for day, some in enumerate([users[:20], users[20:30], users[30:]]):
        write(f"in/{day}.csv", "user,day\n" + "".join(f"{user},{day}\n" for user in some))
        table = sample_files("in", 5, **options).to_arrow()
        assert table["user"].to_pylist() == users[:5]
        assert table["sample_weight"].to_pylist() == pytest.approx([1 / chance] * 5)
