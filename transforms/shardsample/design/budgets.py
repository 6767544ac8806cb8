"""A budget counts a column's total in place of rows.

The sample is the longest run of rows, in the order of their priorities, whose costs fit. They are
added up as floats, in that order. A row that does not fit ends the run, since skipping it would
favour cheap rows. A budget of 0 takes no rows, as k = 0 does, not even those that cost nothing.
"""

from collections.abc import Sequence

from shardsample.design.shares import percentage

COST_RULE = "a cost must be a finite number, 0 or more"
UNSPENT = 0.1  # More of a budget than this is worth a warning.
MOST_NAMED = 5  # No more groups than this get a warning each, since there may be millions.


def bad_cost(value: object) -> str:
    """Word the refusal of a cost that cannot be used."""
    return f"{'a missing cost' if value is None else f'bad cost {value!r}'}: {COST_RULE}"


def unspent_note(spent: float, budget: int, key: Sequence[object], ran_out: bool) -> str:
    """Word the warning for a run that left more than `UNSPENT` of its budget.

    `key` has the group's value in each column, and is empty if there are no groups. `ran_out` says
    that the run took every row. Otherwise a row that did not fit ended it.
    """
    whose = f" of the group {key[0] if len(key) == 1 else tuple(key)!r}" if key else ""
    why = (
        f"the rows ran out; they cost {spent:,.15g} in all, of the {budget:,.15g} asked for"
        if ran_out
        else "the next row did not fit; skipping such rows would favour cheap ones, "
        "so give a larger budget"
    )
    return f"{percentage(1 - spent / budget)} of the budget{whose} is unspent, since {why}"


def too_dear_note(rows: int) -> str:
    """Word the warning for rows that no run can take."""
    some = "1 row costs more than its" if rows == 1 else f"{rows:,} rows cost more than their"
    return f"{some} whole budget, and so can never be drawn"
