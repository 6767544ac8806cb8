"""The job's settings are checked once, and then frozen.

`build` takes values as flags and config files spell them, turns them into what the library takes,
and refuses those that do not fit together.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from shardsample import files, flags
from shardsample.design.parts import Parts
from shardsample.design.sizes import Balanced, Folds, Percent, Proportional, Sizes, check_size
from shardsample.files import Destination, Report, Request, storage
from shardsample_jobs.usage import UsageError

_STANDARD_OUTPUT = ("-", "/dev/stdout")


@dataclass(frozen=True)
class Settings:
    """The settings say all that a run is to do. `request` is the file layer's share of them."""

    inputs: tuple[str, ...]
    request: Request
    engine: str = "local"
    output: str | None = None  # None for standard output.
    output_format: str | None = None
    state: str | None = None
    summary: str | None = None  # "-" for standard output.
    config: str | None = None  # The path of the config file, which must not be written over.
    workers: int | None = None
    table: str | None = None  # A table for Spark to read. One in a `--catalog` is an input.
    spark_format: str | None = None
    estimate: tuple[str, ...] = ()
    require_k: bool = False
    inputs_then: Mapping[str, Any] | None = None  # If a summary is repeated, its inputs by path.
    beam_options: tuple[str, ...] = ()

    @property
    def spark_reads(self) -> bool:
        """Whether the input is for Spark's own readers. They take Azure's Hadoop URLs too."""
        is_hadoop = (
            storage.spark_opens
            if self.engine == "spark" and not self.state
            else storage.needs_spark
        )
        return bool(self.table or self.spark_format or any(map(is_hadoop, self.inputs)))

    @property
    def part_names(self) -> tuple[str, ...] | None:
        """The names of a split's parts, or None for a sample."""
        parts = self.request.design.parts
        return parts.names if parts else None

    @property
    def is_written(self) -> bool:
        """Whether workers write the records, so that no process holds them."""
        return bool(self.request.design.parts) or files.is_folder(self.output)

    @property
    def other_files(self) -> dict[str, str]:
        """The files that are written besides the output, each under what it is for."""
        named = {"state": self.state, "summary": self.summary}
        return {what: path for what, path in named.items() if path and path != "-"}

    @property
    def written_paths(self) -> list[str]:
        """The output, the state and the summary, as far as they are given."""
        return [path for path in (self.output, self.state, self.summary) if path]

    def destination(
        self, describe: Callable[[Report], Mapping[str, bytes]] | None = None
    ) -> Destination | None:
        """Make the destination of one run, if workers write the records. Otherwise give None."""
        if not self.is_written:
            return None
        if self.output is None:
            raise ValueError("a split needs an output with {part} in its name, as -o 'out/{part}/'")
        return Destination(self.output, self.part_names, self.output_format, describe)

    def for_summary(self) -> dict[str, Any]:
        """Give the options that a summary lists and the request does not have."""
        source: dict[str, Any] = {"input": [*self.inputs] or None, "table": self.table}
        if self.request.reading.catalog:
            source = {"table": self.inputs[0]}
        return {
            "engine": self.engine,
            "output": self.output,
            "output_format": self.output_format,
            "state": self.state,
            "summary": self.summary,
            "workers": self.workers,
            "spark_format": self.spark_format,
            **source,
            "estimate": [*self.estimate] or None,
            "require_k": self.require_k or None,
        }


def build(values: Mapping[str, Any], beam_options: tuple[str, ...] = ()) -> Settings:
    """Check the `values`, which have the keys of a config file, and `config` if there was one."""
    for key, flag in flags.FLAGS.items():
        if key in values and isinstance(flag.value, tuple) and values[key] not in flag.value:
            raise UsageError(f"{key} must be one of {', '.join(flag.value)}, not {values[key]!r}")
    for key in ("output", "state", "summary", "weight", "cost", "table", "catalog", "spark_format"):
        if values.get(key) == "":
            raise UsageError(f"{key} is empty")
    if values.get("workers", 1) < 1:
        raise UsageError(f"workers must be 1 or more, not {values['workers']}")
    inputs, table = values.get("input", ()), values.get("table")
    if "catalog" in values:
        if not table or inputs or "spark_format" in values:
            raise UsageError("--catalog needs --table, and takes no input files or --spark-format")
        inputs, table = table, None  # The file layer reads it, and not Spark.
    paths: dict[str, Any] = {
        key: storage.as_path(values[key])
        for key in ("output", "state", "summary", "config")
        if key in values and (key != "output" or values[key] not in _STANDARD_OUTPUT)
    }
    plain = ("engine", "workers", "spark_format", "output_format", "require_k", "inputs_then")
    try:
        settings = Settings(
            (inputs,) if isinstance(inputs, str) else tuple(inputs),
            files.request_of(_sizes(values), **_keywords(values)),
            table=table,
            estimate=_names(values, "estimate"),
            beam_options=beam_options,
            **{key: values[key] for key in plain if key in values},
            **paths,
        )
        _check_input(settings)
        _check_output(settings)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None
    return settings


def _check_input(settings: Settings) -> None:
    """Refuse inputs that this engine cannot read, or that a state could not know again."""
    if settings.table and (settings.inputs or settings.spark_format):
        raise UsageError("--table cannot be combined with input files or --spark-format")
    if not settings.table and not settings.inputs:
        raise UsageError("give at least one INPUT: a file, folder, glob or URL, or - for stdin")
    if "" in settings.inputs:
        raise UsageError("an INPUT is empty")
    if settings.state and storage.STDIN in settings.inputs:
        raise UsageError("--state cannot be combined with standard input, which has no identity")
    for path in settings.inputs if settings.inputs_then is not None else ():
        if path.endswith(files.report.LEFT_OUT):
            raise UsageError(f"{path}: a summary keeps no query or password; give the INPUT again")
    if settings.state == storage.STDIN:
        raise UsageError("--state needs a file, and not -")
    if settings.state:
        files.state.check(settings.request)
    if settings.spark_reads and settings.engine != "spark":
        url = next(filter(storage.needs_spark, settings.inputs), "--spark-format")
        what, other = ("--table", ", or --catalog") if settings.table else (url, "")
        raise UsageError(f"{what} needs --engine spark{other}")
    if settings.spark_reads and settings.state:
        raise UsageError("--state cannot be combined with --table, --spark-format or Hadoop URLs")


def _check_output(settings: Settings) -> None:
    """Refuse outputs that cannot hold what was asked for."""
    design = settings.request.design
    settings.destination()  # Making one checks the output's name.
    if settings.is_written and (settings.state or settings.estimate):
        what = "--state" if settings.state else "--estimate"
        raise UsageError(f"{what} needs the sample in one file, not a folder or a split")
    if settings.is_written and settings.request.shuffle:
        raise UsageError(
            "--shuffle needs the sample in one file, not a folder or a split, which workers write "
            "in input order; shuffle those as you load them"
        )
    kept = [*(settings.request.columns or ()), *settings.request.add]
    for name in settings.estimate if settings.request.columns else ():
        spellings = (name, name.split(".")[0])  # A nested field is kept with its column.
        if all(files.match_column(n, kept, "--columns") is None for n in spellings):
            raise UsageError(
                f"an estimate is made from the sample, so --columns must have {name!r}"
            )
    if settings.require_k and (design.parts or design.stable):
        raise UsageError("--require-k cannot be combined with a split or --stable, which have no k")
    if settings.summary == "-" and not settings.output:
        raise UsageError(
            "the summary can go to standard output only if -o takes the sample elsewhere"
        )
    for path in settings.written_paths:
        if storage.needs_spark(path) and not settings.spark_reads:
            raise UsageError(f"{path}: write to a local path, s3://, gs:// or az://")


def _keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    """Give the values that the library takes as keywords, under its names for them."""
    found: dict[str, Any] = {}
    for key, value in values.items():
        if (flag := flags.FLAGS.get(key)) and flag.keyword:
            if list in flag.types:
                value = _names(values, key) or None
            elif key in ("weight", "cost", "where"):
                value = _as_typed(value)
            elif key == "types" and isinstance(value, str):
                value = _pairs(value, "types must name each column once, as in zip=string,n=int64")
            elif key == "split_size":
                value = _byte_count(value)
            elif key == "delimiter" and value in ("\\t", "tab"):
                value = "\t"
            found[flag.keyword] = not value if key.startswith("no_") else value
    return found


def _names(values: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """Give the columns that a key names, in a list or with commas between them."""
    given = values.get(key, ())
    found = tuple(map(_as_typed, given.split(",") if isinstance(given, str) else given))
    if "" in found or len(set(found)) < len(found):
        raise UsageError(f"{key} must name each column once, not {given!r}")
    return found


def _sizes(values: Mapping[str, Any]) -> Sizes | Parts:
    """Give the size of the sample, or the parts of the split."""
    given = [name for name in ("k", "split", "folds") if name in values]
    if not given:
        raise UsageError("give the size of the sample, -k K, or the parts of a --split")
    if given[1:]:
        raise UsageError(f"give only one of {' and '.join(given)}")
    by, allocate, at_least = _names(values, "by"), values.get("allocate"), values.get("at_least", 0)
    k = values.get("k")
    if isinstance(k, str) and "=" in k:
        if by[1:]:
            raise UsageError("-k lists sizes for one --by column; for more, give a config file")
        k = _named_sizes(k, "k must name each group once, as in web=2000,code=50%")
    if not by and (allocate or at_least or isinstance(k, dict)):
        what = "--allocate" if allocate else "--at-least" if at_least else "a table of sizes for k"
        raise UsageError(f"{what} is about groups, so it needs --by")
    if "rest" in values and "split" not in values:
        raise UsageError("--rest names a part of a --split")
    is_shared = (
        isinstance(k, str) or "split" in values or (k is not None and allocate == "proportional")
    )
    if at_least and not is_shared:
        raise UsageError("--at-least needs a percentage, --allocate proportional or --split")
    if isinstance(k, int):
        if allocate == "proportional":
            return Proportional(k, at_least)
        return Balanced(k) if allocate == "balanced" else k
    if allocate not in (None, "each" if isinstance(k, dict) else "proportional"):
        size = "a percentage" if isinstance(k, str) else "a table of sizes"
        what = "a split" if k is None else size
        raise UsageError(f"--allocate {allocate} cannot be combined with {what}")
    if isinstance(k, dict):
        are_keys = all(isinstance(key, tuple) for key in k)  # As a summary has them.
        return k if are_keys else dict(_listed(k, len(by)))
    if isinstance(k, str):
        return _percent(k, "k", at_least)
    if "folds" in values:
        return Parts(Folds(values["folds"]))
    return Parts(_parts(values["split"], at_least), _as_typed(values.get("rest", "rest")))


def _parts(given: str | Mapping[str, Any], at_least: int | Mapping[str, int]) -> dict[str, Any]:
    """Give each part's size, from a table or from text such as `test=10%,valid=500`."""
    if isinstance(given, str):
        given = _named_sizes(given, "split must name each part once, as in test=10%,valid=500")
    if isinstance(at_least, Mapping) and (unknown := {*at_least} - {*given}):
        raise UsageError(f"at_least lists {min(unknown)!r}, but the split has no such part")
    parts: dict[str, int | Percent | Proportional] = {}
    for name, size in given.items():
        floor = at_least.get(name, 0) if isinstance(at_least, Mapping) else at_least
        if isinstance(size, str):
            parts[name] = _percent(size, f"the size of {name!r}", floor)
        else:
            parts[name] = Proportional(size, floor) if floor else size
    return parts


def _pairs(given: str, rule: str) -> dict[str, str]:
    """Read text such as `a=1,b=2`. A comma in brackets, as in `decimal(9,2)`, divides nothing."""
    entries = re.split(r",(?![^(\[]*[\])])", _as_typed(given))
    pairs = [[word.strip() for word in entry.split("=", 1)] for entry in entries]
    if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise UsageError(f"{rule}, not {given!r}")
    return dict(pairs)


def _named_sizes(given: str, rule: str) -> dict[str, int | str]:
    """Read sizes under their names, and leave any that is not a whole number as text."""
    return {name: int(n) if n.isdecimal() else n for name, n in _pairs(given, rule).items()}


def _percent(given: str, what: str, at_least: int) -> Percent:
    """Read a size that was not a whole number. Unlike the library, the command takes no sign."""
    if not (given.isascii() and given.endswith("%")) or given[0] in "+- ":
        raise UsageError(
            f"{what} must be a whole number, or a percentage such as 10%, not {given!r}"
        )
    return replace(cast(Percent, check_size(given, what)), at_least=at_least)


def _listed(table: Any, depth: int, above: tuple[str, ...] = ()) -> Iterator[tuple[object, int]]:
    """Yield each group's key and size, from tables nested one level for each column."""
    if isinstance(table, dict) != (depth > 0):
        raise UsageError(f"k needs one level of keys for each --by column; see {'.'.join(above)!r}")
    if depth == 0:
        yield above, table
    else:
        for name, below in table.items():
            yield from _listed(below, depth - 1, (*above, name))


def _as_typed(name: str) -> str:
    """Restore an argument whose UTF-8 was handed over as escapes, as in an ASCII locale."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def _byte_count(given: int | str) -> int:
    """Read a size in bytes, such as 64MB or 1GiB."""
    match = re.fullmatch(r"(\d+) ?(?:([kmg])(i?))?b?", str(given).lower())
    if match is None:
        raise UsageError(f"the split size must be like 500000, 64MB or 1GiB, not {given!r}")
    base: int = 1024 if match[3] else 1000
    return int(int(match[1]) * base ** " kmg".index(match[2] or " "))
