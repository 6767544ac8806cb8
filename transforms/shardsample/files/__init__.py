"""Private. From files to a sample or a split, with no engine. Other packages use only these names.

    Request -> Plan -> passes.first -> an engine runs each Pass -> a Sample, or what was Written

pyarrow, fsspec and the libraries of the extras are imported only by a run that needs them.
So `frames`, which needs pyarrow, is imported by its own name.
"""

from shardsample.files import formats, output, passes, report, state, storage, tables, where
from shardsample.files.claims import SUCCESS, UNFINISHED, check_outside_results
from shardsample.files.destination import PART, Destination, is_folder
from shardsample.files.errors import InputError, printable, reason
from shardsample.files.formats.names import match_column
from shardsample.files.formats.query import SPLIT_SIZE, Reading
from shardsample.files.local import run_locally
from shardsample.files.options import Inputs, Names, paths_of, request_of
from shardsample.files.passes import Pass
from shardsample.files.plan import Plan
from shardsample.files.report import Report
from shardsample.files.request import Request
from shardsample.files.routing import Written
from shardsample.files.sample import Sample

__all__ = [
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
    "Sample",
    "Written",
    "check_outside_results",
    "formats",
    "is_folder",
    "match_column",
    "output",
    "passes",
    "paths_of",
    "printable",
    "reason",
    "report",
    "request_of",
    "run_locally",
    "state",
    "storage",
    "tables",
    "where",
]
