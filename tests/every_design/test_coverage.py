"""How often 95% intervals hold the truth: on the flights, on skewed amounts and on rare events.

The manual's figures are those that `pytest -s` prints here.

The core gives the sizes, the weights and the intervals. To make thousands of runs quick, the rows
are drawn here, at a cost that follows k. `test_weights.py` ties the whole product to the same core.
"""

from functools import cache

import numpy as np
import pytest

from shardsample import Percent, Proportional
from shardsample.design.design import Design
from shardsample.design.estimates import Estimator
from shardsample.design.sample_weights import by_threshold, sample_weights
from tests.every_design import flights

pytestmark = [pytest.mark.deployment, pytest.mark.newest]
RUNS, K = 2000, 1000
SHARED = Proportional(K)
DESIGNS = {
    "plain": (K, {}),
    "replace": (K, {"replace": True}),
    "each group": (K // 3, {"by": "origin"}),
    "largest remainders": (SHARED, {"by": "carrier"}),
    "random rounding": (SHARED, {"by": "carrier", "rounding": "random"}),
    "at least": (Proportional(K, at_least=20), {"by": "carrier", "rounding": "random"}),
    "weight": (K, {"weight": "minutes"}),
    "weight in groups": (K // 3, {"weight": "hour", "by": "origin"}),
    "unit": (K, {"unit": "plane_month"}),
    "percent of units": (Percent(2.6), {"unit": "plane_month"}),
    "units in groups": (K // 12, {"unit": "plane_month", "by": "month"}),
    "stable rows": (Percent(0.3), {"stable": True, "row_id": "id"}),
    "stable units": (Percent(2.6), {"stable": True, "unit": "plane_month"}),
    "cost": (150 * K, {"cost": "minutes"}),
}


class Sampler:
    """It draws items, which are rows or units, from a list that is sorted by group."""

    def __init__(self, columns, k, by=None, **options):
        self.options, self.random = Design.of(k, 0, grouped=bool(by), **options), None
        groups = columns[by] if by else np.zeros(len(columns["id"]), int)
        items = columns[self.options.draws.named or "id"]
        order = np.lexsort((items, groups))
        self.columns = {name: column[order] for name, column in columns.items()}
        self.first_rows = np.flatnonzero(np.diff(items[order], prepend=-1, append=-1))
        self.groups = groups[order][self.first_rows[:-1]]
        self.seen, self.rows = np.bincount(self.groups), np.bincount(groups)
        self.starts = np.cumsum(self.seen) - self.seen
        rates = (
            self.columns[options["weight"]] if "weight" in options else np.ones(len(self.groups))
        )
        self.edges = np.append(0, np.cumsum(rates))

    def draw(self, seed):
        options, self.random = self.options, np.random.default_rng(seed)
        sizes, expected = self.sizes(seed)
        following = None
        if by_threshold(options):
            picks, following = zip(*map(self.by_clocks, range(len(sizes)), sizes), strict=True)
            items = np.concatenate(picks)
        else:
            items = self.uniformly(sizes)
        counts = self.first_rows[items + 1] - self.first_rows[items]
        rows = np.repeat(self.first_rows[items] - np.cumsum(counts) + counts, counts)
        rows += np.arange(len(rows))
        groups = np.repeat(self.groups[items], counts)
        given = self.columns[options.measure.named][rows] if options.measure.is_weight else None
        weights = sample_weights(options, groups, self.seen, expected, following, given)
        units = np.repeat(items, counts) if options.draws.by_unit else None
        made = Estimator(
            options, groups, weights, units, self.seen, expected, self.rows, 0 * self.rows
        )
        return made, rows

    def sizes(self, seed):
        options = self.options
        if options.stable:
            sizes = self.random.binomial(self.seen, options.size.given.p / 100)
        elif options.measure.is_cost:
            sizes = np.array(
                [int(2 * options.size.given / self.columns[options.measure.named].mean())]
            )  # Too many.
        else:
            asked = {"grouped": options.grouped, "rounding": options.rounding}
            shared = Design.of(options.size.given, seed, **asked).counted(self.seen.sum())
            lots = (self.random.exponential(size=len(self.seen)) / self.seen).tolist()
            census = zip(lots, range(len(lots)), self.seen.tolist(), strict=True)
            order, [found], _ = shared.allocation(census)
            return [np.array(column)[np.argsort(order)] for column in found]
        return sizes, sizes

    def uniformly(self, sizes):
        groups = np.repeat(np.arange(len(sizes)), sizes)
        items, again = np.zeros_like(groups), np.arange(len(groups))
        while len(again):
            items[again] = self.starts[groups[again]] + self.random.integers(
                self.seen[groups[again]]
            )
            items.sort()
            again = [] if self.options.replace else np.flatnonzero(items[1:] == items[:-1])
        return items

    def by_clocks(self, group, size):
        """Each item rings at random at its own rate, and its first ring is its exponential key."""
        low, high = self.edges[[self.starts[group], self.starts[group] + self.seen[group]]]
        rung = np.searchsorted(self.edges, self.random.uniform(low, high, size + 100)) - 1
        times = np.cumsum(self.random.exponential(1 / (high - low), len(rung)))
        firsts = np.sort(np.unique(rung, return_index=True)[1])
        if self.options.measure.is_cost:
            cost = self.options.measure.named
            size = np.searchsorted(
                np.cumsum(self.columns[cost][rung[firsts]]), self.options.size.given, "right"
            )
        return rung[firsts[:size]], np.log(times[firsts[size]])


def coverage(sampler, names=("distance",), changed=lambda design: design, runs=RUNS):
    """For each column, the percentage of intervals that hold its true total, and its true mean.

    A run that gives no interval, since it drew no case of a rare event, counts for neither side.
    """
    columns = [sampler.columns[name] for name in names]
    truths = np.array([(column.sum(), column.mean()) for column in columns])
    ends = []
    for seed in range(runs):
        design, rows = sampler.draw(seed)
        design = changed(design)
        ends.append([(design.total(c[rows])[0][2:], design.mean(c[rows])[0][2:]) for c in columns])
    low, high = np.moveaxis(np.array(ends, float), -1, 0)
    covered = 100 * ((low <= truths) & (truths <= high)).sum(0) / np.isfinite(low).sum(0)
    print("covered:", dict(zip(names, covered.round(1).tolist(), strict=True)))
    return covered


@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_cover(name):
    k, options = DESIGNS[name]
    [covered] = coverage(Sampler(flights.columns(), k, **options))
    assert all(94 <= percent <= 97 for percent in covered)


def test_many_tiny_groups_get_a_cautious_interval():
    sampler = Sampler(flights.columns(), SHARED, by="tailnum", rounding="random")
    [covered] = coverage(sampler)
    assert all(93 <= percent < 99.9 for percent in covered)


def test_an_interval_that_forgets_the_units_is_rejected():
    def as_rows(design):
        return Estimator(**vars(design) | {"units": None})

    sampler = Sampler(flights.columns(), K, unit="plane_month")
    assert coverage(sampler, changed=as_rows, runs=200).max() < 80


@cache
def invoices():
    """20,000 invoices of 2,000 customers, a few of them large, in four unequal regions."""
    random, count = np.random.default_rng(0), 20_000
    amount, sizes = random.lognormal(0, 1.5, count), random.lognormal(0, 1.2, 2000)
    customer = np.sort(random.choice(2000, count, p=sizes / sizes.sum()))
    place = np.arange(count)
    return {
        "id": place,
        "customer": customer,
        "region": np.searchsorted([0.55, 0.8, 0.95], random.random(2000))[customer],
        "amount": amount,
        "booked": amount * random.lognormal(0, 0.5, count),
        "minutes": random.uniform(1, 3, count),
        "error": 1.0 * (random.permutation(count) < 200),
        "wild": random.lognormal(0, 2, count),
        # The last 200 are suspects, and half of them are in error, against 0.5% of the others.
        "is_suspect": 1 * (place >= 19_800),
        "found": 1.0 * np.where(place < 19_800, place % 200 == 0, place % 2),
    }


# Each draws about 200 invoices, or 100 customers.
AUDITS = {
    "plain": (200, {}),
    "replace": (200, {"replace": True}),
    "each group": (50, {"by": "region"}),
    "weight": (200, {"weight": "booked"}),
    "unit": (100, {"unit": "customer"}),
    "percent of units": (Percent(5), {"unit": "customer"}),
    "stable rows": (Percent(1), {"stable": True, "row_id": "id"}),
    "cost": (400, {"cost": "minutes"}),
}


@pytest.mark.parametrize("name", AUDITS)
def test_skewed_amounts_and_rare_events(name):
    k, options = AUDITS[name]
    amount, error = coverage(Sampler(invoices(), k, **options), ["amount", "error"], runs=1000)
    assert amount.min() >= (91 if "unit" in options else 92)
    assert error.min() >= 94


def test_an_interval_that_forgets_the_skew_is_rejected():
    sampler, covered = Sampler(invoices(), 200), 0
    amounts = sampler.columns["amount"]
    for design, rows in map(sampler.draw, range(500)):
        total, error, *_ = design.total(amounts[rows])[0]
        covered += abs(total - amounts.sum()) <= 1.972 * error
    print("covered:", covered / 5)
    assert covered / 5 < 92


def test_wilder_amounts_fall_short():
    [covered] = coverage(Sampler(invoices(), 200), ["wild"], runs=1000)
    assert all(85 <= percent < 94 for percent in covered)


def test_one_giant_unit_falls_short():
    random = np.random.default_rng(1)
    sizes = np.maximum(1, random.lognormal(1.2, 1.2, 757).astype(int))
    sizes[0] = sizes[1:].sum() // 9
    district = np.repeat(np.arange(757), sizes)
    pupils = random.lognormal(6.2, 0.6, len(district))
    schools = {"id": np.arange(len(district)), "district": district, "pupils": pupils}
    [(total, mean)] = coverage(Sampler(schools, Percent(13), unit="district"), ["pupils"], runs=500)
    assert 80 <= total < 94
    assert mean >= 92


def test_a_large_group_that_often_shows_no_error():
    columns = invoices() | {"lost": invoices()["found"] * invoices()["amount"]}
    found, lost = coverage(Sampler(columns, 100, by="is_suspect"), ["found", "lost"], runs=500)
    assert min(found.min(), lost.min()) >= 94
