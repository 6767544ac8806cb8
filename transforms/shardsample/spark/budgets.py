"""A budget takes, in each group, the longest run of the best rows whose costs fit.

This restates `design.budgets` on Spark. A count is a budget whose costs are 1, so the census, the
thresholds and the candidates are those of `sampling`. Only the last step differs: costs are added
up where that ranks rows. A group's run ends at its *stop*, the first row that does not fit.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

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
_STOP = c.PREFIX + "stop"  # the priority, draw and position of its stop


def draw(dataset: Dataset, storage: Storage) -> Drawn:
    """Draw the sample of a design that has a cost."""
    storage.require_firm("a budget could be passed when the rows are computed again")
    keys, listed, rows = dataset.keys, sizes.listed_table(dataset), dataset.rows()
    if listed is not None:
        rows = c.join(rows, listed.select(*keys, c.LISTED), keys, small=True, how="left")
    budget = sizes.asked(dataset.design).cast("double")
    rows = rows.withColumn(_BUDGET, F.when(budget > 0, budget)).drop(c.LISTED)

    census = storage.materialize(_census(rows, dataset, listed), lazily=True)
    few, too_dear, invalid, listing = census.agg(
        F.count("*") <= c.MAX_BROADCAST,
        F.sum(_TOO_DEAR),
        F.max(c.INVALID),
        sizes.listing_findings(dataset),
    ).collect()[0]
    if invalid:
        dataset.require_valid(rows)
    dataset.notes += sizes.check_listing(dataset.design, listing)

    rows = rows.filter(F.col(c.INVALID) | F.col(_BUDGET).isNotNull())
    for thresholds, candidates in sampling.rounds(rows, census, dataset, storage):
        count, is_whole, invalid = candidates.agg(
            F.count("*"), F.min(F.col(c.COST) % 1 == 0), F.max(c.INVALID)
        ).collect()[0]
        if invalid:  # The input has changed since it was counted.
            dataset.require_valid(candidates)
        stops = _stops(candidates, keys, is_whole and count > ranks.ROWS_PER_TASK, few)
        stops = storage.materialize(stops)
        # A group that was thinned has enough candidates only if its stop is among them.
        thinned = thresholds.filter(F.col(c.THRESHOLD).isNotNull())
        if c.join(thinned, stops.select(*keys), keys, few, "left_anti").isEmpty():
            break

    dataset.notes += [budgets.too_dear_note(too_dear)] if too_dear else []
    dataset.notes += _unspent_notes(stops, census, dataset)
    chosen = c.join(candidates, stops.select(*keys, _STOP), keys, few, "left")
    chosen = chosen.filter(F.isnull(_STOP) | (F.struct(*c.ORDER) < F.col(_STOP)))
    if dataset.adds_weight:
        weight = sampling.weight_by_threshold(F.col(_STOP)[c.PRIORITY])
        chosen = chosen.withColumn(c.SAMPLE_WEIGHT, weight)
    # A row had a chance only if its group has a budget, and it costs no more than that.
    affordable = F.when(F.col(_BUDGET).isNotNull(), F.col(c.SEEN) - F.col(_TOO_DEAR))
    return Drawn(chosen, chosen.count(), census.withColumn(c.POPULATION, affordable))


def _capped() -> Column:
    """Give a row's cost, with a cap: one that is over the budget ends the run, however far over."""
    return F.least(F.col(c.COST), 2 * F.col(_BUDGET) + 1)


def _census(rows: DataFrame, dataset: Dataset, listed: DataFrame | None) -> DataFrame:
    """Take the census, with each group's costs, and with its budget stated as a size.

    Counted in units of the dearest row, every cost is from 0 to 1, which is all that a threshold
    needs. The budget then stands for the size, and the total cost for the number of rows.
    """
    totals = [
        F.sum(_capped()).alias(_SPENT),
        F.max(_capped()).alias(_DEAREST),
        F.count_if(F.col(c.COST) > F.col(_BUDGET)).alias(_TOO_DEAR),
        *c.greatest(_BUDGET, c.INVALID),
    ]
    census = sampling.take_census(rows, dataset, listed, [c.COST, _BUDGET, c.INVALID], totals)
    size, count = F.try_divide(_BUDGET, _DEAREST), F.try_divide(_SPENT, _DEAREST)
    return census.withColumns({c.SIZE: size, c.LEVELS: sampling.one_level(count)})


def _stops(candidates: DataFrame, keys: list[str], in_slices: bool, few: bool) -> DataFrame:
    """Find the stop of each group that has one, and what was spent before it.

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
