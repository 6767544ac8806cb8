"""The population's totals and means, and their standard errors, come from the sample alone.

A total is the weighted sum. A mean is the ratio of two totals, and its variance is that of the
total of its residuals (Särndal, Swensson and Wretman, 1992, chapter 5). What is drawn is a unit
where the design has them, and otherwise a row.

An interval starts from the standard error and the skewness (`intervals.reaches`). It is then
widened for a group whose sampled values do not vary, and for a column of 0 and 1 it is cut back to
what is possible.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shardsample.design.design import Design
from shardsample.design.intervals import Estimate, check_confidence, reaches, t_quantile
from shardsample.design.sample_weights import bias_notes, by_threshold

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# An interval says nothing of rows that had no chance, so it misleads if they are more than this.
MAX_LEFT_OUT = 0.02
# A variance should rest on this many values. That takes about 30 from a bell curve, or 10 of a
# rare kind, which are the textbooks' two rules.
MIN_VALUES = 10


class _Variance(NamedTuple):
    """The variance of an estimate, taken apart by the rows or units that were drawn."""

    terms: Floats  # What each adds to the variance.
    deviations: Floats  # How far each pulls the estimate up or down, which gives its skewness.
    groups: Ints  # The group of each.
    degrees: int  # The degrees of freedom of the whole.


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """An estimator knows how a sample was drawn, which is all that it needs besides the values.

    `total` and `mean` take a value for each sampled row, with NaN for null, and give the estimate
    and the notes to show with it. As in SQL, a null adds nothing to a total and is left out of a
    mean.
    """

    design: Design  # As the user gave it, with no `Percent` worked out.
    # For each sampled row:
    groups: Ints
    weights: Floats  # From `sample_weights`.
    units: Ints | None  # Any number that tells its unit from the others, such as its draw.
    # For each group, with those that got no row:
    seen: Ints  # What could be drawn: rows, or units where they were counted.
    expected: Floats  # Its size before any random rounding.
    rows: Ints  # All of its rows.
    excluded: Ints  # Those of them that have weight 0, or cost more than its whole budget.

    def total(self, values: Floats, confidence: float = 0.95) -> tuple[Estimate, list[str]]:
        """Estimate the sum of the values over all the rows that were seen."""
        values = np.where(np.isnan(values), 0.0, values)
        with np.errstate(all="ignore"):
            return self._estimate(float(self.weights @ values), values, values, None, confidence)

    def mean(self, values: Floats, confidence: float = 0.95) -> tuple[Estimate, list[str]]:
        """Estimate the mean of the values over all the rows that were seen and have one."""
        present = ~np.isnan(values)
        if not present.any():
            check_confidence(confidence)
            return Estimate(math.nan, None, None, None), ["no mean: the sample holds no value"]
        with np.errstate(all="ignore"):
            count = self.weights[present].sum()
            mean = float(self.weights[present] @ values[present] / count)
            residuals = np.where(present, values - mean, 0.0) / count
            return self._estimate(mean, values, residuals, float(count), confidence)

    def _estimate(
        self,
        value: float,
        values: Floats,
        residuals: Floats,
        count: float | None,
        confidence: float,
    ) -> tuple[Estimate, list[str]]:
        """Give `value` its standard error and its interval, or say why it has none.

        `value` is the weighted sum of `values`, divided by `count` if it is a mean. It varies as
        the weighted sum of `residuals` does.
        """
        confidence = check_confidence(confidence)
        left_out, notes = self._left_out()
        alone = Estimate(value, None, None, None)
        if left_out > MAX_LEFT_OUT * self.rows.sum():
            why = f"{self._share(left_out)} of the rows could not be drawn, and they may differ"
            return alone, [*notes, f"no interval: {why} from the rest"]
        if biased := bias_notes(self.design, self.seen, self.expected):
            return alone, [*notes, f"no interval: {biased[0]}"]
        if not math.isfinite(value):
            return alone, [*notes, "no interval: a value is infinite, or too large to add up"]
        if self._is_census(left_out):
            return Estimate(value, 0.0, value, value), notes
        # Scaled, so that no square overflows or vanishes.
        scale = float(np.nanmax(abs(values), initial=0)) / (count or 1) or 1.0
        terms, deviations, groups, degrees = self._variance(residuals / scale)
        variance = float(terms.sum())
        if not variance > (1e-14 * self.weights.sum()) ** 2:
            why = "the sampled values do not vary, so they cannot tell how far the others do"
            return alone, [*notes, f"no interval: {why if degrees else 'the sample is too small'}"]
        if variance**2 < MIN_VALUES * (terms @ terms):
            notes.append(
                "the sample is too small to trust this interval, which rests on a few of its "
                "values; draw a larger one"
            )
        error = math.sqrt(variance) * scale
        skewness = float(((deviations / math.sqrt(variance)) ** 3).sum())
        is_binary = np.array_equal(np.unique(values[~np.isnan(values)]), [0, 1])
        # With units or `weight`, one draw of a column of 0 and 1 can still be far the largest.
        counts_rows = is_binary and self.units is None and not self.design.measure.is_weight
        below, above = reaches(t_quantile(confidence, degrees), skewness, counts_rows)
        tail = (1 - confidence) / 2
        less, more = (self._overlooked(v, groups, tail) / (count or 1) for v in (-values, values))
        if less > below * error or more > above * error:
            notes.append(
                "the interval is wide because a large group's sampled values do not vary, though "
                "its other rows may; draw more of that group"
            )
        # Margins from separate groups add as standard errors do (Zou and Donner, 2008).
        low, high = value - math.hypot(below * error, less), value + math.hypot(above * error, more)
        if is_binary:
            low, high = self._binary_ends(value, low, high, values, count, tail)
        return Estimate(value, error, low, high), notes

    def _overlooked(self, values: Floats, drawn: Ints, tail: float) -> float:
        """Tell how much higher the total may be, for a group whose sampled values are all equal.

        Such a group adds nothing to the variance. Yet with the chance `tail`, its n draws all miss
        a share of its rows of 1 - tail^(1/n). Those rows are taken to be like the sampled values
        that are above the average. Only the group that can hide the most counts, since it is no
        easier to miss as much in several groups together. `drawn` has the group of each draw.
        """
        present = ~np.isnan(values)
        values, groups, weights = values[present], self.groups[present], self.weights[present]
        levels = np.zeros(groups.max() + 1)
        levels[groups] = values  # Any one value of each group.
        quiet = np.flatnonzero(_sums(groups, abs(values - levels[groups])) == 0)
        undrawn = _sums(groups, weights if self.design.replace else weights - 1)[quiet]
        hidden = undrawn * (1 - tail ** (1 / np.maximum(np.bincount(drawn)[quiet], 1)))
        # The average of equal values can be rounded to just above them all.
        higher = values[values >= min(values.mean(), values.max())].mean()
        return float((hidden * (higher - levels[quiet])).max(initial=0))

    def _binary_ends(
        self,
        value: float,
        low: float,
        high: float,
        values: Floats,
        count: float | None,
        tail: float,
    ) -> tuple[float, float]:
        """Correct an interval by what is known of a column that holds only 0 and 1."""
        # Where the ones that were drawn weigh little, the standard error says little of the rest.
        # So allow for the rows that a sample of these weights misses with the chance `tail`.
        missed = -math.log(tail) * self.weights * (self.weights - 1) / self.weights.sum()
        low = min(low, value - float(missed @ (values == 1)) / (count or 1))
        high = max(high, value + float(missed @ (values == 0)) / (count or 1))
        # The rows that were not drawn may be all zeros or all ones. With replacement, the sample
        # may hold one row of each many times.
        zeros, ones = (1 if self.design.replace else int((values == n).sum()) for n in (0, 1))
        rows = int(self.rows.sum())
        least, most = (n / (1 if count is None else rows) for n in (ones, rows - zeros))
        # Weights that add up only on average can put the estimate itself beyond the possible.
        return max(low, min(least, value)), min(high, max(most, value))

    def _left_out(self) -> tuple[int, list[str]]:
        """Count the rows that had no chance, and give a note for each cause."""
        design, count, notes = self.design, int(self.excluded.sum()), []
        if count:
            cause = "that cost more than their budget" if design.measure.is_cost else "of weight 0"
            notes.append(f"the estimate leaves out the rows {cause} ({self._share(count)})")
        # A budget or a stable sample comes out empty by chance, which the weights allow for.
        if not design.measure.is_cost and not design.stable:
            missed = (self.rows - self.excluded)[self.expected == 0]
            if (rows := int(missed.sum())) and design.grouped:
                notes.append(
                    f"the estimate leaves out the groups that got no row ({(missed > 0).sum():,}, "
                    f"with {self._share(rows)} of the rows)"
                )
            count += rows
        return count, notes

    def _share(self, rows: int) -> str:
        """Spell these rows as a share of all."""
        share = rows / self.rows.sum()
        return f"{share:.1%}" if share >= 0.001 else "under 0.1%"

    def _is_census(self, left_out: int) -> bool:
        """Tell whether the sample holds, once each, all the rows that could be drawn."""
        if len(self.groups) != self.rows.sum() - left_out:
            return False
        return not len(self.groups) or (not self.design.replace and not (self.weights - 1).any())

    def _variance(self, values: Floats) -> _Variance:
        """Estimate the variance of the weighted sum of `values`."""
        groups, weights = self.groups, self.weights
        if self.units is not None:
            _, first, unit = np.unique(self.units, return_index=True, return_inverse=True)
            groups, weights, values = groups[first], weights[first], _sums(unit, values)
        if len(values) < 2:
            return _Variance(np.zeros(0), np.zeros(0), groups[:0], 0)
        if self.design.stable or by_threshold(self.design):
            # No two weighted values are correlated, so each adds its own variance.
            terms = weights * (weights - 1) * values**2
            return _Variance(
                terms,
                deviations=np.copysign(terms**0.5, values),
                groups=groups,
                degrees=min(_degrees(terms, 1), len(terms) - 1),
            )
        return self._stratified(groups, weights, values)

    def _stratified(self, groups: Ints, weights: Floats, values: Floats) -> _Variance:
        """Estimate it where each group's size is set beforehand. A unit comes as one value."""
        sizes = np.bincount(groups)
        size, seen, expected = sizes[groups], self.seen[groups], self.expected[groups]
        values = values - weights @ values / weights.sum()
        means = _sums(groups, values)[groups] / size
        undrawn = 1 if self.design.replace else 1 - size / seen
        within = undrawn * size / np.maximum(size - 1, 1) * (values - means) ** 2
        # Random rounding gives a group a little more or less than its share.
        rounding = ((size - expected) * means) ** 2 / size
        # One value cannot show how its group varies. Its distance from the mean of all the others
        # can only overstate that. A group of one row varies only in whether it is drawn.
        apart = values / (1 - weights / weights.sum())
        alone = np.where(seen == 1, abs(1 - expected), 1) * apart**2
        terms = weights**2 * np.where(size > 1, within + rounding, alone)
        # Rounding goes either way, so it adds no skewness.
        pulls = np.where(
            size > 1, np.copysign(within**0.5, values - means), np.copysign(alone**0.5, apart)
        )
        return _Variance(
            terms,
            deviations=weights * pulls,
            groups=groups,
            degrees=_degrees(_sums(groups, terms), np.maximum(sizes - 1, 1)),
        )


def _sums(labels: Ints, values: Floats) -> Floats:
    """Add up the values that have each label, from 0 to the largest."""
    return np.bincount(labels, values).astype(np.float64, copy=False)


def _degrees(variances: Floats, degrees: Ints | int) -> int:
    """Give the degrees of freedom of a sum of variances (Satterthwaite, 1946), rounded down."""
    if not 0 < (total := variances.sum()) < math.inf:
        return 1
    return max(1, int(1e-6 + 1 / ((variances / total) ** 2 / degrees).sum()))
