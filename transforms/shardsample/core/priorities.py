"""How a record gets its priority. The k smallest priorities are the sample.

Each record has a *draw*, 64 signed bits that are random or are the hash of its row id:

    u        = ((draw >> 12) + 2^51 + 0.5) / 2^52        uniform in (0, 1)
    priority = log(-log1p(-u)) - log(weight)             ties go to the smaller draw

That is the logarithm of an exponential clock with the weight as its rate (Efraimidis and Spirakis,
2006), so no scale of weights overflows. Saved samples depend on the hash and on this formula, so
neither may ever change. `shardsample.spark` states both again as Spark expressions.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from shardsample.core.checks import bad_id_type
from shardsample.core.draws import Generator, derive

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from shardsample.core.xxh64 import Texts

    Draws = NDArray[np.int64]
    Floats = NDArray[np.float64]

REPEATED_ID = (
    "the sample holds a row id more than once; rows with equal ids are chosen together, "
    "so the sample is uniform only if ids are unique"
)
NULL_ID = "a row id cannot be null"
WEIGHT_RULE = "a weight must be a finite number, 0 or more"
WEIGHT_WITH_REPLACE = "replace cannot be combined with weight: draws with replacement are uniform"


class BadWeightError(ValueError):
    """A weight cannot be used. `position` is its place among the weights that were checked."""

    def __init__(self, value: object, position: int = 0) -> None:
        super().__init__(value, position)
        self.value, self.position = value, position

    def __str__(self) -> str:
        return f"bad weight {self.value!r}: {WEIGHT_RULE}"


def check_weight(weight: Any, position: int = 0) -> float:
    """Return a weight or a cost as a float, or raise if it is not a finite number, 0 or more."""
    try:
        value = math.nan if isinstance(weight, str | bytes | bytearray) else float(weight)
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    # The last test catches a decimal or fraction too small for a float.
    if not 0 <= value < math.inf or (value == 0 and weight != 0):
        raise BadWeightError(weight, position)
    return value


def check_weights(weights: Any) -> Floats:
    """Do what `check_weight` does for many values at once."""
    import numpy as np

    if hasattr(weights, "filled"):  # A masked weight is a missing one.
        weights = weights.astype(float).filled(np.nan)
    try:
        array = np.asarray(weights)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "fiub" or array.ndim != 1:
        return np.array([check_weight(w, position) for position, w in enumerate(weights)])
    floats = array.astype(np.float64, copy=False)
    if len(floats) and not (floats.min() >= 0 and floats.max() < np.inf):
        position = int(np.argmin((floats >= 0) & (floats < np.inf)))
        raise BadWeightError(array[position].item(), position)
    return floats


def id_parts(row_id: object, is_unit: bool = False) -> list[bytes]:
    """Give the texts that are hashed for an id: an integer's decimals, or a tuple's parts."""
    if isinstance(row_id, str):
        return [row_id.encode()]
    if isinstance(row_id, int | numbers.Integral) and not isinstance(row_id, bool):
        return [b"%d" % int(row_id)]
    if isinstance(row_id, tuple) and row_id:
        return [text for part in row_id for text in id_parts(part, is_unit)]
    if isinstance(row_id, bytes | bytearray):
        return [bytes(row_id)]
    if row_id is None:
        raise ValueError(NULL_ID)
    import datetime
    import decimal

    if isinstance(row_id, decimal.Decimal) and row_id.is_finite() and row_id == int(row_id):
        return id_parts(int(row_id))
    if type(row_id) is datetime.date:
        return [row_id.isoformat().encode()]
    raise TypeError(bad_id_type(f"{type(row_id).__name__} ({row_id!r})", is_unit))


@lru_cache(maxsize=64)
def _hasher(seed: int) -> tuple[Callable[[bytes, int], int], int]:
    """Give the hash function, and the state from which this seed starts it."""
    from xxhash import xxh64_intdigest

    return xxh64_intdigest, xxh64_intdigest(seed.to_bytes(8, "little", signed=True), 42)


def id_draw(seed: int, row_id: object, is_unit: bool = False) -> int:
    """Hash an id as Spark's `xxhash64(CAST(seed AS BIGINT), CAST(part AS STRING), ...)` does."""
    xxh64, bits = _hasher(seed)
    for text in id_parts(row_id, is_unit):
        bits = xxh64(text, bits)
    return bits - (bits >> 63 << 64)


def id_draws(seed: int, columns: Sequence[Texts]) -> Draws:
    """Do what `id_draw` does for whole columns of texts, with no Python code run per record."""
    import numpy as np

    from shardsample.core import xxh64

    bits = np.full(len(columns[0].starts), _hasher(seed)[1], np.uint64)
    for column in columns:
        bits = xxh64.digests(column, bits)
    return bits.view(np.int64)


class DrawStream:
    """A stream gives draws in bulk. The i-th depends on `state` and i alone, however they come."""

    def __init__(self, state: int, start: int = 0) -> None:
        from numpy.random import PCG64

        # Unlike the methods of NumPy's Generator, PCG64's raw bits are the same in every release.
        self._bits = PCG64(state).advance(start)
        self.taken = start

    def take(self, count: int) -> Draws:
        """Give the next `count` draws."""
        self.taken += count
        return self._bits.random_raw(count).view("i8")


def order_generator(best_draws: Sequence[int]) -> Generator:
    """Make the generator that orders a seeded sample. It depends on the sample alone."""
    return Generator(derive("sample", *best_draws[:4]))


def _uniform(draws: Any) -> Any:
    """Map one draw, or an array of them, to numbers between 0 and 1."""
    return ((draws >> 12) + (2**51 + 0.5)) * 2.0**-52


def priority(draw: int, weight: float) -> float:
    """Give the priority of one record, whose weight is above 0."""
    return math.log(-math.log1p(-_uniform(draw))) - math.log(weight)


def priorities(draws: Draws, weights: Floats) -> Floats:
    """Give the priorities of many records. Weight 0 gives infinity."""
    import numpy as np

    with np.errstate(divide="ignore"):
        result: Floats = np.log(-np.log1p(-_uniform(draws))) - np.log(weights)
    return result


def enough(k: Any) -> Any:
    """Give a number of rows to expect, so that fewer than k come with a chance below 2^-64.

    The bound is Chernoff's. k is a number or a Spark column.
    """
    return k + 45 + (k * 90 + 2025) ** 0.5


def draw_threshold(k: int, n: int) -> float:
    """Give a draw that k of n random ones are all but sure to be under."""
    return float(enough(k) / n * 2.0**64 - 2.0**63) if n else math.inf


def candidates(draws: Draws, weights: Floats, threshold: float) -> NDArray[np.intp]:
    """Find where priority <= threshold, and a few positions more, without any logarithm."""
    import numpy as np

    if abs(threshold) > 650:  # The factor below would leave the range of normal floats.
        return np.flatnonzero(weights)
    # u <= -log1p(-u), so priority <= threshold needs u <= weight * exp(threshold). That is put in
    # terms of draws, with margins for rounding. The caller's exact test removes weight 0.
    with np.errstate(over="ignore", under="ignore"):
        limits = weights * (math.exp(threshold) * 1.001 * 2.0**64)
    limits -= 2.0**63 - 2**14
    found: NDArray[np.intp] = (draws <= limits).nonzero()[0]
    return found
