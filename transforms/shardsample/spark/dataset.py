"""The user's DataFrame: check the columns that the options name, and add the working columns."""

import math
import re
from functools import reduce
from operator import or_
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.core import priorities
from shardsample.core.checks import bad_id_type
from shardsample.design import budgets
from shardsample.design.design import Design
from shardsample.spark import columns as c
from shardsample.spark import plans
from shardsample.spark.plans import Lineage

_SHOWN = 200  # characters of a row, in an error
_AMOUNT_TYPES = (T.NumericType, T.BooleanType)
# By name, because Spark 3.5 has none of these classes.
_ATOMS_WITHOUT_EQUALITY = ("VariantType", "GeometryType", "GeographyType")


class Dataset:
    """Making one reads no data, so every mistake that can be seen by then is refused at once.

    `notes` gathers the warnings of a call, which are given once it has succeeded.
    """

    def __init__(self, df: DataFrame, design: Design, by: Any, add: Any = None) -> None:
        _require_frame(df, design)
        self.df = df
        self.adds_weight = _wants_weight(df, add)
        self.notes: list[str] = []
        self._named: dict[str, Column] = {}
        self.key_fields = self._add(c.KEY, "by", by)
        for field in self.key_fields:
            if not _has_equality(field.dataType):
                raise TypeError(f"cannot group by {_describe(field)}; convert it to text first")
        self.keys = [f"{c.KEY}{n}" for n in range(len(self.key_fields) or 1)]

        fields = self._add(c.ID, design.draws.option, design.draws.named)
        self.ids = [f"{c.ID}{n}" for n in range(len(fields))]
        for name, field in zip(self.ids, fields, strict=True):
            self._named[name] = _as_bytes(self._named[name], field, design.draws.by_unit)

        self._named[c.WEIGHT] = F.lit(1.0)
        if (measure := design.measure).named is not None:
            name = c.COST if measure.is_cost else c.WEIGHT
            self._named[name] = _amount(df, measure.option, measure.named, measure.rule)

        self.lineage = Lineage(df.withColumns(self._named))
        self.design = self.lineage.take_seed(design, has_ids=bool(self.ids))

    def rows(self, df: DataFrame | None = None) -> DataFrame:
        """The input, or a `df` made from it, with keys, weight, position, draw and validity."""
        df = self.df if df is None else df
        # A stream has no positions, and needs none, since it is sampled by ids.
        position = F.lit(0) if df.isStreaming else F.monotonically_increasing_id()
        # Spark moves no filter below the position, so what is made beside it is computed once.
        rows = df.withColumns({c.POSITION: position, **self._named})
        if not self.key_fields:
            # All rows are one group. With a literal key, Spark would see a cross join later.
            rows = rows.withColumn(self.keys[0], F.col(c.POSITION) < 0)
        amount = F.col(c.COST if c.COST in self._named else c.WEIGHT)
        # NaN is above infinity in Spark's order.
        is_bad_amount = ~F.coalesce((amount >= 0) & (amount < math.inf), F.lit(False))
        invalid, seed = reduce(or_, map(F.isnull, self.ids), is_bad_amount), self.design.seed or 0
        if self.ids:
            draw = c.seeded_hash(seed, *self.ids)
        else:
            draw = c.random_bits(seed, "position", c.POSITION)
        return rows.withColumns({c.DRAW: draw, c.INVALID: invalid})

    def is_deterministic(self) -> bool:
        """Whether the input, and the columns that the options name, are the same in every run."""
        named = (column.alias(name) for name, column in self._named.items())
        return plans.is_deterministic(self.df.select(*named))

    @property
    def null_id(self) -> str:
        if not self.design.draws.by_unit:
            return priorities.NULL_ID
        return "a unit cannot be null; filter out the rows that have none"

    def require_valid(self, rows: DataFrame) -> None:
        if not rows.filter(c.INVALID).isEmpty():
            self.refuse_invalid(rows)

    def refuse_invalid(self, rows: DataFrame) -> None:
        """Raise what the core would for an invalid row."""
        invalid = rows.filter(c.INVALID)
        if self.design.measure.is_weight:
            for (weight,) in invalid.select(c.WEIGHT).take(1):
                priorities.check_weight(weight)
        for row in invalid.take(1) if self.design.measure.is_cost else ():
            if (cost := row[c.COST]) is None or not 0 <= cost < math.inf:
                raise ValueError(f"{self._name(row)}: {budgets.bad_cost(cost)}")
        raise ValueError(self.null_id)

    def _name(self, row: Row) -> str:
        """A DataFrame's rows have no numbers, so one is known by its id or else its values."""
        if self.ids and None not in (ids := [row[name] for name in self.ids]):
            return "the row with the id " + ", ".join(repr(n.decode(errors="replace")) for n in ids)
        values = [v for v, name in zip(row, row.__fields__, strict=True) if c.PREFIX not in name]
        text = ", ".join(map(repr, values))
        return f"the row ({text[:_SHOWN]}{'...' * (len(text) > _SHOWN)})"

    def _add(self, prefix: str, option: str, columns: Any) -> list[T.StructField]:
        if columns is None:
            return []
        if not isinstance(columns, list | tuple):
            columns = [columns]
        if not columns:
            raise ValueError(f"{option} must name at least one column")
        found = [_find(self.df, option, column) for column in columns]
        self._named |= {f"{prefix}{n}": column for n, (column, _) in enumerate(found)}
        return [field for _, field in found]


def _require_frame(df: DataFrame, design: Design) -> None:
    kind = type(df)
    # By attribute, because before Spark 4 the DataFrame of Spark Connect is an unrelated class.
    if not hasattr(kind, "isStreaming"):
        advice = "for an RDD, use shardsample.spark.aggregate"
        if hasattr(kind, "to_spark"):
            advice = "call to_spark() on it first"
        name = f"{kind.__module__}.{kind.__name__}"
        raise TypeError(f"this takes a Spark DataFrame, not a {name}; {advice}")
    if df.isStreaming and not design.stable:
        raise ValueError(
            "cannot sample a streaming DataFrame, which has no end; give stable=True, "
            "or sample each batch in foreachBatch, or the table that the stream writes"
        )
    if any(name.lower().startswith(c.PREFIX) for name in df.columns):
        raise ValueError(f"column names that begin with {c.PREFIX!r} are reserved; rename them")


def _wants_weight(df: DataFrame, add: Any) -> bool:
    names = [add] if isinstance(add, str) else list(add or ())
    for name in names:
        if name != c.SAMPLE_WEIGHT:
            raise ValueError(
                f"add: a DataFrame's sample can add only {c.SAMPLE_WEIGHT!r}, not {name!r}; for a "
                "row's file and number, select _metadata.file_path and _metadata.row_index first"
            )
    if names and c.SAMPLE_WEIGHT in map(str.lower, df.columns):
        raise ValueError(f"add: the data already has a column {c.SAMPLE_WEIGHT!r}; rename it first")
    return bool(names)


def _amount(df: DataFrame, option: str, given: Any, rule: str) -> Column:
    column, field = _find(df, option, given)
    if not isinstance(field.dataType, _AMOUNT_TYPES):
        raise ValueError(f"bad {option} {_describe(field)}: {rule}")
    return column.cast("double")


def _find(df: DataFrame, option: str, given: Any) -> tuple[Column, T.StructField]:
    """An expression, a top-level column by its plain name, or else a nested field."""
    column, names = given, df.columns
    if isinstance(given, str):
        alike = [name for name in names if name.lower() == given.lower()]
        if len(alike) > 1 and (count := alike.count(given) or len(alike)) > 1:
            raise ValueError(f"{option}: {count} columns are named {given!r}; rename one")
        if len(alike) > 1:
            # Of names that differ only in case, a pattern alone can pick the exact one.
            column = F.array(df.colRegex(f"`(?-i){re.escape(given)}`"))[0]
        else:
            column = F.col("`" + given.replace("`", "``") + "`" if alike else given)
    elif not hasattr(type(given), "eqNullSafe"):
        raise TypeError(f"{option} takes column names or Column expressions, not {given!r}")
    try:
        (field,) = df.select(column).schema
    except (AnalysisException, ValueError) as error:
        raise ValueError(
            f"{option}: there is no column {given!r}; the columns are {names}"
        ) from error
    return column, T.StructField(given if isinstance(given, str) else field.name, field.dataType)


def _as_bytes(column: Column, field: T.StructField, is_unit: bool) -> Column:
    """An id as the core spells it. Not as text, which Spark may hash by its collation."""
    kind = field.dataType
    is_whole = isinstance(kind, T.DecimalType) and kind.scale == 0
    if is_whole or isinstance(kind, T.IntegralType | T.DateType):
        return column.cast("string").cast("binary")
    if isinstance(kind, T.StringType | T.BinaryType):
        return column.cast("binary")
    raise TypeError(bad_id_type(_describe(field), is_unit))


def _has_equality(kind: T.DataType) -> bool:
    if isinstance(kind, T.StructType):
        return all(_has_equality(field.dataType) for field in kind)
    if isinstance(kind, T.ArrayType):
        return _has_equality(kind.elementType)
    is_atom = isinstance(kind, T.AtomicType | T.NullType)
    return is_atom and type(kind).__name__ not in _ATOMS_WITHOUT_EQUALITY


def _describe(field: T.StructField) -> str:
    return f"{field.dataType.simpleString()} (column {field.name!r})"
