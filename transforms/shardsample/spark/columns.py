"""From the user's columns to ours and back, and `core.priorities` as Spark expressions.

The user's columns travel as c0, c1, ..., so no name of theirs is ever parsed or can clash with:

    k0, k1...   the keys
    group       a struct of the keys, because structs are equal where their nulls are; or 0
    weight      a double; 1 if there are no weights
    position    unique to the row: its partition in the high bits, its index there in the low 33
    draw        64 signed bits: the hash of the row id, or else of the position
    flawed      whether the weight or the row id must be refused
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.core import priorities
from shardsample.core.draws import derive_seed
from shardsample.core.options import Options

Names = str | Sequence[str]

_WEIGHT_TYPES = (T.NumericType, T.BooleanType)
_ID_TYPES = (T.StringType, T.BinaryType, T.IntegralType, T.DateType)
# By name, because Spark 3.5 has none of these classes.
_ATOMS_WITHOUT_EQUALITY = ("VariantType", "GeometryType", "GeographyType")


class Columns:
    """The columns that the options name, found and checked before any data is read."""

    def __init__(self, df: DataFrame, options: Options, by: Names | None) -> None:
        self._df, self._seed = df, options.seed
        self._fields = df.schema.fields
        self._carried = [f"c{index}" for index in range(len(self._fields))]
        self._keys = self._find_all("by", by)
        self._ids = self._find_all("row_id", options.row_id)
        self._weight = None if options.weight is None else self._find("weight", options.weight)
        self._check_types()

    @property
    def keys(self) -> list[T.StructField]:
        return [self._fields[index] for index in self._keys]

    def rows(self) -> DataFrame:
        """The input, with the columns that this module's docstring lists."""
        value = F.lit(1.0) if self._weight is None else F.col(f"c{self._weight}").cast("double")
        # Spark moves no filter below the position, so a weight made beside it is converted once.
        first = {"position": F.monotonically_increasing_id(), "weight": value}
        keys = {f"k{n}": F.col(f"c{index}") for n, index in enumerate(self._keys)}
        rows = self._df.toDF(*self._carried).withColumns(first | keys)
        weight = F.col("weight")
        # NaN is above infinity in Spark's order.
        flaws = [~F.coalesce((weight >= 0) & (weight < math.inf), F.lit(False))]
        flaws += [F.col(f"c{index}").isNull() for index in self._ids]
        if self._ids:
            draw = F.xxhash64(_seed_literal(self._seed or 0), *map(self._id_bytes, self._ids))
        else:
            draw = random_bits(self._seed, "position", F.col("position"))
        return rows.withColumns(
            {"group": pack([*keys]), "draw": draw, "flawed": reduce(or_, flaws)}
        )

    def carried(self, rows: DataFrame) -> DataFrame:
        """Only the user's columns."""
        return rows.select(*self._carried)

    def restore_names(self, carried: DataFrame) -> DataFrame:
        return carried.toDF(*(field.name for field in self._fields))

    def _id_bytes(self, index: int) -> Column:
        # As bytes, because Spark hashes a collated string by its collation key.
        column = F.col(f"c{index}")
        if isinstance(self._fields[index].dataType, T.IntegralType | T.DateType):
            column = column.cast("string")
        return column.cast("binary")

    def _find_all(self, option: str, names: Any) -> list[int]:
        if names is None:
            return []
        if not isinstance(names, list | tuple):
            return [self._find(option, names)]
        if not names:
            raise ValueError(f"{option} must name at least one column")
        return [self._find(option, name) for name in names]

    def _find(self, option: str, name: object) -> int:
        if not isinstance(name, str):
            raise TypeError(
                f"{option} takes column names, not {name!r}; "
                "to use an expression, add it with withColumn first"
            )
        names = [field.name for field in self._fields]
        found = [index for index, other in enumerate(names) if other == name]
        if not found and not self._is_case_sensitive():
            found = [index for index, other in enumerate(names) if other.lower() == name.lower()]
        if not found:
            raise ValueError(f"{option}: there is no column {name!r}; the columns are {names}")
        if len(found) > 1:
            raise ValueError(f"{option}: {len(found)} columns are named {name!r}; rename one")
        return found[0]

    def _is_case_sensitive(self) -> bool:
        setting = self._df.sparkSession.conf.get("spark.sql.caseSensitive", "false")
        return str(setting).lower() == "true"

    def _check_types(self) -> None:
        for field in self.keys:
            if not _has_equality(field.dataType):
                raise TypeError(f"cannot group by {_describe(field)}; convert it to text first")
        for field in (self._fields[index] for index in self._ids):
            if not isinstance(field.dataType, _ID_TYPES):
                raise TypeError(priorities.bad_id_type(_describe(field)))
        if self._weight is not None:
            field = self._fields[self._weight]
            if not isinstance(field.dataType, _WEIGHT_TYPES):
                raise ValueError(f"bad weight {_describe(field)}: {priorities.WEIGHT_RULE}")


def key_names(rows: DataFrame) -> list[str]:
    """For the steps that see every row, where building a struct would double the cost."""
    return [name for name in rows.columns if name.startswith("k")]


def pack(keys: list[str]) -> Column:
    return (F.struct(*keys) if keys else F.lit(0)).alias("group")


def refuse_flaw(rows: DataFrame) -> None:
    """Raise what the core would, if a row is flawed."""
    for (weight,) in rows.filter("flawed").select("weight").take(1):
        priorities.check_weight(weight)
        raise ValueError(priorities.NULL_ID)


def random_bits(seed: int | None, purpose: str, *counters: Column) -> Column:
    """64 bits for each value of the counters.

    Not `rand(seed)`, whose stream in partition 1 is that of `rand(seed + 1)` in partition 0.
    """
    return F.xxhash64(_seed_literal(derive_seed(purpose, seed)), *counters)


def place() -> Column:
    """A row's number in its partition of the input."""
    return F.col("position").bitwiseAND(2**33 - 1)


def uniform(draw: Column) -> Column:
    return (F.shiftright(draw, 12) + (2**51 + 0.5)) * 2.0**-52


def priority(u: Column, weight: Column) -> Column:
    return F.log(-F.log1p(-u)) - F.log(weight)


def _seed_literal(seed: int) -> Column:
    """Hashes as a long would. But Spark writes a long into the code that it generates.

    With bytes, calls that differ only in their seed share one class, which the JVM compiles once.
    """
    return F.lit(bytearray(seed.to_bytes(8, "little", signed=True)))


def _has_equality(kind: T.DataType) -> bool:
    if isinstance(kind, T.StructType):
        return all(_has_equality(field.dataType) for field in kind)
    if isinstance(kind, T.ArrayType):
        return _has_equality(kind.elementType)
    is_atom = isinstance(kind, T.AtomicType | T.NullType)
    return is_atom and type(kind).__name__ not in _ATOMS_WITHOUT_EQUALITY


def _describe(field: T.StructField) -> str:
    return f"{field.dataType.simpleString()} (column {field.name!r})"
