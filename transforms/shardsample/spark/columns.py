"""The working columns travel beside the user's. They are named here, and the random ones made.

`seeded_hash`, `uniform` and `priority` restate `core.priorities` as Spark expressions. The other
modules import this one as `c`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.core.draws import derive_seed

PREFIX = "_shardsample_"
SAMPLE_WEIGHT = "sample_weight"  # The one column that is added for the user to keep.

# Of a row:
KEY = PREFIX + "key"  # numbered, one for each column of `by`
ID = PREFIX + "id"  # numbered, one for each column of `row_id` or `unit`
WEIGHT = PREFIX + "weight"  # 1 if there are no weights
COST = PREFIX + "cost"  # only under a budget
POSITION = PREFIX + "position"  # its partition in the high bits, its index there in the low 33
DRAW = PREFIX + "draw"  # 64 signed bits: the hash of its id, or else of its position
INVALID = PREFIX + "invalid"  # whether its weight, its cost or its id must be refused
PRIORITY = PREFIX + "priority"  # from its draw and its weight; the smallest win
RANK = PREFIX + "rank"  # in its group, from 1
TIMES = PREFIX + "times"  # how many rows it stands for, as a unit or as a repeated draw
PART = PREFIX + "part"  # the number of its part in a split
ROW = PREFIX + "row"  # all the user's columns, as one
FILE = PREFIX + "file"  # the path that it was read from
INDEX = PREFIX + "index"  # tells it from the other rows of that file

# Of a group:
SEEN = PREFIX + "seen"  # all its rows
POPULATION = PREFIX + "population"  # those with a weight above 0
LEVELS = PREFIX + "levels"  # for each power of two, how many rows weigh at least that much
LISTED = PREFIX + "listed"  # its size in the user's mapping
ENTRY = PREFIX + "entry"  # its place there
TWICE = PREFIX + "twice"  # whether the mapping lists it twice
SIZE = PREFIX + "size"  # how many rows it gets
EXPECTED = PREFIX + "expected"  # its size before any random rounding
COUNTED = PREFIX + "counted"  # the rows by which it shares in a total
REMAINDER = PREFIX + "remainder"  # of its share of a total
LOT = PREFIX + "lot"  # its smallest priority, which settles equal remainders
THRESHOLD = PREFIX + "threshold"  # the highest priority that a candidate may have
HALF = PREFIX + "half"  # exp(threshold / 2)
NEXT = PREFIX + "next"  # the best priority that was not drawn
END = PREFIX + "end"  # numbered: the rank of the last row of each part
TIED = PREFIX + "tied"  # whether an id was seen twice near the end of a part

# Of a slice, which is the rows of one group in a narrow range of priority:
SLICE = PREFIX + "slice"  # its number
COUNT = PREFIX + "count"  # its rows
START = PREFIX + "start"  # the rows in the group's earlier slices
CHECKSUM = PREFIX + "checksum"  # of its rows' keys and draws

# The position settles repeated ids, so that a retried task ranks them as before.
ORDER = (PRIORITY, DRAW, POSITION)
# A broadcast passes through the driver, so no more groups than this are sent that way.
MAX_BROADCAST = 100_000


def random_bits(seed: int | None, purpose: str, *counters: Column | str) -> Column:
    """Give 64 random bits for each value of the counters.

    `rand(seed)` would not do: its stream in partition 1 is that of `rand(seed + 1)` in partition 0.
    """
    return seeded_hash(derive_seed(purpose, seed), *counters)


def seeded_hash(seed: int, *values: Column | str) -> Column:
    """Hash the values under a seed, as the core hashes a row id."""
    # These bytes hash as a long would. But Spark writes a long into the code that it generates,
    # and would compile that again for every seed.
    return F.xxhash64(F.lit(bytearray(seed.to_bytes(8, "little", signed=True))), *values)


def uniform(draw: Column | str = DRAW) -> Column:
    """Give the row's draw as a number between 0 and 1."""
    return (F.shiftright(draw, 12) + (2**51 + 0.5)) * 2.0**-52


def priority(u: Column, weight: Column) -> Column:
    """Give the priority of a row with this uniform draw and this weight. The smallest win."""
    return F.log(-F.log1p(-u)) - F.log(weight)


def is_amount(amount: Column) -> Column:
    """Tell whether a weight or a cost is a finite number, 0 or more."""
    # NaN is above infinity in Spark's order.
    return F.coalesce((amount >= 0) & (amount < math.inf), F.lit(False))


def place() -> Column:
    """Give the row's index in its partition of the input."""
    return F.col(POSITION).bitwiseAND(2**33 - 1)


def greatest(*names: str) -> list[Column]:
    """Aggregate each of these columns to its greatest value, under the same name."""
    return [F.max(name).alias(name) for name in names]


def join(
    rows: DataFrame, table: DataFrame, on: Sequence[str], small: bool, how: str = "inner"
) -> DataFrame:
    """Join so that nulls are equal, as they are in a group. A `small` table is broadcast."""
    others = {name: f"{name}_other" for name in on}
    table = table.withColumnsRenamed(others).hint("broadcast" if small else "shuffle_hash")
    same = [F.col(name).eqNullSafe(F.col(other)) for name, other in others.items()]
    return rows.join(table, reduce(and_, same), how).drop(*others.values())


def strip(rows: DataFrame) -> DataFrame:
    """Drop the working columns, which leaves the user's."""
    return rows.drop(*(name for name in rows.columns if name.startswith(PREFIX)))
