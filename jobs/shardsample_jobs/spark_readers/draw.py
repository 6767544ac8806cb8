"""A request, drawn from what Spark's readers give: its parts, and what each group put in them."""

import dataclasses
from collections.abc import Mapping
from functools import reduce
from itertools import chain, pairwise
from typing import Any

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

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
        self.request, options, rows = request, request.options, source.rows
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

        k: Any = options.k
        if isinstance(k, Mapping):
            k = {report.bare(key): size for key, size in k.items()}
        named = {"weight": "amount", "cost": "amount", "row_id": self.ids, "unit": self.ids}
        given: Any = {name: named[name] for name in named if getattr(options, name) is not None}
        add = [WEIGHT] if needs_weights and not options.parts else []
        options = dataclasses.replace(options, k=k, **given)
        self.parts = dataframe.draw(self._rows, options, self.by or None, add)
        self.counts = self._count()
        if needs_weights and options.parts:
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
        options = self.request.options

        def each(what: str) -> list[list[int]]:
            return [[g[f"{what}{n}"] for g in groups] for n in range(len(self.parts))]

        found = Report(
            self.request,
            keys=[tuple(g[name] for name in self.by if name in g) for g in groups],
            seen=[g["seen"] for g in groups],
            rows=each("rows"),
            units=each("units") if options.unit else None,
            spent=None if options.cost is None else [g["spent"] for g in groups],
            merged=[g["groups"] for g in groups],
        )
        if options.parts and not options.stable:
            # A part by id is a filter on the input, which has just been read again.
            sizes = [*map(sum, found.units or found.rows)]
            is_even = max(sizes) - min(sizes) <= 1
            if not (is_even if options.parts.folds else sizes == options.parts.totals(sum(sizes))):
                raise InputError("the input changed while it was split, so nothing was written")
        return found

    def _count(self) -> DataFrame:
        """One row for each group. Its population is what can be drawn: units, or else rows."""
        options, part = self.request.options, F.col("part")
        # The parts of a split make up the input, so that need not be read too.
        frames = dict(enumerate(self.parts)) | ({} if options.parts else {_ALL: self._rows})
        is_input = F.lit(True) if options.parts else part == _ALL
        tagged = (
            rows.select(*self.by, *self.ids, F.col("amount").cast("double"), F.lit(n).alias("part"))
            for n, rows in frames.items()
        )
        rows = reduce(DataFrame.union, tagged).withColumns({"n": F.lit(1), "can": self._can_win()})
        if options.unit:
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
        options, amount = self.request.options, F.col("amount")
        if options.cost is None:
            return amount > 0
        if not isinstance(options.k, Mapping):
            return (amount <= options.capacity()) & F.lit(options.capacity() > 0)
        pairs = (
            (F.array(*(F.lit(value).cast("string") for value in key)), F.lit(budget))
            for key, budget in options.k.items()
        )
        budget = F.try_element_at(F.create_map(*chain(*pairs)), F.array(*self.by))
        return F.coalesce((amount <= budget) & (budget > 0), F.lit(False))

    def _weighted(self, number: int) -> DataFrame:
        """A part of a split, with each group's population over its expected size there."""
        options, part = self.request.options, self.parts[number]
        assert options.parts
        if options.stable:
            start, end = [*pairwise([-(2**63), *options.stable_cuts(), 2**63])][number]
            return part.withColumn(WEIGHT, F.lit(2**64 / max(end - start, 1)))
        if options.parts.folds:
            return part.withColumn(WEIGHT, F.lit(float(options.parts.folds)))
        shared_by = self.by if options.rounding == "largest" else []
        weight = F.try_divide(F.sum("population"), F.sum(f"units{number}")).alias(WEIGHT)
        weights = self.counts.groupBy(*(F.col(key).alias(f"its_{key}") for key in shared_by))
        same = [F.col(key).eqNullSafe(F.col(f"its_{key}")) for key in shared_by]
        return part.join(weights.agg(weight), same or F.lit(True))
