"""An interval reaches some standard errors to each side of its estimate. Here is how far."""

import functools
import math
import numbers
from typing import NamedTuple


class Estimate(NamedTuple):
    """A total or a mean of the whole population, as a sample tells it.

    The interval runs from `low` to `high`, and need not have `value` at its middle. The last three
    are None where the sample cannot give an interval, and a warning says why.
    """

    value: float
    standard_error: float | None
    low: float | None
    high: float | None


def check_confidence(confidence: object) -> float:
    """Return a confidence level as a float, or raise if it is not between 0 and 1."""
    if not isinstance(confidence, numbers.Real) or isinstance(confidence, bool):
        raise TypeError(f"confidence must be a number, such as 0.95, not {confidence!r}")
    if not 0 < (level := float(confidence)) < 1:
        raise ValueError(f"confidence must be above 0 and below 1, such as 0.95, not {confidence}")
    return level


def reaches(t: float, skewness: float, counts_rows: bool) -> tuple[float, float]:
    """Tell how many standard errors an interval reaches below its estimate, and how many above.

    Student's interval reaches `t` to each side. But a sample that missed the largest values has
    both a low estimate and a small standard error, so the end on the side of the long tail must
    lie further out. That end is Hall's (1992). `skewness` is the estimate's own: for a plain
    sample, that of the values over the root of their number.

    An estimate that `counts_rows` adds up zeros and ones, so no large value can have been missed,
    and Hall's far end would be up to twice too far. It gets the end of a score interval instead,
    in which the variance grows with the count. With Hall's near end, that comes close to the exact
    interval of Clopper and Pearson, and also serves designs that have no exact one.

    >>> [round(reach, 2) for reach in reaches(1.96, 0.3, counts_rows=False)]
    [1.96, 2.65]
    """
    lean = abs(skewness)
    near, far = t, max(t, -_hall(-t, lean))
    if counts_rows:
        shift = t**2 * lean / 2
        near, far = max(_hall(t, lean), 0.0), shift + math.hypot(shift, t)
    return (near, far) if skewness > 0 else (far, near)


def _hall(quantile: float, skewness: float) -> float:
    """Turn a bell curve's quantile into that of an estimate's error over its standard error."""
    shifted = quantile - skewness / 6
    root = math.cbrt(1 + skewness * shifted)
    # This is Hall's 3 * (root - 1) / skewness, in a form that also holds for a skewness of 0.
    return 3 * shifted / (root**2 + root + 1)


@functools.lru_cache
def t_quantile(confidence: float, degrees: int) -> float:
    """Tell how many standard errors Student's interval reaches, with these degrees of freedom.

    The formulas are 26.7.3 to 26.7.5 of Abramowitz and Stegun.

    >>> round(t_quantile(0.95, 4), 3), round(t_quantile(0.95, 999), 3)
    (2.776, 1.962)
    """
    if degrees >= 100:
        from statistics import NormalDist

        z = -NormalDist().inv_cdf((1 - confidence) / 2)
        first = (z**3 + z) / 4
        second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
        third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
        return z + first / degrees + second / degrees**2 + third / degrees**3
    low, high = 0.0, math.pi / 2
    for _ in range(52):
        angle = (low + high) / 2
        low, high = (angle, high) if _within(angle, degrees) < confidence else (low, angle)
    return math.sqrt(degrees) * math.tan(high)


def _within(angle: float, degrees: int) -> float:
    """Give the chance that |t| is at most sqrt(degrees) * tan(angle)."""
    sine, cosine, odd = math.sin(angle), math.cos(angle), degrees % 2
    total, term = 0.0, cosine**odd
    for power in range(odd, degrees - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    return (angle + sine * total) * 2 / math.pi if odd else sine * total


def describe(what: str, estimate: Estimate, confidence: float = 0.95) -> str:
    """Put an estimate on one line, with decimals only as far as the margin's second digit.

    >>> describe("mean distance", Estimate(1043.2, 22.9, 998.3, 1088.1))
    'mean distance 1,043 (998 to 1,088, 95%)'
    """
    value, _, low, high = estimate
    if math.isnan(value):
        return f"{what} unknown"
    if low is None or high is None:
        return f"{what} {_number(value, value, 4)} (no interval)"
    if low == high:
        return f"{what} {value:,.15g} (exact)"
    shown = [_number(number, (high - low) / 2, 2) for number in (value, low, high)]
    return f"{what} {shown[0]} ({shown[1]} to {shown[2]}, {100 * confidence:.10g}%)"


def _number(value: float, scale: float, digits: int) -> str:
    """Spell `value` with the decimals that `scale` needs to show this many digits."""
    if not 0 < abs(scale) < math.inf:
        return f"{value:g}"
    decimals = digits - 1 - math.floor(math.log10(abs(scale)))
    if decimals > 12 or abs(value) >= 1e18:
        return f"{value:.6g}"
    return f"{value:z,.{max(decimals, 0)}f}"
