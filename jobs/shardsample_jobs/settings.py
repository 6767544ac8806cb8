"""The job's settings: flags over a TOML file, checked once and frozen."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from shardsample.core.options import Options
from shardsample.core.sizes import Balanced, Percent, Proportional, Sizes
from shardsample.files import SPLIT_SIZE, Reading, Request, storage

ENGINES = ("local", "beam", "spark")
ALLOCATIONS = ("each", "proportional", "balanced")
# Each key of a config file, and the types of its value. Every key is also a flag.
KEYS: dict[str, tuple[type, ...]] = {
    "input": (str, list),
    "k": (int, str, dict),
    "output": (str,),
    "seed": (int,),
    "engine": (str,),
    "by": (str, list),
    "allocate": (str,),
    "weight": (str,),
    "row_id": (str, list),
    "unit": (str, list),
    "replace": (bool,),
    "format": (str,),
    "delimiter": (str,),
    "encoding": (str,),
    "no_header": (bool,),
    "no_quotes": (bool,),
    "escape": (str,),
    "skip_rows": (int,),
    "split_size": (int, str),
    "workers": (int,),
    "state": (str,),
    "summary": (str,),
    "snapshot": (int,),
    "catalog": (str,),
    "table": (str,),
    "spark_format": (str,),
}
_TYPE_NAMES = {str: "text", list: "a list of text", int: "a whole number", bool: "true or false"}


class UsageError(Exception):
    """A mistake in the flags or the config file, found before any data is read."""


@dataclass(frozen=True)
class Settings:
    inputs: tuple[str, ...]
    request: Request
    engine: str = "local"
    output: str | None = None
    state: str | None = None
    summary: str | None = None
    config: str | None = None
    workers: int | None = None
    table: str | None = None
    spark_format: str | None = None
    beam_options: tuple[str, ...] = ()

    @property
    def spark_reads(self) -> bool:
        """Whether the input is something that only Spark can open."""
        return bool(self.table or self.spark_format or any(map(storage.needs_spark, self.inputs)))


def read_config(path: str) -> dict[str, Any]:
    import tomllib

    try:
        document = tomllib.loads(storage.read_all(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from None
    config = {}
    for given, value in document.items():
        key = "input" if given == "inputs" else given.replace("-", "_")
        if key not in KEYS:
            raise UsageError(f"{path}: unknown key {given!r}{did_you_mean(key, list(KEYS))}")
        if key in config:
            raise UsageError(f"{path}: {key} is set twice")
        mixed = isinstance(value, list) and not all(isinstance(part, str) for part in value)
        if type(value) not in KEYS[key] or mixed:
            wanted = " or ".join(_TYPE_NAMES.get(kind, "a table of sizes") for kind in KEYS[key])
            wanted = "a whole number, a percentage or a table of sizes" if key == "k" else wanted
            raise UsageError(f"{path}: {given} must be {wanted}, not {value!r}")
        config[key] = value
    return config


def did_you_mean(word: str, known: list[str]) -> str:
    import difflib

    return "".join(f"; did you mean {m}?" for m in difflib.get_close_matches(word, known, 1))


def build(values: Mapping[str, Any], beam_options: tuple[str, ...] = ()) -> Settings:
    """`values` has the keys of a config file, and `config` if there was one."""
    for key, choices in (("engine", ENGINES), ("allocate", ALLOCATIONS)):
        if values.get(key, choices[0]) not in choices:
            raise UsageError(f"{key} must be one of {', '.join(choices)}, not {values[key]!r}")
    for key in ("output", "state", "summary", "weight", "table", "catalog", "spark_format"):
        if values.get(key) == "":
            raise UsageError(f"{key} is empty")
    if values.get("workers", 1) < 1:
        raise UsageError(f"workers must be 1 or more, not {values['workers']}")
    inputs, table = values.get("input", ()), values.get("table")
    if "catalog" in values:
        if not table or inputs or "spark_format" in values:
            raise UsageError("--catalog needs --table, and takes no input files or --spark-format")
        inputs, table = table, None  # The file layer reads it, and not Spark.
    paths = {
        key: storage.as_path(values[key])
        for key in ("output", "state", "summary", "config")
        if key in values and (key != "output" or values[key] not in ("-", "/dev/stdout"))
    }
    try:
        request = _request(values)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None
    settings = Settings(
        (inputs,) if isinstance(inputs, str) else tuple(inputs),
        request,
        engine=values.get("engine", "local"),
        workers=values.get("workers"),
        table=table,
        spark_format=values.get("spark_format"),
        beam_options=beam_options,
        **paths,
    )
    _check_combination(settings)
    return settings


def _request(values: Mapping[str, Any]) -> Request:
    by = _columns(values, "by")
    options = Options(
        _sizes(values, by),
        values.get("seed"),
        weight=_as_typed(values["weight"]) if "weight" in values else None,
        row_id=_columns(values, "row_id") or None,
        replace=values.get("replace", False),
        grouped=bool(by),
        unit=_columns(values, "unit") or None,
    )
    delimiter = values.get("delimiter")
    reading = Reading(
        values.get("format"),
        "\t" if delimiter in ("\\t", "tab") else delimiter,
        values.get("encoding"),
        not values.get("no_header"),
        values.get("skip_rows"),
        _byte_count(values.get("split_size", SPLIT_SIZE)),
        not values.get("no_quotes"),
        values.get("escape"),
        snapshot=values.get("snapshot"),
        catalog=values.get("catalog"),
    )
    return Request(options, by, reading)


def _columns(values: Mapping[str, Any], key: str) -> tuple[str, ...]:
    given = values.get(key, ())
    names = tuple(map(_as_typed, given.split(",") if isinstance(given, str) else given))
    if "" in names or len(set(names)) < len(names):
        raise UsageError(f"{key} must name each column once, not {given!r}")
    return names


def _as_typed(name: str) -> str:
    """In an ASCII locale, Python hands over the UTF-8 of an argument as escapes."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def _sizes(values: Mapping[str, Any], by: tuple[str, ...]) -> Sizes:
    if "k" not in values:
        raise UsageError("give the size of the sample: -k K")
    k, allocate = values["k"], values.get("allocate")
    if not by and (allocate or isinstance(k, dict)):
        what = "--allocate" if allocate else "a table of sizes for k"
        raise UsageError(f"{what} is about groups, so it needs --by")
    if isinstance(k, dict):
        if allocate not in (None, "each"):
            raise UsageError(f"--allocate {allocate} cannot be combined with a table of sizes")
        return dict(_listed(k, len(by)))
    if isinstance(k, str):
        if allocate not in (None, "proportional"):
            raise UsageError(f"--allocate {allocate} cannot be combined with a percentage")
        return _percent(k)
    if allocate == "proportional":
        return Proportional(k)
    return Balanced(k) if allocate == "balanced" else int(k)


def _percent(given: str) -> Percent:
    from decimal import Decimal

    if not re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", given, re.ASCII):
        raise UsageError(f"k must be a whole number, or a percentage such as 10%, not {given!r}")
    return Percent(Decimal(given[:-1]))


def _listed(table: Any, depth: int, above: tuple[str, ...] = ()) -> Iterator[tuple[Any, int]]:
    """One level of tables for each column. TOML has no null, so "" names that group as well."""
    if isinstance(table, dict) != (depth > 0):
        raise UsageError(f"k needs one level of keys for each --by column; see {'.'.join(above)!r}")
    if depth == 0:
        yield from ((key, table) for key in product(*([n] if n else ["", None] for n in above)))
    else:
        for name, below in table.items():
            yield from _listed(below, depth - 1, (*above, name))


def _byte_count(given: int | str) -> int:
    match = re.fullmatch(r"(\d+) ?(?:([kmg])(i?))?b?", str(given).lower())
    if match is None:
        raise UsageError(f"the split size must be like 500000, 64MB or 1GiB, not {given!r}")
    base: int = 1024 if match[3] else 1000
    return int(int(match[1]) * base ** " kmg".index(match[2] or " "))


def _check_combination(settings: Settings) -> None:
    if settings.table and (settings.inputs or settings.spark_format):
        raise UsageError("--table cannot be combined with input files or --spark-format")
    if not settings.table and not settings.inputs:
        raise UsageError("give at least one INPUT: a file, folder, glob or URL, or - for stdin")
    if "" in settings.inputs:
        raise UsageError("an INPUT is empty")
    if settings.state and storage.STDIN in settings.inputs:
        raise UsageError("--state cannot be combined with standard input, which has no identity")
    if settings.state and isinstance(settings.request.options.k, Percent):
        raise UsageError(
            "--state cannot be combined with a percentage: the sample would have to grow, "
            "and the old files are not read again"
        )
    if settings.spark_reads and settings.engine != "spark":
        url = next(filter(storage.needs_spark, settings.inputs), "--spark-format")
        what, other = ("--table", ", or --catalog") if settings.table else (url, "")
        raise UsageError(f"{what} needs --engine spark{other}")
    if settings.spark_reads and settings.state:
        raise UsageError("--state cannot be combined with --table, --spark-format or Hadoop URLs")
    for path in (settings.output, settings.state, settings.summary):
        if path and storage.needs_spark(path) and not settings.spark_reads:
            raise UsageError(f"{path}: write to a local path, s3:// or gs://")
