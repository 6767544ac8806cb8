"""`sample_weight`, totals and means through the product, for every design."""

from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from shardsample import sample_files, split_frame
from shardsample.core.priorities import id_draw
from shardsample.design.design import Design
from shardsample.design.estimates import Estimator
from tests.command import job
from tests.every_design import flights, picks
from tests.every_design.promises import PROMISES, SLOTS, WEIGHED_SPLITS, N, population
from tests.every_design.routes import JOB_ENGINES, flags
from tests.uniformity import assert_mean, assert_rates, rejected

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.newest]
SEED = 22
SAMPLES = [name for name, promise in PROMISES.items() if not promise.is_split]
BY_THRESHOLD = [name for name in SAMPLES if name == "unit" or name.startswith(("weight", "cost"))]
ROWS = {name: np.array(c) for name, c in population().sort_by("id").to_pydict().items()}


def sampled(routes, promise, seed=SEED):
    """The result, with its rows' ids and weights."""
    options = {"seed": seed, "workers": 1, "add": ["sample_weight"], **promise.options}
    result = sample_files(routes.folder, promise.k, **options)
    table = result.to_arrow()
    return result, table["id"].to_numpy(), table["sample_weight"].to_numpy()


def groups_of(promise):
    keys = ROWS[promise.options["by"]] if "by" in promise.options else np.zeros(N)
    return np.unique(keys, return_inverse=True)[1]


def weights_of(promise):
    return ROWS[promise.options["weight"]] if "weight" in promise.options else np.ones(N)


@pytest.mark.parametrize("name", sorted({*SAMPLES} - {*BY_THRESHOLD, "largest remainders"}))
def test_a_weight_is_one_over_the_promised_chance(routes, name):
    _, ids, weights = sampled(routes, PROMISES[name])
    assert_allclose(weights * np.resize(PROMISES[name].chances, SLOTS)[ids % SLOTS], 1)


def test_by_largest_remainders_a_groups_weights_add_up_to_its_rows(routes):
    groups = groups_of(promise := PROMISES["largest remainders"])
    _, ids, weights = sampled(routes, promise)
    assert_allclose(
        weights, (np.bincount(groups)[groups[ids]] / np.bincount(groups[ids])[groups[ids]])
    )


@pytest.mark.parametrize("name", BY_THRESHOLD)
def test_a_weight_comes_from_the_best_key_that_was_not_drawn(routes, name):
    """tests/core/test_sample_weights.py shows by exact sums that this formula is unbiased."""
    promise = PROMISES[name].with_ids()
    _, ids, weights = sampled(routes, promise)
    groups, rates = groups_of(promise), weights_of(promise)
    hashed = ROWS[promise.options.get("unit", "id")]
    uniform = np.array([id_draw(SEED, value) / 2**64 + 0.5 for value in hashed.tolist()])
    others = np.setdiff1d(np.flatnonzero(rates), ids)
    best = np.full(groups.max() + 1, np.inf)
    np.minimum.at(best, groups[others], -np.log1p(-uniform[others]) / rates[others])
    chances = -np.expm1(-rates[ids] * best[groups[ids]])
    if "rounding" in promise.options:
        chances *= np.minimum(1, 0.4 * np.bincount(groups, rates > 0))[groups[ids]]
    assert_allclose(weights * chances, 1)


@pytest.mark.parametrize("name", BY_THRESHOLD)
def test_the_weighted_sum_is_right_on_average(routes, name):
    promise = PROMISES[name]
    values = ROWS["load"] * (np.resize(promise.chances, N) > 0)
    runs = [sampled(routes, promise, seed)[1:] for seed in range(20)]
    assert_mean([weights @ values[ids] for ids, weights in runs], values.sum())
    with rejected():
        assert_mean([1.15 * weights @ values[ids] for ids, weights in runs], values.sum())
    if name == "weight":
        with rejected():
            assert_mean([N * values[ids].mean() for ids, _ in runs], values.sum())


@pytest.mark.parametrize("name", SAMPLES)
def test_estimates_are_those_of_the_design_as_seen_from_outside(routes, name):
    promise = PROMISES[name]
    result, ids, weights = sampled(routes, promise)
    given, groups = dict(promise.options), groups_of(promise)
    options = Design.of(promise.k, SEED, grouped=bool(given.pop("by", None)), **given)
    barred = (
        ROWS[options.measure.named] > promise.k
        if options.measure.is_cost
        else weights_of(promise) == 0
    )
    items = ROWS[options.draws.named or "id"]
    firsts = np.unique(items, return_index=True)[1]
    seen = np.bincount(groups[firsts], ~barred[firsts]).astype(int)
    drawn = np.intersect1d(ids, firsts) if options.draws.by_unit else ids
    expected = np.bincount(groups[drawn], minlength=len(seen)).astype(float)
    if options.rounding == "random":
        expected = np.bincount(groups[firsts], np.resize(promise.chances, N)[firsts])
    units = items[ids] if options.draws.by_unit else None
    counts = np.bincount(groups), np.bincount(groups, barred).astype(int)
    design = Estimator(options, groups[ids], weights, units, seen, expected, *counts)
    assert result.total("id") == pytest.approx(design.total(1.0 * ids)[0])
    assert result.mean("id", confidence=0.8) == pytest.approx(design.mean(1.0 * ids, 0.8)[0])


@pytest.mark.parametrize("name", WEIGHED_SPLITS)
def test_each_part_of_a_split_has_its_own_weights(routes, name):
    """test_job.py checks the same on every engine, by row id."""
    promise, add = PROMISES[name], "sample_weight"
    parts = split_frame(population(), promise.k, seed=SEED, add=add, **promise.options)
    promise.assert_weights_of_parts(parts)
    parts = routes.written(promise, SEED, "--add", add, "--workers", 1, ending="/")
    promise.assert_weights_of_parts(parts)


def assert_same_weights(routes, promise, found, seed=SEED):
    _, ids, weights = sampled(routes, promise, seed)
    assert_allclose(sorted(found), sorted(zip(ids, weights, strict=True)), 1e-9)


@pytest.mark.deployment
@pytest.mark.parametrize("name", SAMPLES)
def test_a_dataframe_has_the_stored_rows_and_the_weights_of_files(routes, spark, name):
    from shardsample.spark import sample

    promise = PROMISES[name] if name.startswith("replace") else PROMISES[name].with_ids()
    frame = spark.read.parquet(str(routes.folder))
    rows = sample(frame, promise.k, picks.SEED, add=["sample_weight"], **promise.options)
    found = [tuple(row) for row in rows.select("id", "sample_weight").collect()]
    if name.startswith("replace"):
        ids, weights = map(np.array, zip(*found, strict=True))
        assert_allclose(weights * np.resize(promise.chances, SLOTS)[ids % SLOTS], 1)
    else:
        picks.assert_unchanged(name, {"sample": [row for row, _ in found]})
        assert_same_weights(routes, promise, found, picks.SEED)


@pytest.mark.parametrize("name", ["weight rounded at random", "unit", "cost"])
@pytest.mark.parametrize("engine", JOB_ENGINES, indirect=True)
def test_the_job_has_those_weights_on_every_engine(routes, here, engine, name):
    words = [*flags(PROMISES[name], here), "--seed", SEED, "--add", "sample_weight"]
    job(routes.folder, *words, "-o", "out.parquet", engine=engine)
    table = pq.read_table("out.parquet").to_pydict()
    assert_same_weights(
        routes, PROMISES[name], zip(table["id"], table["sample_weight"], strict=True)
    )


@pytest.mark.deployment
def test_a_sample_of_the_flights_by_aircraft_gives_each_carrier_its_share(here):
    pq.write_table(flights.table().select(["tailnum", "carrier"]), "flights.parquet")
    truth = Counter(flights.table()["carrier"].to_pylist())

    def check(rounding, runs):
        drawn, words = Counter(), ["-k", 1000, "--by", "tailnum", "--allocate", "proportional"]
        for seed in range(runs):
            job(
                "flights.parquet",
                *words,
                "--rounding",
                rounding,
                "--seed",
                seed,
                "-o",
                "out.parquet",
            )
            drawn.update(pq.read_table("out.parquet")["carrier"].to_pylist())
        shares = [count / truth.total() for count in truth.values()]
        assert_rates([drawn[carrier] for carrier in truth], 1000 * runs, shares, [*truth])

    check("random", 20)
    with rejected():
        check("largest", 1)
