"""`core.budgets` on Spark: in each group, the longest run of the best rows whose costs fit.

The steps are those of `sampling`, with costs added up where that counts rows. A group's run ends at
its *stop*, the first row that does not fit.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.core.priorities import enough
from shardsample.design import budgets
from shardsample.spark import columns as c
from shardsample.spark import ranks, sampling, sizes
from shardsample.spark.dataset import Dataset
from shardsample.spark.sampling import Drawn
from shardsample.spark.storage import Storage

_BUDGET = c.PREFIX + "budget"  # null if it is 0, or if the mapping does not list the group
_SPENT = c.PREFIX + "spent"  # the total cost of some rows
_DEAREST = c.PREFIX + "dearest"  # the highest cost in a group
_TOO_DEAR = c.PREFIX + "too_dear"  # how many of its rows cost more than its budget
_STOP = c.PREFIX + "stop"


def draw(dataset: Dataset, storage: Storage) -> Drawn:
    storage.require_firm("a budget could be passed when the rows are computed again")
    keys, listed = dataset.keys, sizes.listed_table(dataset)
    rows = _with_budgets(dataset, listed)
    census = storage.materialize(_count(rows, keys, listed), lazily=True)
    groups, too_dear, *mistakes = census.agg(
        F.count("*"),
        F.sum(_TOO_DEAR),
        F.max(c.INVALID),
        *sizes.listing_findings(keys, dataset.design),
    ).collect()[0]
    if mistakes.pop(0):
        dataset.require_valid(rows)
    sizes.check_listing(dataset, *mistakes)
    few, slack = groups <= c.MAX_BROADCAST, 1.0

    while True:
        limits = _limits(census, keys, slack)
        candidates = storage.materialize(storage.settle(_under(rows, limits, keys)))
        count, is_whole, invalid = candidates.agg(
            F.count("*"), F.min(F.col(c.COST) % 1 == 0), F.max(c.INVALID)
        ).collect()[0]
        if invalid:  # The input has changed since it was counted.
            dataset.require_valid(candidates)
        stops = _stops(candidates, keys, is_whole and count > ranks.ROWS_PER_TASK, few)
        stops = storage.materialize(stops)
        if c.join(limits, stops.select(*keys), keys, few, "left_anti").isEmpty():
            break
        slack = 8 * slack**2

    dataset.notes += [budgets.too_dear_note(too_dear)] if too_dear else []
    dataset.notes += _unspent_notes(stops, census, dataset)
    chosen = c.join(candidates, stops.select(*keys, _STOP), keys, few, "left")
    chosen = chosen.filter(F.isnull(_STOP) | (F.struct(*c.ORDER) < F.col(_STOP)))
    if dataset.adds_weight:
        weight = sampling.of_threshold(F.col(_STOP)[c.PRIORITY])
        chosen = chosen.withColumn(c.SAMPLE_WEIGHT, weight)
    return Drawn(chosen, chosen.count())


def _with_budgets(dataset: Dataset, listed: DataFrame | None) -> DataFrame:
    rows = dataset.rows()
    if listed is not None:
        rows = c.join(rows, listed.select(*dataset.keys, c.LISTED), dataset.keys, True, "left")
    budget = sizes.asked(dataset.design).cast("double")
    return rows.withColumn(_BUDGET, F.when(budget > 0, budget)).drop(c.LISTED)


def _capped() -> Column:
    """A row that is over the budget ends the run, however far over it is."""
    return F.least(F.col(c.COST), 2 * F.col(_BUDGET) + 1)


def _count(rows: DataFrame, keys: list[str], listed: DataFrame | None) -> DataFrame:
    """The census: one row for each group. It reads only the keys, the ids and the cost."""
    rows = rows.select(*keys, c.COST, _BUDGET, c.INVALID)
    return (
        sizes.with_listed(rows, listed)
        .groupBy(*keys)
        .agg(
            F.count(c.INVALID).alias(c.SEEN),
            F.sum(_capped()).alias(_SPENT),
            F.max(_capped()).alias(_DEAREST),
            F.count_if(F.col(c.COST) > F.col(_BUDGET)).alias(_TOO_DEAR),
            *(F.max(name).alias(name) for name in (_BUDGET, c.INVALID)),
            *sizes.listing_totals(),
        )
    )


def _limits(census: DataFrame, keys: list[str], slack: float) -> DataFrame:
    """For the largest groups, a uniform draw under which the budget is all but sure to run out.

    Counted in units of the dearest row, every cost is from 0 to 1, which is all `enough` needs.
    """
    dearest, spent = F.col(_DEAREST), F.col(_SPENT)
    wanted = F.when(dearest > 0, enough(F.col(_BUDGET) / dearest + 1) * dearest * slack)
    limits = census.withColumn(c.THRESHOLD, F.when(wanted < spent, wanted / spent))
    limits = limits.filter(F.col(c.THRESHOLD).isNotNull()).orderBy(F.desc(c.SEEN), *keys)
    return limits.select(*keys, c.THRESHOLD).limit(c.MAX_BROADCAST)


def _under(rows: DataFrame, limits: DataFrame, keys: list[str]) -> DataFrame:
    """The candidates, and any invalid rows."""
    is_under = F.coalesce(c.uniform() <= F.col(c.THRESHOLD), F.col(_BUDGET).isNotNull())
    rows = c.join(rows, limits, keys, small=True, how="left").filter(F.col(c.INVALID) | is_under)
    return rows.withColumn(c.PRIORITY, c.priority(c.uniform(), F.lit(1.0))).drop(c.THRESHOLD)


def _stops(candidates: DataFrame, keys: list[str], in_slices: bool, few: bool) -> DataFrame:
    """For each group that has one, its stop and what was spent before it.

    One task adds up a group's costs, in order, since a sum of fractions depends on the order. Whole
    numbers can be added up `in_slices`, and then only the slice that holds the stop is sorted.
    """
    rows = candidates.select(*keys, *c.ORDER, _BUDGET, _capped().alias(c.COST))
    start, spent, budget = F.col(c.START), F.col(_SPENT), F.col(_BUDGET)
    if in_slices:
        slices = ranks.slices(rows, keys, F.max(_BUDGET).alias(_BUDGET), amount=F.sum(c.COST))
        edges = slices.filter((start <= budget) & (start + F.col(c.COUNT) > budget))
        rows = ranks.in_slices(rows, edges.drop(_BUDGET), keys, few)
    else:
        rows = rows.withColumn(c.START, F.lit(0.0))
    so_far = Window.partitionBy(*keys).orderBy(*c.ORDER)
    so_far = so_far.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    over = rows.withColumn(_SPENT, start + F.sum(c.COST).over(so_far)).filter(spent > budget)
    return over.groupBy(*keys).agg(
        F.min(F.struct(*c.ORDER)).alias(_STOP),
        F.min(spent - F.col(c.COST)).alias(_SPENT),
        F.max(_BUDGET).alias(_BUDGET),
    )


def _unspent_notes(stops: DataFrame, census: DataFrame, dataset: Dataset) -> list[str]:
    """Warn of the groups that leave the most of their budgets.

    A group that has a stop costs more than its budget in all, so only its row in `stops` can pass
    the filter. One that passes by its row in the census has no stop: its rows ran out.
    """
    spent, budget = F.col(_SPENT), F.col(_BUDGET)
    runs = stops.unionByName(census, allowMissingColumns=True)
    worst = runs.filter(budget - spent > budget * budgets.UNSPENT).orderBy(spent / budget)
    keys = dataset.keys if dataset.key_fields else []
    return [
        budgets.unspent_note(cost, limit, key, ran_out)
        for cost, limit, ran_out, *key in (
            worst.select(spent, budget, F.isnull(_STOP), *keys).take(budgets.MOST_NAMED)
        )
    ]
