"""The command line."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from shardsample import __version__
from shardsample.files import formats
from shardsample_jobs import settings
from shardsample_jobs.settings import Settings, UsageError

_DESCRIPTION = """\
Draw exactly K records, with every subset equally likely, from text, CSV, TSV,
JSON Lines, Parquet, Avro or ORC of any size, or from a Delta or Iceberg table.
Records come out unchanged, in input order."""
_EXAMPLES = """\
examples:
  shardsample sales.csv.gz -k 1000 -o sample.csv
  shardsample 'logs/**/*.jsonl' -k 50 --seed 7
  cat sales.csv | shardsample - -k 10 --format csv
  shardsample sales.csv -k 100 --by region --summary summary.json
  shardsample sales.csv -k 25 --weight amount
  shardsample events/ -k 1000 --row-id id --seed 7 -o sample.parquet
  shardsample s3://bucket/events/ -k 1000 --state events.state
  shardsample --engine spark --table sales.orders -k 1000 -o sample.parquet"""
_SWITCHES = ("--replace", "--no-header", "--no-quotes")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


class _Export(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, folder: Any, option: Any = None) -> NoReturn:
        from shardsample_jobs import shipping

        print(*shipping.export(folder), sep="\n")
        raise SystemExit(0)


def parser() -> argparse.ArgumentParser:
    result = _Parser(
        prog="shardsample",
        usage="%(prog)s INPUT... -k K [-o OUTPUT] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = result.add_argument
    add("paths", metavar="INPUT", nargs="*", help="a file, folder, glob, URL or table; - is stdin")
    add("--input", action="append", metavar="INPUT", help="the same as a flag, for templates")
    add("-k", "--k", type=_size, help="how many records (per group, with --by), or a share: 10%%")
    add("-o", "--output", help="where to write the sample (default: standard output)")
    add("--seed", type=int, metavar="N", help="repeat a sample (default: pick one and print it)")
    add("--config", metavar="FILE.toml", help="settings from a file; flags override it")
    add("--summary", metavar="FILE.json", help="write each group's population and sample size")
    add("--state", metavar="FILE", help="keep a sample of all files so far; read only new ones")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    add = result.add_argument_group("what to draw (COLS is comma-separated)").add_argument
    add("--by", metavar="COLS", help="sample each group of these columns")
    add("--allocate", choices=settings.ALLOCATIONS, help="K from each, K in all, or equal sizes")
    add("--weight", metavar="COL", help="draw in proportion to this column")
    add("--row-id", metavar="COLS", help="the same rows for a seed in any layout or format")
    add("--unit", metavar="COLS", help="K whole units, such as users, with all their rows")
    add("--replace", action="store_true", help="K independent draws, so records may repeat")
    add = result.add_argument_group("how to read (default: tell from the files)").add_argument
    add("--format", choices=formats.FORMATS, help="the format of the input")
    add("--delimiter", metavar="C", help="one character, or tab")
    add("--encoding", metavar="E", help="such as cp1252 or shift_jis")
    add("--no-header", action="store_true", help="the first row is data; columns are 1, 2, ...")
    add("--no-quotes", action="store_true", help="a quote is an ordinary character, as in much TSV")
    add("--escape", metavar="C", help="what stands before a quote in a value, such as \\")
    add("--skip-rows", type=int, metavar="N", help="lines to skip at the top of each file")
    add = result.add_argument_group("Delta and Iceberg tables").add_argument
    add("--snapshot", type=int, metavar="N", help="a version or snapshot id (default: the current)")
    add("--catalog", metavar="NAME", help="the Iceberg catalog that has --table, as in PyIceberg")
    add = result.add_argument_group("where to run").add_argument
    add("--engine", choices=settings.ENGINES, help="default: local; beam takes Beam's options too")
    add("--workers", type=int, metavar="N", help="processes on this machine")
    add("--split-size", metavar="BYTES", help="the most that one task reads (default: 128MiB)")
    add("--table", metavar="NAME", help="sample a table of Spark's catalog, or of --catalog")
    add("--spark-format", metavar="FORMAT", help="read INPUT with Spark's reader, such as hudi")
    add("--export", action=_Export, metavar="DIR", help="write the files for spark-submit and exit")
    return result


def parse(argv: Sequence[str], engine: str | None = None) -> Settings:
    """`engine` is given by the scripts that fix it."""
    ours = parser()
    flags = list(ours._option_string_actions)
    words, switches = _respell(argv, flags)
    values, unknown = _values(ours, words)
    if engine and values.setdefault("engine", engine) != engine and "--engine" in " ".join(words):
        raise UsageError(f"this script runs on {engine}; use `shardsample` to choose the engine")
    beam_options: list[str] = []
    if (engine or values.get("engine")) == "beam":
        from shardsample_jobs import beam_options as options

        words, beam_options = options.separate(words, flags)
        values, unknown = _values(ours, words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        raise UsageError(f"unknown option {flag}{settings.did_you_mean(flag, flags)}")
    fixed = {"engine": engine} if engine else {}
    return settings.build({**values, **switches, **fixed}, tuple(beam_options))


def _size(given: str) -> int | str:
    """Anything but a whole number is checked later, as it would be in a config file."""
    try:
        return int(given)
    except ValueError:
        return given


def _values(ours: argparse.ArgumentParser, words: list[str]) -> tuple[dict[str, Any], list[str]]:
    last = words.index("--") if "--" in words else len(words)
    namespace, rest = ours.parse_known_args(words[:last])
    flags = vars(namespace)
    unknown = [word for word in rest if word.startswith("-") and word != "-"]
    # argparse takes only the first run of positional words, so the later runs are in `rest`.
    paths = [*flags.pop("paths", ()), *(w for w in rest if w not in unknown), *words[last + 1 :]]
    if paths:
        flags["input"] = [*paths, *flags.get("input", ())]
    config = settings.read_config(flags["config"]) if "config" in flags else {}
    return {**config, **flags}, unknown


def _respell(argv: Sequence[str], flags: list[str]) -> tuple[list[str], dict[str, bool]]:
    """Templates can pass only `--name=value`, with underscores, even for a switch."""
    words, switches = [], {}
    for word in argv:
        name, equals, value = word.partition("=")
        flag = name.replace("_", "-")
        if flag in _SWITCHES and equals:
            if value.lower() not in ("true", "false"):
                raise UsageError(f"{flag} must be true or false, not {value!r}")
            switches[flag[2:].replace("-", "_")] = value.lower() == "true"
        else:
            words.append(flag + equals + value if flag in flags else word)
    return words, switches
