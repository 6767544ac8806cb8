"""Private. This package goes from files to a sample or a split, and needs no engine to do so.

    Request -> Plan -> first_step -> an engine runs each Pass -> a Sample, or what was Written

Start reading at `run`, which follows those steps. Imports go one way, from right to left:

    errors, storage, splits and columns, where, formats, tables and commit, readers, frames and run

It may import `core`, `design`, `tallies` and `flags`. Other packages use only the names below,
and `frames`, which is left for its callers to import because it needs pyarrow.
pyarrow, fsspec and the libraries of the extras are imported only by a run that needs them.
"""

from shardsample.files import formats, storage, tables, where
from shardsample.files.columns.names import match_column
from shardsample.files.commit import output
from shardsample.files.commit.claims import SUCCESS, UNFINISHED, check_outside_results
from shardsample.files.commit.destination import PART, Destination, is_folder
from shardsample.files.errors import InputError, printable, reason
from shardsample.files.formats.query import SPLIT_SIZE, Reading
from shardsample.files.run import report, state
from shardsample.files.run.plan import Plan
from shardsample.files.run.report import Report
from shardsample.files.run.request import Inputs, Names, Request, paths_of, request_of
from shardsample.files.run.sample import Sample
from shardsample.files.run.stages import (
    ONE_SCAN,
    Pass,
    Result,
    Step,
    first_step,
    run_steps,
    run_tasks,
    stages,
)
from shardsample.files.run.workers import run_locally
from shardsample.files.run.write import Tables, Written

__all__ = [
    "ONE_SCAN",
    "PART",
    "SPLIT_SIZE",
    "SUCCESS",
    "UNFINISHED",
    "Destination",
    "InputError",
    "Inputs",
    "Names",
    "Pass",
    "Plan",
    "Reading",
    "Report",
    "Request",
    "Result",
    "Sample",
    "Step",
    "Tables",
    "Written",
    "check_outside_results",
    "first_step",
    "formats",
    "is_folder",
    "match_column",
    "output",
    "paths_of",
    "printable",
    "reason",
    "report",
    "request_of",
    "run_locally",
    "run_steps",
    "run_tasks",
    "stages",
    "state",
    "storage",
    "tables",
    "where",
]
