"""A request is drawn here from what Spark's readers give, and its report and estimates are made."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from pyspark.sql import Row
from pyspark.sql import functions as F

from shardsample.design.allocations import ListedSize
from shardsample.design.estimates import Estimator
from shardsample.files import InputError, Report, Request, report
from shardsample.spark import dataframe
from shardsample.spark.columns import SAMPLE_WEIGHT
from shardsample_jobs.job import Estimating
from shardsample_jobs.spark_readers import conditions, exact
from shardsample_jobs.spark_readers.reading import Input


class Draw:
    """A draw runs as soon as it is made. `parts` then holds a sample alone, or a split's parts.

    The parts keep the columns that `by` and `ids` name. `counts` is that of `CountedParts`.
    """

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
        rows = rows.withColumns(by | ids | {"amount": amount})

        design = design.with_named(self.ids, "amount")
        if design.size.by_key is not None:
            bare = {report.bare(key): size for key, size in design.size.by_key.items()}
            design = dataclasses.replace(design, size=ListedSize(bare))
        self.parts, self.counts = dataframe.draw(rows, design, self.by, needs_weights)

    def groups(self) -> list[Row]:
        """Collect the `counts`, in the order of their keys."""
        return sorted(self.counts.collect(), key=lambda g: report.sort_key(g[: len(self.by)]))

    def merged_groups(self) -> list[Row]:
        """Add up the groups that have rows in the same parts, leaving few enough for any driver."""
        alike = (F.col(f"rows{number}") > 0 for number in range(len(self.parts)))
        sums = (F.sum(name).alias(name) for name in self.counts.columns[len(self.by) :])
        return self.counts.groupBy(*alike).agg(*sums).collect()

    def report(self, groups: list[Row]) -> Report:
        """Report on these collected groups. Raise if a split's input has changed under it."""
        design = self.request.design

        def each(what: str) -> list[list[int]]:
            return [[g[f"{what}{n}"] for g in groups] for n in range(len(self.parts))]

        found = Report(
            self.request,
            keys=[tuple(g[name] for name in self.by if name in g) for g in groups],
            seen=[g["seen"] for g in groups],
            rows=each("rows"),
            units=each("units") if design.draws.by_unit else None,
            spent=[g["spent"] for g in groups] if design.measure.is_cost else None,
            merged=[g["groups"] for g in groups],
        )
        if design.parts and not (design.stable or design.counts_rows):
            # A part by id is a filter on the input, which has just been read again.
            sizes = [*map(sum, found.units or found.rows)]
            is_even = max(sizes) - min(sizes) <= 1
            if not (is_even if design.parts.folds else sizes == design.parts.totals(sum(sizes))):
                raise InputError("the input changed while it was split, so nothing was written")
        return found

    def estimating(self, source: Input, groups: list[Row], names: Sequence[str]) -> Estimating:
        """Prepare to estimate these columns. The driver gets one number for each sampled row."""
        design, sample = self.request.design, self.parts[0]
        numbers = [source.numbers(name) for name in names]
        for name, number in zip(names, numbers, strict=True):
            cell = source.column(name).cast("string")
            is_bad = number.isNull() & ~exact.is_missing(cell)
            for (text,) in sample.where(is_bad).select(cell).take(1):
                raise InputError(f"{source.name}: {text!r} in column {name!r} is not a number")

        unit = F.xxhash64(F.lit(0), *self.ids)
        rows = sample.select(F.array(*self.by), SAMPLE_WEIGHT, unit, *numbers).collect()
        keys, weights, units, *columns = ([r[n] for r in rows] for n in range(3 + len(names)))
        values = {n: np.array(v, np.float64) for n, v in zip(names, columns, strict=True)}

        place = {group[: len(self.by)]: number for number, group in enumerate(groups)}
        seen, population, taken = (
            np.array([group[name] for group in groups], np.int64)
            for name in ("seen", "population", "units0")
        )
        expected, has_units = taken.astype(np.float64), design.draws.by_unit
        if design.grouped and design.size.is_shared and design.rounding == "random":
            # Expected sizes do not depend on the order of the groups, so their numbers do as lots.
            census = ((number, str(number), int(n)) for number, n in enumerate(population))
            counted = design.counted(int((population if has_units else seen).sum()))
            expected = np.array(counted.allocation(census).parts[0].expected, np.float64)
        estimator = Estimator(
            design,
            groups=np.array([place[tuple(key)] for key in keys], np.int64),
            weights=np.array(weights, np.float64),
            units=np.array(units, np.int64) if has_units else None,
            seen=population,
            expected=expected,
            rows=seen,
            excluded=np.zeros_like(seen) if has_units else seen - population,
        )
        ways = {"mean": estimator.mean, "total": estimator.total}
        return lambda what, name: ways[what](values[name])
