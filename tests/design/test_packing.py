"""Splits that count rows. tests/every_design holds the engines to the same parts."""

import json
from fractions import Fraction
from itertools import permutations

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from shardsample import Folds, Percent, split_frame
from shardsample.beam import SplitElements
from shardsample.design import packing
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.tallies.counts import Offer
from shardsample.tallies.units import UnitRows
from tests.beam.pipelines import at, run
from tests.command import job, write
from tests.uniformity import assert_distribution, rejected

ROWS = {"unit": "user", "count": "rows"}


def users(seed, count=3000, labels=2):
    """Users differ in their number of rows, and in their mix of labels."""
    rng = np.random.default_rng(seed)
    user = np.repeat(np.arange(count), np.ceil(rng.lognormal(2.3, 1.1, count)).astype(int))
    mixes = rng.dirichlet([6, 1, 0.2][:labels], count).cumsum(axis=1)
    return user, (rng.random((len(user), 1)) > mixes[user, :-1]).sum(axis=1)


def packed(sizes, seed, draws, groups, rows):
    design = Design.of(Parts(sizes), seed, **ROWS)
    return packing.pack(design, packing.UnitCounts(*np.array([draws, groups, rows], np.int64)))


@pytest.mark.newest
@pytest.mark.parametrize(("seed", "labels"), [(0, 2), (1, 2), (2, 3)])
def test_folds_are_as_even_as_scikit_learns(seed, labels):
    from sklearn.model_selection import StratifiedGroupKFold

    def spreads(folds):
        counts = np.array([np.bincount(fold, minlength=labels) for fold in folds])
        return np.append(np.ptp(counts, axis=0), np.ptp(counts.sum(axis=1)))

    user, label = users(seed, labels=labels)
    table = pa.table({"user": user, "label": label})
    folds = split_frame(table, Folds(5), seed=seed, by="label", **ROWS).values()
    assert sum(len(fold["user"].unique()) for fold in folds) == 3000
    ours = spreads(fold["label"].to_numpy() for fold in folds)
    theirs = spreads(label[test] for _, test in StratifiedGroupKFold(5).split(user, label, user))
    # A spread of 1 is the least that whole rows allow, unless they happen to divide evenly.
    assert (ours <= np.maximum(theirs, 1)).all(), (ours, theirs)


def test_percentages_are_met_in_all_and_in_each_group():
    user, label = users(3)
    table, shares = pa.table({"user": user, "label": label}), [0.15, 0.1, 0.75]
    parts = split_frame(table, {"test": "15%", "valid": "10%"}, by="label", seed=1, **ROWS)
    for part, share in zip(parts.values(), shares, strict=True):
        counts = np.bincount(part["label"].to_numpy())
        assert counts == pytest.approx(share * np.bincount(label), rel=0.005)


def test_units_that_are_each_a_group_are_still_even():
    rows = np.arange(1, 301)
    found = packed(Folds(3), 1, rows, rows - 1, rows)
    assert np.bincount(found.parts, rows) == pytest.approx([rows.sum() / 3] * 3, rel=0.02)


def test_the_largest_unit_has_its_fair_chance_of_each_part(monkeypatch):
    def parts_of_the_largest():
        sizes = {"test": Percent(10), "valid": Percent(30)}
        for seed in range(600):
            yield packed(sizes, seed, range(30), [0] * 30, [500] + [1] * 29).parts[0]

    assert_distribution(parts_of_the_largest(), {0: 0.1, 1: 0.3, 2: 0.6})
    monkeypatch.setattr(packing.Generator, "shuffled", lambda _, bins: bins)
    with rejected():
        assert_distribution(parts_of_the_largest(), {0: 0.1, 1: 0.3, 2: 0.6})


def test_every_deal_is_equally_likely():
    deals = (packed(Folds(3), seed, range(3), [0] * 3, [9, 5, 2]).parts for seed in range(300))
    assert_distribution(map(tuple, deals), dict.fromkeys(permutations(range(3)), Fraction(1, 6)))


def test_neither_the_order_of_the_counts_nor_the_numbers_of_the_groups_matter():
    rng = np.random.default_rng(5)
    cells = np.unique([rng.integers(-200, 200, 1500), rng.integers(0, 7, 1500)], axis=1)
    rows, order = rng.integers(1, 4, cells.shape[1]), rng.permutation(cells.shape[1])
    first = packed(Folds(4), 1, *cells, rows)
    again = packed(Folds(4), 1, cells[0, order], rng.permutation(7)[cells[1, order]], rows[order])
    assert first.parts.tolist() == again.parts.tolist()


def test_counts_of_any_size_do_not_overflow():
    found = packed(Folds(2), 1, range(4), [0] * 4, np.array([1, 6, 2, 3]) * 10**14)
    assert np.bincount(found.parts, [1, 6, 2, 3]).tolist() == [6, 6]


def test_a_part_that_is_far_from_its_share_is_warned_of():
    table = pa.table({"user": [0] * 80 + [*range(1, 21)]})
    with pytest.warns(UserWarning, match=r"'fold0' has [28]0\.0% of the rows, not 50\.0%"):
        split_frame(table, Folds(2), **ROWS)
    assert packed(Folds(2), 1, [], [], []).notes == []


def test_a_part_that_misses_its_share_of_a_rare_label_is_warned_of():
    def notes(sizes, rare):
        labels = [1] * rare + [0] * (3000 - rare)
        return [
            n for s in range(8) for n in packed(sizes, s, range(3000), labels, [9] * 3000).notes
        ]

    assert "of the rows of a group of 20 units, not 13.0%" in notes({"test": "13%"}, 20)[0]
    assert notes({"test": "10%"}, 20) == notes({"test": "10%"}, 9) == []


@pytest.mark.parametrize(
    ("sizes", "options", "words"),
    [
        (Folds(2), {"unit": None}, "is for a split by unit, into percentages or folds"),
        ({"test": 5}, {}, "is for a split by unit, into percentages or folds"),
        (Folds(2), {"stable": True, "seed": 1}, "cannot be combined with stable"),
        ({"test": Percent(5, 1)}, {"by": "label"}, "cannot be combined with at_least"),
        ({"test": Percent(33.33)}, {}, "no finer than 1/1000, but these need 1/10000"),
        (Folds(1001), {}, "no finer than 1/1000"),
        (Folds(2), {"count": "row"}, "count must be 'units' or 'rows', not 'row'"),
        (Folds(2), {"count": "units", "by": "label"}, r'count="rows" \(--count rows\).* is \'0\''),
    ],
)
def test_refusals(sizes, options, words):
    with pytest.raises(ValueError, match=words):
        split_frame(pa.table({"user": [0, 0], "label": [0, 1]}), sizes, **ROWS | options)


@pytest.mark.parametrize("limit", ["MOST_COUNTS", "MOST_GROUPS"])
def test_the_limits(monkeypatch, limit):
    table = pa.table({"user": [0, 0, 1], "label": [0, 1, 2]})
    monkeypatch.setattr(packing, limit, 2)
    with pytest.raises(ValueError, match=r"takes at most .* groups and .* units"):
        split_frame(table, Folds(2), by="label", **ROWS)


def test_the_command_counts_each_unit_once_and_its_summary_repeats_the_split(here):
    write("a.csv", "user,label\n" + "".join(f"{n % 40},{n % 3}\n" for n in range(240)))
    flags = "--folds", 2, "--unit", "user", "--by", "label", "--count", "rows"
    job("a.csv", *flags, "-o", "one/{part}.csv", "--summary", "s.json")
    job("--config", "s.json", "-o", "two/{part}.csv")
    summary = json.loads((here / "s.json").read_text())
    assert [(part["rows"], part["units"]) for part in summary["parts"].values()] == [(120, 20)] * 2
    assert (here / "one/fold0.csv").read_text() == (here / "two/fold0.csv").read_text()


@pytest.mark.parametrize("stranger", [-5, 15, 99])
def test_a_unit_that_comes_after_the_count_gets_no_other_units_part(stranger):
    def offer(*draws):
        return Offer(np.zeros(len(draws), np.int64), np.array(draws), None, 0, None, None)

    tally = UnitRows(Design.of(Parts(Folds(2)), 1, **ROWS))
    tally.number([()])
    tally.add(offer(10, 20, 10, 20))
    assert sorted(tally.cuts().parts(None, offer(20, 10))) == [0, 1]
    with pytest.raises(ValueError, match="gained a unit after it was counted"):
        tally.cuts().parts(None, offer(10, stranger))


def test_on_beam_each_window_is_packed_as_a_frame_would_be():
    rows = [{"id": n, "user": int((n % 300 * 9) ** 0.5), "label": n % 7 // 5} for n in range(600)]
    options = {"seed": 3, "by": "label", **ROWS}

    def build(p):
        timed = p | beam.Create(rows) | beam.Map(lambda row: at(row["id"], row))
        windows = timed | beam.WindowInto(beam.window.FixedWindows(300))
        return windows | SplitElements(Folds(3), **options)

    days = [
        split_frame(pa.Table.from_pylist(d), Folds(3), **options) for d in (rows[:300], rows[300:])
    ]
    for name, found in run(build).items():
        assert sorted(row["id"] for row in found) == [
            n for d in days for n in d[name]["id"].to_pylist()
        ]
