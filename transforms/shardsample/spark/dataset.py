"""A `Dataset` checks the columns that a design names, and adds the working columns to the rows."""

import math
import re
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, cast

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

Columns = str | Column | Sequence[str | Column]

_SHOWN = 200  # characters of a row, in an error
# By name, because Spark 3.5 has none of these classes.
_ATOMS_WITHOUT_EQUALITY = ("VariantType", "GeometryType", "GeographyType")


class Dataset:
    """A dataset is the user's DataFrame, with the design that is to be drawn from it.

    Making one reads no data, so every mistake that can be seen by then is refused at once.
    `keys`, `ids` and `amount` name working columns. `notes` gathers the warnings of a call, which
    are given once it has succeeded. `keeps_census` says that the caller wants the groups' counts.
    """

    def __init__(
        self,
        df: DataFrame,
        design: Design,
        by: Columns | None,
        add: Sequence[str] | None = None,
        keeps_census: bool = False,
    ) -> None:
        _require_frame(df, design)
        self.df, self.keeps_census = df, keeps_census
        self.adds_weight = _wants_weight(df, add)
        self.notes: list[str] = []
        self._named = {c.WEIGHT: F.lit(1.0)}
        self.key_fields = self._add(c.KEY, "by", by)
        for field in self.key_fields:
            if not _has_equality(field.dataType):
                raise TypeError(f"cannot group by {_describe(field)}; convert it to text first")
        self.keys = [f"{c.KEY}{n}" for n in range(len(self.key_fields) or 1)]

        fields = self._add(c.ID, design.draws.option, design.draws.named)
        advice = "; filter out the rows that have none" if design.draws.by_unit else ""
        self.null_id = design.draws.null_rule + advice
        self.ids = [f"{c.ID}{n}" for n in range(len(fields))]
        for name, field in zip(self.ids, fields, strict=True):
            self._named[name] = _as_bytes(self._named[name], field, design.draws.by_unit)

        measure = design.measure
        self.amount = c.COST if measure.is_cost else c.WEIGHT
        if measure.named is not None:
            column, field = _find(df, measure.option, measure.named)
            if not isinstance(field.dataType, T.NumericType | T.BooleanType):
                raise ValueError(f"bad {measure.option} {_describe(field)}: {measure.rule}")
            self._named[self.amount] = column.cast("double")

        self.lineage = Lineage(df.withColumns(self._named))
        self.design = self.lineage.take_seed(design, has_ids=bool(self.ids))

    def rows(self, df: DataFrame | None = None) -> DataFrame:
        """Add keys, weight, position, draw and validity to the input, or to a `df` made from it.

        This is where a row gets its luck: the draw is the hash of its ids, or of its position.
        """
        df = self.df if df is None else df
        # A stream has no positions, and needs none, since it is sampled by ids.
        position = F.lit(0) if df.isStreaming else F.monotonically_increasing_id()
        # Spark moves no filter below the position, so what is made beside it is computed once.
        rows = df.withColumns({c.POSITION: position, **self._named})
        if not self.key_fields:
            # All rows are one group. With a literal key, Spark would see a cross join later.
            rows = rows.withColumn(self.keys[0], F.col(c.POSITION) < 0)
        is_bad_amount = ~c.is_amount(F.col(self.amount))
        invalid, seed = reduce(or_, map(F.isnull, self.ids), is_bad_amount), self.design.seed or 0
        if self.ids:
            draw = c.seeded_hash(seed, *self.ids)
        else:
            draw = c.random_bits(seed, "position", c.POSITION)
        return rows.withColumns({c.DRAW: draw, c.INVALID: invalid})

    def is_deterministic(self) -> bool:
        """Tell whether the input, and the columns that the design names, are alike in every run."""
        named = (column.alias(name) for name, column in self._named.items())
        return plans.is_deterministic(self.df.select(*named))

    def require_valid(self, rows: DataFrame) -> None:
        """Look for an invalid row, and refuse it."""
        if not rows.filter(c.INVALID).isEmpty():
            self.refuse_invalid(rows)

    def refuse_invalid(self, rows: DataFrame) -> None:
        """Raise what the core would for an invalid row."""
        invalid = rows.filter(c.INVALID)
        if self.design.measure.is_weight:
            for (weight,) in invalid.select(c.WEIGHT).take(1):
                priorities.check_weight(weight)
        for row in invalid.take(1) if self.design.measure.is_cost else ():
            cost = row[c.COST]
            if cost is None or not 0 <= cost < math.inf:
                raise ValueError(f"{self._name(row)}: {budgets.bad_cost(cost)}")
        raise ValueError(self.null_id)

    def _name(self, row: Row) -> str:
        """Name a row by its id or else its values, since a DataFrame's rows have no numbers."""
        ids = [row[name] for name in self.ids]
        if ids and None not in ids:
            return "the row with the id " + ", ".join(repr(n.decode(errors="replace")) for n in ids)
        values = [v for v, name in zip(row, row.__fields__, strict=True) if c.PREFIX not in name]
        text = ", ".join(map(repr, values))
        return f"the row ({text[:_SHOWN]}{'...' if len(text) > _SHOWN else ''})"

    def _add(self, prefix: str, option: str, columns: object) -> list[T.StructField]:
        """Find the columns that an option names, and number them after this prefix."""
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
    """Refuse anything but a DataFrame from which this design can be drawn."""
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


def _wants_weight(df: DataFrame, add: Sequence[str] | None) -> bool:
    """Check the option `add`, and tell whether it asks for the sample weight."""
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


def _find(df: DataFrame, option: str, given: Any) -> tuple[Column, T.StructField]:
    """Find an expression, a top-level column by its plain name, or else a nested field."""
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
    try:
        (field,) = df.select(require_column(option, column)).schema
    except (AnalysisException, ValueError) as error:
        raise ValueError(
            f"{option}: there is no column {given!r}; the columns are {names}"
        ) from error
    return column, T.StructField(given if isinstance(given, str) else field.name, field.dataType)


def require_column(option: str, given: Any) -> Column:
    """Refuse anything but a `Column`, of classic Spark or of Spark Connect."""
    if not hasattr(type(given), "eqNullSafe"):
        raise TypeError(f"{option} takes column names or Column expressions, not {given!r}")
    return cast("Column", given)


def _as_bytes(column: Column, field: T.StructField, is_unit: bool) -> Column:
    """Spell an id as the core does, in bytes, since Spark may hash text by its collation."""
    kind = field.dataType
    is_whole = isinstance(kind, T.DecimalType) and kind.scale == 0
    if is_whole or isinstance(kind, T.IntegralType | T.DateType):
        return column.cast("string").cast("binary")
    if isinstance(kind, T.StringType | T.BinaryType):
        return column.cast("binary")
    raise TypeError(bad_id_type(_describe(field), is_unit))


def _has_equality(kind: T.DataType) -> bool:
    """Tell whether Spark can group by values of this type."""
    if isinstance(kind, T.StructType):
        return all(_has_equality(field.dataType) for field in kind)
    if isinstance(kind, T.ArrayType):
        return _has_equality(kind.elementType)
    is_atom = isinstance(kind, T.AtomicType | T.NullType)
    return is_atom and type(kind).__name__ not in _ATOMS_WITHOUT_EQUALITY


def _describe(field: T.StructField) -> str:
    """Show a column's type and name, for an error."""
    return f"{field.dataType.simpleString()} (column {field.name!r})"
