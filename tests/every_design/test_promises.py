"""Every design keeps its promise on every route that takes it.

Files are tested hardest. Where rows are hashed, every route must pick exactly the rows that are
stored. Where a route makes its own draws, it is tested for its own chances. The command's engines
are in test_job.py.
"""

from itertools import permutations

import pyarrow as pa
import pytest

from shardsample import Folds, Percent, Proportional, sample_frame, split_frame
from tests.every_design import picks
from tests.every_design.promises import PROMISES, Promise
from tests.every_design.routes import ids
from tests.uniformity import assert_distribution, assert_uniform, rejected

pytestmark = [
    pytest.mark.filterwarnings("ignore:rounding the groups", "ignore:the sizes do not"),
    pytest.mark.newest,
]


def without(*refused):
    """The designs that use none of these options, nor these kinds of size."""

    def uses(promise):
        sizes = promise.k.values() if isinstance(promise.k, dict) else [promise.k]
        kinds = {"split": promise.is_split, "percent": any(isinstance(s, Percent) for s in sizes)}
        kinds["unit by"] = {"unit", "by"} <= promise.options.keys()
        return {*promise.options, *(kind for kind in kinds if kinds[kind])}

    return [name for name, promise in PROMISES.items() if not uses(promise) & {*refused}]


RESERVOIRS = ("split", "unit", "stable", "cost")
# For each route, the designs that it takes, and how many runs test its own draws.
LOCAL = {
    "reservoirs": (without(*RESERVOIRS), 4),
    "frame": (without(), 4),
    "to_a_folder": (without(), 2),
    "state": (without("split", "percent", "unit by"), 2),
}
ENGINES = {
    "spark_frame": (without(), 1),
    "spark_rdd": (without(*RESERVOIRS, "percent"), 1),
    "beam_elements": (without("replace"), 1),
    "beam_lists": (without(*RESERVOIRS, "percent"), 1),
}
ROUTES = LOCAL | ENGINES


def cases(is_wanted):
    return [
        pytest.param(route, name, marks=[pytest.mark.deployment] * (route in ENGINES))
        for route, (names, _) in ROUTES.items()
        for name in names
        if is_wanted(route, PROMISES[name])
    ]


@pytest.fixture
def run(request, routes, route):
    if route.startswith("spark"):
        request.getfixturevalue("spark")
    return getattr(routes, route)


@pytest.mark.parametrize("name", PROMISES)
def test_files(routes, name):
    promise = PROMISES[name]
    promise.assert_kept([routes.files(promise, seed) for seed in range(12)])


@pytest.mark.parametrize("name", without("replace", "unit", "row_id"))
def test_files_by_row_id(routes, name):
    promise = PROMISES[name].with_ids()
    promise.assert_kept([routes.files(promise, seed) for seed in range(6)])


@pytest.mark.parametrize("name", without("replace"))
def test_files_pick_the_stored_rows(routes, name):
    picks.assert_unchanged(name, routes.files(PROMISES[name].with_ids(), picks.SEED))


def is_compared(route, promise):
    # A DataFrame is slow, and test_weights.py checks the rows of its samples with their weights.
    return "replace" not in promise.options and (promise.is_split or route != "spark_frame")


@pytest.mark.parametrize(("route", "name"), cases(is_compared))
def test_a_route_picks_the_stored_rows(run, name):
    picks.assert_unchanged(name, run(PROMISES[name].with_ids(), picks.SEED))


def test_two_rows_that_change_parts_are_noticed(routes):
    parts = routes.files(PROMISES["stable split"], picks.SEED)
    parts["valid"][0], parts["rest"][0] = parts["rest"][0], parts["valid"][0]
    with pytest.raises(AssertionError, match=r"but its release picks"):
        picks.assert_unchanged("stable split", parts)


@pytest.mark.parametrize(("route", "name"), cases(lambda _, p: not p.is_hashed))
def test_a_route_that_makes_its_own_draws(route, run, name):
    promise = PROMISES[name]
    promise.assert_kept([run(promise, seed) for seed in range(ROUTES[route][1])])


FEW = pa.table({"id": [0, 1, 2], "group": ["a", "a", "b"]})


def test_rounding_is_fair_among_few_groups():
    """Many groups in a random order would hide a rounding that always starts at one place."""

    def drawn(rounding):
        for seed in range(200):
            found = sample_frame(FEW, Proportional(1), seed=seed, by="group", rounding=rounding)
            yield ids(found.to_arrow())

    assert_uniform(drawn("random"), range(3), 1)
    with rejected():
        assert_uniform(drawn("largest"), range(3), 1)


@pytest.mark.parametrize("sizes", [{"x": 1, "y": 1}, Folds(3)], ids=["parts", "folds"])
def test_a_split_is_fair_among_few_groups(sizes):
    runs = (split_frame(FEW, sizes, seed=s, by="group", rounding="random") for s in range(300))
    orders = [tuple(row for part in run.values() for row in ids(part)) for run in runs]
    assert_distribution(orders, dict.fromkeys(permutations(range(3)), 1 / 6))


@pytest.mark.parametrize(
    ("drawn", "promised"),
    [
        ("largest remainders", "random rounding"),
        ("plain", "weight"),
        ("each group", "weight in groups"),
        ("units in groups", "balanced"),
    ],
)
def test_one_run_of_another_design_is_rejected(routes, drawn, promised):
    with rejected():
        Promise(None, {}, PROMISES[promised].chances).assert_kept(
            [routes.files(PROMISES[drawn], 0)]
        )


def test_a_chance_that_is_a_fifth_too_low_is_rejected(routes):
    wrong = Promise(None, {}, [0.375] + [0.3] * 11)
    with rejected():
        wrong.assert_kept([routes.files(PROMISES["plain"], seed) for seed in range(12)])
