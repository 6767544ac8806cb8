"""Every design through the command: on each engine, and with Spark's own readers."""

import pytest

from tests.every_design import picks
from tests.every_design.promises import PROMISES, WEIGHED_SPLITS
from tests.every_design.routes import JOB_ENGINES, ids, in_order

pytestmark = [
    pytest.mark.filterwarnings("ignore:rounding the groups", "ignore:the sizes do not"),
    pytest.mark.newest,
]
SPARKS_READERS = ("--spark-format", "parquet")


def assert_stored_rows(routes, name, *more, engine):
    """The same run of a split also shows the weights of its parts."""
    promise = PROMISES[name].with_ids()
    add = ["--add", "sample_weight"] if name in WEIGHED_SPLITS else []
    parts = routes.written(promise, picks.SEED, *add, *more, engine=engine)
    picks.assert_unchanged(name, {part: ids(rows) for part, rows in parts.items()})
    if add:
        promise.assert_weights_of_parts(parts)


@pytest.mark.parametrize("name", picks.DIGESTS)
@pytest.mark.parametrize("engine", JOB_ENGINES, indirect=True)
def test_the_job_picks_the_stored_rows(routes, engine, name):
    assert_stored_rows(routes, name, engine=engine)


@pytest.mark.parametrize("name", [name for name in PROMISES if not PROMISES[name].is_hashed])
@pytest.mark.parametrize("engine", JOB_ENGINES, indirect=True)
def test_without_ids_the_job_draws_what_the_functions_draw(routes, engine, name):
    promise = PROMISES[name]
    found = routes.command(promise, picks.SEED, engine=engine)
    assert in_order(found) == in_order(routes.files(promise, picks.SEED))


@pytest.mark.deployment
@pytest.mark.parametrize("name", PROMISES)
def test_the_job_with_sparks_own_readers(routes, spark, name):
    if name in picks.DIGESTS:
        assert_stored_rows(routes, name, *SPARKS_READERS, engine="spark")
    else:  # Draws with replacement take no ids, so only their chances can be checked.
        promise = PROMISES[name]
        promise.assert_kept([routes.command(promise, picks.SEED, *SPARKS_READERS, engine="spark")])
