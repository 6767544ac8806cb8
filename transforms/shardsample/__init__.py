"""Exactly k records, with every subset equally likely, from data too large to hold.

The names in `__all__` here, in `shardsample.beam` and in `shardsample.spark` are the public API.
Every other module is private. To see how a sample is drawn, start with `core.reservoir`.

This module imports only `core`, `design` and the calls in `from_files`, which load the rest when
they are first used. So it needs no engine, and not even NumPy.
"""

import sys

# pip checks this, but nothing does for a zip that spark-submit ships.
if sys.version_info < (3, 11):  # noqa: UP036
    raise ImportError(f"this package needs Python 3.11 or newer, not {sys.version.split()[0]}")

from shardsample.core import VERSION
from shardsample.core.loading import from_bytes
from shardsample.core.one_pass import choice, sample, select
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.core.reservoir import Reservoir
from shardsample.design.intervals import Estimate
from shardsample.design.sizes import Balanced, Folds, Percent, Proportional
from shardsample.from_files import sample_files, sample_frame, split_files, split_frame

__version__ = VERSION
__all__ = [
    "Balanced",
    "Estimate",
    "Folds",
    "Percent",
    "PriorityReservoir",
    "Proportional",
    "Reservoir",
    "choice",
    "from_bytes",
    "sample",
    "sample_files",
    "sample_frame",
    "select",
    "split_files",
    "split_frame",
]
