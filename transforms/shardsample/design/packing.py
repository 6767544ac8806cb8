"""A split that counts rows packs whole units into its parts here, for every engine.

1. The shares have a least common denominator, and there are that many equal bins.
2. The units are taken in turn, the one with the largest share of any group first. Each goes into
   the bin that so far has the least of its groups: the one with the smallest sum, over the groups,
   of the bin's share of the group times the unit's. All the rows together count as one more group.
3. The bins are dealt to the parts at random.

Whatever bin a unit is in, that bin is as likely as any other to go to a part. So the unit's chance
of a part is exactly that part's share, however large the unit is.

The sums are of whole numbers, so they depend neither on the machine nor on the order of the groups.
Seeded splits depend on every step, so none may ever change.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shardsample.core.draws import Generator, derive
from shardsample.design.design import Design
from shardsample.design.parts import Parts

Ints = NDArray[np.int64]

MOST_COUNTS = 5_000_000  # One process holds them all, and takes some microseconds for each unit.
MOST_GROUPS = 10_000
# There is a warning if a part misses its share by more than so much of it, in all or in a group.
_TOLERATED, _TOLERATED_IN_GROUP = 0.1, 0.25


class UnitCounts(NamedTuple):
    """An engine counts the rows that each unit has in each group. The entries are in any order."""

    draws: Ints  # The unit's hash.
    groups: Ints  # The groups are numbered from 0, in any way.
    rows: Ints


class Packing(NamedTuple):
    """This gives each unit its part. `draws` ascend, and `parts` runs beside them."""

    draws: Ints
    parts: Ints
    notes: list[str]


def check_limits(counts: int, groups: int) -> None:
    """Refuse more entries of `UnitCounts`, or more groups, than one process should pack."""
    if counts > MOST_COUNTS or groups > MOST_GROUPS:
        raise ValueError(
            f'count="rows" (--count rows) takes at most {MOST_GROUPS:,} groups and {MOST_COUNTS:,} '
            "units, where a unit counts once for each group that it is in; group by fewer values, "
            "or count units, of which so many make parts that are nearly even anyway"
        )


def pack(design: Design, counts: UnitCounts) -> Packing:
    """Give each unit its part.

    >>> from shardsample import Folds
    >>> design = Design.of(Parts(Folds(2)), seed=7, unit="user", count="rows")
    >>> rows = np.array([1, 6, 2, 3])
    >>> packing = pack(design, UnitCounts(np.arange(4), np.zeros(4, np.int64), rows))
    >>> np.bincount(packing.parts, rows).tolist()
    [6.0, 6.0]
    """
    assert design.parts is not None
    whole = int(counts.groups.max(initial=-1)) + 1
    check_limits(len(counts.rows), whole)
    draws, units = np.unique(counts.draws, return_inverse=True)
    totals = np.bincount(units, counts.rows, len(draws)).astype(np.int64)
    deal = np.array(Generator(derive("bins", design.seed)).shuffled(design.parts.bins()), np.int64)
    # The whole input is one more group, in which every unit has an entry.
    units = np.append(units, np.arange(len(draws)))
    groups = np.append(counts.groups, np.full(len(draws), whole))
    rows = np.append(counts.rows, totals)
    parts = deal[_fill(len(deal), units, groups, rows)]
    return Packing(draws, parts, _notes(design.parts, parts[units], groups, rows) if whole else [])


def _fill(count: int, units: Ints, groups: Ints, rows: Ints) -> Ints:
    """Give each unit one of `count` bins. Units are numbered in the order of their draws."""
    populations = np.bincount(groups, rows)
    # A share is a whole number of steps, which are as fine as the sums allow in 64 bits.
    steps = 2.0 ** ((62 - len(populations).bit_length()) // 2)
    shares = np.ceil(rows / populations[groups] * steps).astype(np.int64)
    by_unit = np.argsort(units)
    groups, shares, edges = (
        groups[by_unit],
        shares[by_unit],
        np.append(0, np.bincount(units).cumsum()),
    )
    order = np.argsort(-np.maximum.reduceat(shares, edges[:-1]), kind="stable")

    filled, bins = np.zeros((len(populations), count), np.int64), np.zeros(len(order), np.int64)
    for unit, start, end in zip(order, edges[order], edges[order + 1], strict=True):
        own, share = groups[start:end], shares[start:end]
        bins[unit] = best = share.dot(filled.take(own, axis=0)).argmin()
        filled[:, best][own] += share
    return bins


def _notes(parts: Parts, packed: Ints, groups: Ints, rows: Ints) -> list[str]:
    """Warn if a part is far from its share of all the rows, or else of those of a group.

    `packed` has the part of each entry. A group whose units are too few to fill a part is left out.
    """
    asked = np.bincount(parts.bins(), minlength=len(parts.names)) / len(parts.bins())
    units = np.bincount(groups)
    got = np.zeros((len(units), len(asked)))
    np.add.at(got, (groups, packed), rows / np.bincount(groups, rows)[groups])
    is_far = (abs(got - asked) > _TOLERATED_IN_GROUP * asked) & (np.outer(units, asked) >= 1)
    is_far[-1] = abs(got[-1] - asked) > _TOLERATED * asked
    if not is_far.any():
        return []
    group = np.flatnonzero(is_far.any(axis=1))[-1]
    part = is_far[group].argmax()
    whose = f" of a group of {units[group]:,} units" if group < len(units) - 1 else ""
    return [
        f"the part {parts.names[part]!r} has {got[group, part]:.1%} of the rows{whose}, not "
        f"{asked[part]:.1%}, since the units are too few or too unequal; rounder percentages or "
        "fewer folds come nearer"
    ]
