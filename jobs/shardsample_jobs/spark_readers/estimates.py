"""Estimates from a sample that Spark drew. The driver gets one number for each sampled row."""

import numpy as np
from pyspark.sql import Column, Row
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NumericType

from shardsample.design.estimates import Estimator
from shardsample.design.intervals import Estimate
from shardsample.files import InputError
from shardsample_jobs.spark_readers import exact
from shardsample_jobs.spark_readers.draw import WEIGHT, Draw
from shardsample_jobs.spark_readers.reading import Input


def numbers(source: Input, name: str) -> Column:
    """Null for a missing value. Raises if the column's type has no numbers."""
    column = source.column(name)
    if source.is_text(name):
        return exact.numeral(column).cast("double")
    kind = source.rows.select(column).schema[0].dataType
    if not isinstance(kind, NumericType | BooleanType):
        raise InputError(f"{source.name}: {name!r} is of type {kind.simpleString()}, not a number")
    return column.cast("double")


class Estimates:
    """`groups` are those of the draw."""

    def __init__(
        self, source: Input, draw: Draw, groups: list[Row], names: tuple[str, ...]
    ) -> None:
        design, sample = draw.request.design, draw.parts[0]
        values = [numbers(source, name) for name in names]
        for name, value in zip(names, values, strict=True):
            cell = source.column(name).cast("string")
            is_bad = value.isNull() & ~exact.is_missing(cell)
            for (text,) in sample.where(is_bad).select(cell).take(1):
                raise InputError(f"{source.name}: {text!r} in column {name!r} is not a number")

        unit = F.xxhash64(F.lit(0), *draw.ids)
        rows = sample.select(F.array(*draw.by), WEIGHT, unit, *values).collect()
        keys, weights, units, *columns = ([r[n] for r in rows] for n in range(3 + len(names)))
        self._values = {n: np.array(v, np.float64) for n, v in zip(names, columns, strict=True)}

        place = {group[: len(draw.by)]: number for number, group in enumerate(groups)}
        seen, drawable, population, taken = (
            np.array([group[name] for group in groups], np.int64)
            for name in ("seen", "drawable", "population", "units0")
        )
        expected = taken.astype(np.float64)
        is_shared = design.grouped and design.size.is_shared
        if is_shared and design.rounding == "random":
            # Expected sizes do not depend on the order of the groups, so their numbers do as lots.
            census = ((number, str(number), int(n)) for number, n in enumerate(population))
            counted = design.counted(int((population if design.draws.by_unit else seen).sum()))
            expected = np.array(counted.allocation(census).parts[0].expected, np.float64)
        self._estimator = Estimator(
            design,
            groups=np.array([place[tuple(key)] for key in keys], np.int64),
            weights=np.array(weights, np.float64),
            units=np.array(units, np.int64) if design.draws.by_unit else None,
            seen=population,
            expected=expected,
            rows=seen,
            excluded=seen - drawable,
        )

    def estimate(self, what: str, name: str) -> tuple[Estimate, list[str]]:
        return (self._estimator.mean if what == "mean" else self._estimator.total)(
            self._values[name]
        )
