"""Private. The one table of options. It imports nothing of the files, so that `--help` is quick.

The flags, the keys of a config file, the keywords of the library, the summary and a state's check
on its settings all come from it. To add an option that changes the draw, give it a row here, add it
to `Design` with its `of` and `keywords`, and pass it on in the calls that take it, which are in
`from_files` and `beam.files`.
"""

from collections.abc import Collection
from typing import NamedTuple

from shardsample.design.shares import COUNTS, ROUNDINGS


class Flag(NamedTuple):
    """A flag is one option, as the command, a config file and the library each know it."""

    key: str  # In a config file. The flag is the same with dashes.
    types: tuple[type, ...]  # What a config file may give.
    value: Collection[str] | None  # A word for it in the help, or the choices. None for a switch.
    help: str
    keyword: str | None = None  # Its name in the library, if `request_of` takes it.
    is_fixed: bool = False  # Whether it must stay the same from run to run of a state.

    @property
    def name(self) -> str:
        """The flag as it is typed."""
        return "--" + self.key.replace("_", "-")


_FORMATS = ("text", "csv", "tsv", "jsonl", "parquet", "avro", "orc")
_TEXT, _NAMES, _NUMBER, _SWITCH = (str,), (str, list), (int,), (bool,)

# fmt: off
SECTIONS = {
    "input and output": (
        Flag("input", _NAMES, "INPUT", "the same as a flag, for templates"),
        Flag("output", _TEXT, "OUTPUT", "a file, or a folder/ of any size (default: stdout)"),
        Flag("output_format", _TEXT, _FORMATS, "if the output's name does not tell"),
        Flag("types", (str, dict), "TYPES", "of text that becomes Parquet: zip=string", "types"),
        Flag("shuffle", _SWITCH, None, "a sample in one file comes in random order", "shuffle"),
        Flag("where", _TEXT, "SQL", "only the rows for which this is true", "where", True),
        Flag("date_format", _TEXT, "PATTERN", "how --where reads dates in text: %%d/%%m/%%Y",
             "date_format", True),
        Flag("columns", _NAMES, "COLS", "only these columns, in this order", "columns", True),
        Flag("add", _NAMES, "NAMES", "more columns: sample_weight, source_file, source_row", "add"),
        Flag("estimate", _NAMES, "COLS", "print their means and totals, with intervals"),
        Flag("summary", _TEXT, "FILE.json", "write the counts, the inputs and the options"),
        Flag("state", _TEXT, "FILE", "keep a sample of all files so far; read only new ones"),
    ),
    "what to draw (COLS is comma-separated)": (
        Flag("k", (int, str, dict), "K", "how many (per group, with --by), 10%%, or a=9,b=5%%",
             None, True),
        Flag("seed", _NUMBER, "N", "repeat a sample (default: pick and print one)", "seed", True),
        Flag("by", _NAMES, "COLS", "sample each group of these columns", "by", True),
        Flag("allocate", _TEXT, ("each", "proportional", "balanced"),
             "K from each, K in all, or equal sizes", None, True),
        Flag("rounding", _TEXT, ROUNDINGS, "random gives every row the same chance", "rounding"),
        Flag("at_least", (int, dict), "N", "the fewest that a group gets of a shared total"),
        Flag("weight", _TEXT, "COL", "draw in proportion to this column", "weight", True),
        Flag("cost", _TEXT, "COL", "K is a budget for this column's total", "cost", True),
        Flag("row_id", _NAMES, "COLS", "the same rows for a seed in any layout", "row_id", True),
        Flag("unit", _NAMES, "COLS", "whole units, such as users, with their rows", "unit", True),
        Flag("replace", _SWITCH, None, "K independent draws, which may repeat", "replace", True),
        Flag("stable", _SWITCH, None, "rows stay put as data grows; sizes are inexact", "stable"),
        Flag("require_k", _SWITCH, None, "a sample that is short of K is an error"),
    ),
    "a split, in place of -k (OUTPUT then has {part} in it)": (
        Flag("split", (str, dict), "SIZES", "named parts, as in test=10%%,valid=500"),
        Flag("rest", _TEXT, "NAME", "the part that takes the other rows (default: rest)"),
        Flag("folds", _NUMBER, "N", "N equal parts, named fold0, fold1 and so on"),
        Flag("count", _TEXT, COUNTS, "what the sizes count, with --unit (default: units)", "count"),
    ),
    "how to read (default: tell from the files)": (
        Flag("format", _TEXT, _FORMATS, "the format of the input", "format", True),
        Flag("delimiter", _TEXT, "C", "one character, or tab", "delimiter", True),
        Flag("encoding", _TEXT, "E", "such as cp1252 or shift_jis", "encoding", True),
        Flag("no_header", _SWITCH, None, "row 1 is data; columns are 1, 2, ...", "header", True),
        Flag("no_quotes", _SWITCH, None, "a quote is ordinary, as in much TSV", "quotes", True),
        Flag("escape", _TEXT, "C", "what stands before a quote, such as \\", "escape", True),
        Flag("skip_rows", _NUMBER, "N", "lines to skip at each file's top", "skip_rows", True),
    ),
    "Delta and Iceberg tables": (
        Flag("snapshot", _NUMBER, "N", "a version or snapshot id (default: current)", "snapshot"),
        Flag("catalog", _TEXT, "NAME", "the PyIceberg catalog that has --table", "catalog"),
    ),
    "where to run": (
        Flag("engine", _TEXT, ("local", "beam", "spark"), "beam takes Beam's options too"),
        Flag("workers", _NUMBER, "N", "processes on this machine"),
        Flag("split_size", (int, str), "BYTES", "the most for one task (128MiB)", "split_size"),
        Flag("table", _TEXT, "NAME", "sample a table of Spark's catalog, or of --catalog"),
        Flag("spark_format", _TEXT, "FORMAT", "read INPUT with Spark's reader, such as hudi"),
    ),
}
# fmt: on
FLAGS = {flag.key: flag for flags in SECTIONS.values() for flag in flags}
