"""What `--estimate` prints, and what it adds to the summary."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from shardsample.design.intervals import Estimate, describe

# From "mean" or "total" and a column's name, to the estimate and the notes on it.
Estimating = Callable[[str, str], tuple[Estimate, list[str]]]


def answers(estimator: Estimating, columns: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """What the summary holds; and the notes, then the lines that give the answers."""
    document: dict[str, Any] = {}
    notes, lines = [], []
    for column in columns:
        for what in ("mean", "total"):
            estimate, more = estimator(what, column)
            document.setdefault(column, {})[what] = {
                key: n if n is not None and math.isfinite(n) else None
                for key, n in estimate._asdict().items()
            }
            notes += more
            lines.append(describe(f"{what} {column}", estimate))
    return document, notes + lines
