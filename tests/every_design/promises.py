"""One table of designs, each with the chance that the manual promises every row.

The population is 250 like families of 12 rows. A row's slot in its family settles its chance, so
one run is 250 trials of each slot. No chance here is worked out by the code under test.

The rows that these designs pick are stored (see picks.py), so add designs but change none.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np
import pyarrow as pa
from numpy.testing import assert_allclose
from scipy.stats import hypergeom

from shardsample import Balanced, Folds, Percent, Proportional
from tests.uniformity import assert_rates, weighted_chances

FAMILIES, SLOTS = 250, 12
N = FAMILIES * SLOTS
# By slot. A family has groups of 1, 2, 3 and 6 rows, and in them 1, 1, 2 and 3 units.
GROUP = np.array(list("abbcccdddddd"))
UNIT = np.array([0, 1, 1, 2, 2, 3, 4, 4, 4, 5, 6, 6])
WEIGHT = np.array([2, 1, 3, 0, 1, 4, 1, 1, 2, 2, 3, 8])
COST = np.array([5, 2, 4, 0, 3, 9, 1, 1, 2, 2, 3, 5])
LOAD = np.array([1, 5] * 6)
UNITS = 7 * FAMILIES
FILE_SIZES = [700, 5, 2295]
ORDER = np.random.default_rng(0).permutation(N)  # Of the ids, so that groups lie across files.
FILE = np.repeat(range(len(FILE_SIZES)), FILE_SIZES)[np.argsort(ORDER)]


@cache
def population():
    family, slot = np.divmod(ORDER, SLOTS)
    return pa.table(
        {
            "id": ORDER,
            "kind": GROUP[slot],
            "group": [f"{GROUP[s]}{f}" for f, s in zip(family, slot, strict=True)],
            "unit": family * 7 + UNIT[slot],
            "weight": WEIGHT[slot],
            "cost": COST[slot],
            "load": LOAD[slot],
        }
    )


@dataclass(eq=False)
class Promise:
    k: object  # For a split, its sizes.
    options: dict
    chances: object  # By slot, or for a split a dict of those. With replacement, the mean count.
    sizes: object = None  # In rows or units, where it is exact; for a split a list.

    @property
    def is_split(self):
        return isinstance(self.chances, dict)

    @property
    def is_hashed(self):
        """Whether a seed picks the same rows on every route."""
        return bool({"row_id", "unit"} & self.options.keys())

    def with_ids(self):
        if self.is_hashed:
            return self
        return Promise(self.k, self.options | {"row_id": "id"}, self.chances, self.sizes)

    def assert_kept(self, runs):
        """Each run gives the ids in each part, and a sample is one part named "sample"."""
        chances = self.chances if self.is_split else {"sample": self.chances}
        for run in runs:
            assert list(run) == list(chances)
            self._assert_whole(list(run.values()))
        slot = np.arange(N) % SLOTS
        classes = np.concatenate([slot, slot + SLOTS * (1 + FILE)])
        # With replacement, a count is a sum of many small chances, which this stands in for.
        draws = 1000 if self.options.get("replace") else 1
        trials = np.bincount(classes) * len(runs) * draws
        for part, chance in chances.items():
            counts = np.bincount(np.concatenate([run[part] for run in runs]).astype(int), None, N)
            hits = np.bincount(classes, np.tile(counts, 2)).astype(int)
            names = [f"{part}, slot {c % SLOTS}" for c in range(len(hits))]
            assert_rates(hits, trials, np.resize(chance, len(hits)) / draws, names)

    def assert_weights_of_parts(self, parts):
        """Each table of a split stands for the whole population, by its `sample_weight`."""
        assert list(parts) == list(self.chances)
        is_by_lots = "by" in self.options and not {"rounding", "count"} & self.options.keys()
        for part, rows in parts.items():
            slots = rows["id"].to_numpy() % SLOTS
            chances = np.resize(self.chances[part], SLOTS)[slots]
            if is_by_lots and not isinstance(self.k, Folds):
                # Under the largest remainders, a weight goes by the size that the group was given.
                groups = np.unique(rows["group"].to_pylist(), return_inverse=True)[1]
                chances = np.bincount(groups)[groups] / by_group(1, 2, 3, 6)[slots]
            assert_allclose(rows["sample_weight"].to_numpy() * chances, 1, err_msg=part)

    def _assert_whole(self, parts):
        everyone = [row for part in parts for row in part]
        if self.is_split:
            assert sorted(everyone) == list(range(N)), "every row is in exactly one part"
        elif not self.options.get("replace"):
            assert len(set(everyone)) == len(everyone)
        if "unit" in self.options:
            parts = [Counter((row // SLOTS, UNIT[row % SLOTS]) for row in part) for part in parts]
            rows = np.bincount(UNIT)
            assert all(n == rows[unit] for part in parts for (_, unit), n in part.items())
        if self.sizes is not None:
            assert [*map(len, parts)] == (self.sizes if self.is_split else [self.sizes])


def by_group(*chances):
    return np.repeat(chances, [1, 2, 3, 6])


def weighted_in_groups(sizes):
    """`sizes` gives each kind of group {a size: its chance}."""
    chances = np.zeros(SLOTS)
    for kind, options in zip("abcd", sizes, strict=True):
        weights = {slot: int(WEIGHT[slot]) for slot in np.flatnonzero(kind == GROUP)}
        for size, share in options.items():
            for subset, chance in weighted_chances(weights, size).items():
                chances[list(subset)] += share * float(chance)
    return chances


def weighted_by_load(k):
    """Successive draws, following the chance of each count of heavy rows so far."""
    heavy, chances = np.arange(k + 1), np.eye(1, k + 1)[0]
    for drawn in range(k):
        up = 5 * (N / 2 - heavy) / (5 * (N / 2 - heavy) + N / 2 - (drawn - heavy))
        chances = chances * (1 - up) + np.roll(chances * up, 1)
    mean = chances @ heavy
    return np.where(LOAD == 5, mean, k - mean) / (N / 2)


def budget_in_groups(budget):
    chances = np.zeros(SLOTS)
    for kind in "abcd":
        orders = np.array([*permutations(np.flatnonzero(kind == GROUP))])
        np.add.at(chances, orders[COST[orders].cumsum(1) <= budget], 1 / len(orders))
    return chances


def budget_by_load(budget):
    """A row is drawn if it fits after those before it, of which there may be any number."""
    before, chances = np.arange(budget + 1), {}
    for load in (1, 5):
        most_heavy = (budget - load - before) // 4
        chances[load] = hypergeom.cdf(most_heavy, N - 1, N // 2 - (load == 5), before).sum() / N
    return np.array([chances[load] for load in LOAD])


BY, KIND, UNITED = {"by": "group"}, {"by": "kind"}, {"unit": "unit"}
RANDOM = {"by": "group", "rounding": "random"}
STABLE = {"stable": True, "row_id": "id"}
LISTED = {f"{kind}{f}": k for f in range(FAMILIES) for kind, k in {"b": 1, "c": 0, "d": 4}.items()}
# 30% gives the shares 0.3, 0.6, 0.9 and 1.8. The remainders 0.9 and 0.8 all win, then 60% of 0.6.
LARGEST = by_group(0, 0.6 / 2, 1 / 3, 2 / 6)
PARTS = {"test": Percent(20), "valid": Percent(10)}
IN_PARTS = {"test": 0.2, "valid": 0.1, "rest": 0.7}
THIRDS = dict.fromkeys(["fold0", "fold1", "fold2"], 1 / 3)
ROWS = {"unit": "unit", "count": "rows"}
SHARES = {"a": Percent(100), "b": Percent(30), "c": Percent(0), "d": 250}
FLOORED = by_group(0, 1 / 2, 5 / 9, 5 / 9)  # The rest keeps one row of each group.

PROMISES = {
    "plain": Promise(900, {}, 0.3, 900),
    "replace": Promise(4500, {"replace": True}, 1.5, 4500),
    "percent": Promise(Percent(30), {}, 0.3, 900),
    "each group": Promise(2, BY, by_group(1, 1, 2 / 3, 2 / 6), 1750),
    "replace in groups": Promise(2, BY | {"replace": True}, by_group(2, 1, 2 / 3, 2 / 6), 2000),
    "mapping": Promise(LISTED, BY, by_group(0, 1 / 2, 0, 4 / 6), 1250),
    "balanced": Promise(Balanced(300), KIND, by_group(1, 1 / 2, 1 / 3, 1 / 6), 1000),
    "largest remainders": Promise(Proportional(900), BY, LARGEST, 900),
    "random rounding": Promise(Proportional(900), RANDOM, 0.3, 900),
    "percent in groups": Promise(Percent(30), RANDOM, 0.3, 900),
    "at least": Promise(Proportional(1500, 1), RANDOM, by_group(1, 1 / 2, 4 / 9, 4 / 9), 1500),
    "weight": Promise(900, {"weight": "load"}, weighted_by_load(900), 900),
    "weight in groups": Promise(
        2, BY | {"weight": "weight"}, weighted_in_groups([{1: 1}, {2: 1}, {2: 1}, {2: 1}]), 1750
    ),
    # Of the 11 rows whose weight is above 0, each group's share is 0.4.
    "weight rounded at random": Promise(
        Proportional(1100),
        RANDOM | {"weight": "weight"},
        weighted_in_groups([{1: 0.4}, {1: 0.8}, {1: 0.8}, {2: 0.6, 3: 0.4}]),
        1100,
    ),
    "unit": Promise(525, UNITED, 0.3, 525),
    "percent of units": Promise(Percent(30), UNITED, 0.3, 525),
    "units in groups": Promise(1, UNITED | BY, by_group(1, 1, 1 / 2, 1 / 3), 1000),
    "units rounded at random": Promise(Proportional(525), UNITED | RANDOM, 0.3, 525),
    "stable": Promise(Percent(30), STABLE, 0.3),
    "stable units": Promise(Percent(30), UNITED | {"stable": True}, 0.3),
    "cost": Promise(1500, {"cost": "load"}, budget_by_load(1500)),
    "cost in groups": Promise(5, BY | {"cost": "cost"}, budget_in_groups(5)),
    "split": Promise({"test": Percent(20), "valid": 300}, {}, IN_PARTS, [600, 300, 2100]),
    "split by largest remainders": Promise(
        {"test": 900}, BY, {"test": LARGEST, "rest": 1 - LARGEST}, [900, 2100]
    ),
    "split rounded at random": Promise(PARTS, RANDOM, IN_PARTS, [600, 300, 2100]),
    "split with floors": Promise(
        {"test": Percent(50, 1)}, RANDOM, {"test": FLOORED, "rest": 1 - FLOORED}, [1500, 1500]
    ),
    "split of units": Promise(PARTS, UNITED | RANDOM, IN_PARTS, [350, 175, 1225]),
    "stable split": Promise(PARTS, STABLE, IN_PARTS),
    "folds": Promise(Folds(3), BY, THIRDS, [1000] * 3),
    "stable folds": Promise(Folds(3), UNITED | {"stable": True}, THIRDS),
    # Every unit of three rows lies in both groups of `load`, and those are the largest.
    "split of rows": Promise(PARTS, ROWS | {"by": "load"}, IN_PARTS),
    "folds of rows": Promise(Folds(3), ROWS | BY, THIRDS),
    "percent of each group": Promise(SHARES, KIND, by_group(1, 0.3, 0, 1 / 6), 650),
}
# A split with floors and random rounding refuses to give a `sample_weight`.
WEIGHED_SPLITS = [n for n in PROMISES if PROMISES[n].is_split and n != "split with floors"]
