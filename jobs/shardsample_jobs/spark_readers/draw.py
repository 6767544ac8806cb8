"""A request, drawn from what Spark's readers give: its parts, and what each group put in them."""

import dataclasses
from functools import reduce
from itertools import chain

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from shardsample.design.allocations import Listed
from shardsample.files import InputError, Report, Request
from shardsample.files.run import report
from shardsample.spark import dataframe
from shardsample_jobs.spark_readers import conditions, exact
from shardsample_jobs.spark_readers.reading import Input

WEIGHT = "sample_weight"
_ALL = -1  # The number of the part that stands for the whole input.


class Draw:
    """`parts` holds a sample alone, or a split's parts. They keep the columns `by` and `ids`."""

    def __init__(self, source: Input, request: Request, needs_weights: bool) -> None:
        self.request, design, rows = request, request.design, source.rows
        if condition := request.where:
            untyped = [*filter(source.is_text, condition.columns)]
            rows = rows.where(conditions.column(condition, rows, source.column, untyped))
        by = {f"by{n}": source.column(name).cast("string") for n, name in enumerate(request.by)}
        ids = {f"id{n}": source.column(name) for n, name in enumerate(request.ids)}
        amount = F.lit(1) if request.amount is None else source.column(request.amount)
        if request.amount is not None and source.is_text(request.amount):
            # Text that is no number is refused as missing, not as a failed cast.
            amount = exact.numeral(amount).cast("double")
        self.by, self.ids = [*by], [*ids]
        self._rows = rows.withColumns(by | ids | {"amount": amount})

        design = design.naming(self.ids, "amount")
        if (sizes := design.size.by_key) is not None:
            bare = {report.bare(key): size for key, size in sizes.items()}
            design = dataclasses.replace(design, size=Listed(bare))
        add = [WEIGHT] if needs_weights and not design.parts else []
        self.parts = dataframe.draw(self._rows, design, self.by or None, add)
        self.counts = self._count()
        if needs_weights and design.parts:
            self.counts = self.counts.localCheckpoint()
            self.parts = [*map(self._weighted, range(len(self.parts)))]

    def groups(self) -> list[Row]:
        """The `counts`, in the order of their keys."""
        return sorted(self.counts.collect(), key=lambda g: report.sort_key(g[: len(self.by)]))

    def merged_groups(self) -> list[Row]:
        """Few enough for any driver: the groups that have rows in the same parts are added up."""
        alike = (F.col(f"rows{number}") > 0 for number in range(len(self.parts)))
        sums = (F.sum(name).alias(name) for name in self.counts.columns[len(self.by) :])
        return self.counts.groupBy(*alike).agg(*sums).collect()

    def report(self, groups: list[Row]) -> Report:
        design = self.request.design

        def each(what: str) -> list[list[int]]:
            return [[g[f"{what}{n}"] for g in groups] for n in range(len(self.parts))]

        found = Report(
            self.request,
            keys=[tuple(g[name] for name in self.by if name in g) for g in groups],
            seen=[g["seen"] for g in groups],
            rows=each("rows"),
            units=each("units") if design.draws.by_unit else None,
            spent=None if not design.measure.is_cost else [g["spent"] for g in groups],
            merged=[g["groups"] for g in groups],
        )
        if design.parts and not design.stable:
            # A part by id is a filter on the input, which has just been read again.
            sizes = [*map(sum, found.units or found.rows)]
            is_even = max(sizes) - min(sizes) <= 1
            if not (is_even if design.parts.folds else sizes == design.parts.totals(sum(sizes))):
                raise InputError("the input changed while it was split, so nothing was written")
        return found

    def _count(self) -> DataFrame:
        """One row for each group. Its population is what can be drawn: units, or else rows."""
        design, part = self.request.design, F.col("part")
        # The parts of a split make up the input, so that need not be read too.
        frames = dict(enumerate(self.parts)) | ({} if design.parts else {_ALL: self._rows})
        is_input = F.lit(True) if design.parts else part == _ALL
        tagged = (
            rows.select(*self.by, *self.ids, F.col("amount").cast("double"), F.lit(n).alias("part"))
            for n, rows in frames.items()
        )
        rows = reduce(DataFrame.union, tagged).withColumns({"n": F.lit(1), "can": self._can_win()})
        if design.draws.by_unit:
            rows = rows.groupBy(*self.by, *self.ids, "part", "can", "amount").agg(
                F.count("*").alias("n")
            )

        def total(name: str, where: Column) -> Column:
            return F.coalesce(F.sum(F.when(where, F.col(name))), F.lit(0))

        counts = {
            "groups": F.lit(1),
            "seen": total("n", is_input),
            "drawable": total("n", is_input & F.col("can")),
            "population": F.count_if(is_input & F.col("can")),
            "spent": total("amount", part == 0),
        }
        for number in range(len(self.parts)):
            counts[f"rows{number}"] = total("n", part == number)
            counts[f"units{number}"] = F.count_if(part == number)
        return rows.groupBy(*self.by).agg(*(value.alias(name) for name, value in counts.items()))

    def _can_win(self) -> Column:
        """Whether a row had any chance."""
        design, amount = self.request.design, F.col("amount")
        if not design.measure.is_cost:
            return amount > 0
        if design.size.by_key is None:
            return (amount <= design.size.capacity()) & F.lit(design.size.capacity() > 0)
        pairs = (
            (F.array(*(F.lit(value).cast("string") for value in key)), F.lit(budget))
            for key, budget in design.size.by_key.items()
        )
        budget = F.try_element_at(F.create_map(*chain(*pairs)), F.array(*self.by))
        return F.coalesce((amount <= budget) & (budget > 0), F.lit(False))

    def _weighted(self, number: int) -> DataFrame:
        """A part of a split, with each group's population over its expected size there."""
        design, part = self.request.design, self.parts[number]
        assert design.parts
        if design.stable:
            return part.withColumn(WEIGHT, F.lit(design.stable_weights()[number]))
        if design.parts.folds:
            return part.withColumn(WEIGHT, F.lit(float(design.parts.folds)))
        shared_by = self.by if design.rounding == "largest" else []
        weight = F.try_divide(F.sum("population"), F.sum(f"units{number}")).alias(WEIGHT)
        weights = self.counts.groupBy(*(F.col(key).alias(f"its_{key}") for key in shared_by))
        same = [F.col(key).eqNullSafe(F.col(f"its_{key}")) for key in shared_by]
        return part.join(weights.agg(weight), same or F.lit(True))
