"""A sample weight says how many rows each sampled row stands for.

The sum of `sample_weight * y` over a sample is an unbiased estimate of the total of y, over the
rows that could be drawn. `shardsample.spark` states these formulas again as Spark expressions.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

    from shardsample.design.design import Design

TOLERATED_BIAS = 0.01


def by_threshold(design: Design) -> bool:
    """Tell whether a row's chance comes from the best priority not drawn, and not from a count."""
    if design.draws.by_unit:
        return design.size.number is not None and not design.grouped
    return design.measure.is_weight or design.measure.is_cost


def sample_weights(
    design: Design,
    groups: ArrayLike,
    seen: ArrayLike,
    expected: ArrayLike,
    next_priority: ArrayLike | None,
    weights: ArrayLike | None,
) -> NDArray[np.float64]:
    """Give the weight of each sampled row, where `groups` has the number of its group.

    `design` is as the user gave it, with no `Percent` worked out. For each group, `seen` is
    what could be drawn (rows, or units), `expected` is its size before any random rounding, and
    `next_priority` is the smallest priority that was not drawn, or infinity if all were. That is
    read only `by_threshold`. `weights` has each row's `weight`, if the design has one.

    >>> from shardsample.design.design import Design
    >>> sample_weights(Design.of(2, grouped=True), [0, 0, 1], [10, 1], [2, 1], None, None).tolist()
    [5.0, 5.0, 1.0]
    """
    import numpy as np

    group = np.asarray(groups, np.intp)
    if not len(group):
        return np.zeros(0)
    if design.stable:
        [(share, _)] = design.size.ends()
        return np.full(len(group), float(1 / share))
    size = np.asarray(expected, np.float64)[group]
    if not by_threshold(design):
        return np.asarray(seen, np.float64)[group] / size
    # With the other rows held still, a row is drawn if its exponential key is under the next
    # one's, t. That has the chance 1 - exp(-weight * t) (Cohen and Kaplan, 2008; Ting, 2022).
    # The product is taken in logarithms, since t alone can be too large or small for a float.
    exponent = np.asarray(next_priority, np.float64)[group]
    if weights is not None:
        exponent = exponent + np.log(np.asarray(weights, np.float64))
    with np.errstate(over="ignore"):
        chance: NDArray[np.float64] = -np.expm1(-np.exp(exponent))
    if design.measure.is_weight:
        # A group whose expected size is under 1 gets a row only that often.
        chance *= np.minimum(size, 1)
    return 1 / chance


def bias_notes(design: Design, seen: ArrayLike, expected: ArrayLike) -> list[str]:
    """Warn of the one design whose weights can be biased. The arguments are as above.

    Of groups with equal remainders, those with the smallest priorities get one more row. That
    favours no row, but it ties a group's size to its next priority, from which `weight` takes its
    weights. In simulations, those of groups with k or k+1 rows are low by up to 0.55 / (k+1)^2.
    """
    is_shared = design.grouped and design.size.is_shared
    if not design.measure.is_weight or design.rounding != "largest" or not is_shared:
        return []
    import numpy as np

    counts, sizes = np.asarray(seen, np.int64), np.asarray(expected, np.int64)
    everyone, exact = int(counts.sum()) or 1, counts.astype(object) * int(sizes.sum())
    floors, remainders = (exact // everyone).astype(int), (exact % everyone).astype(int)
    extra = sizes - floors
    _, first, tie = np.unique(remainders, return_index=True, return_inverse=True)
    by_lot = np.isin(tie, tie[extra != extra[first][tie]]) & (floors > 0)
    bias = 0.55 * (counts[by_lot] / (floors[by_lot] + 1.0) ** 2).sum() / everyone
    if bias <= TOLERATED_BIAS:
        return []
    return [
        f"the sample weights may be up to {bias:.0%} too low, since lots settled the sizes of many "
        'small groups; give rounding="random" (--rounding random)'
    ]
