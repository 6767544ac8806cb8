"""The command's parser and its help are built here, with nothing that is slow to import."""

import argparse
from typing import Any, NoReturn

from shardsample import __version__, flags

_DESCRIPTION = """\
Draw exactly K records, with every subset equally likely, from text, CSV, TSV,
JSON Lines, Parquet, Avro or ORC of any size, or from a Delta or Iceberg table.
Or split all the records into parts. They come out unchanged, in input order."""
_EXAMPLES = """\
examples:
  shardsample sales.csv.gz -k 1000 -o sample.csv
  shardsample 'logs/**/*.jsonl' -k 50 --seed 7
  cat sales.csv | shardsample - -k 10 --format csv
  shardsample sales.csv -k 100 --by region --summary summary.json
  shardsample sales.csv -k 25 --where "status = 'paid'" --columns id,amount
  shardsample sales.csv -k 1000 --estimate amount -o sample.csv
  shardsample events/ --split test=10% --rest train --unit user -o 'out/{part}/'
  shardsample events/ -k 1000 --row-id id --seed 7 -o sample.parquet
  shardsample s3://bucket/events/ -k 1000 --state events.state
  shardsample --engine spark --table sales.orders -k 1000 -o sample.parquet"""
_SHORT = {"k": ["-k"], "output": ["-o"]}


class UsageError(Exception):
    """The flags or the config file have a mistake, which was found before any data was read."""


class _Parser(argparse.ArgumentParser):
    """This parser raises its errors, where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


class _Once(argparse.Action):
    """This action refuses a second use of a flag, which would silently replace the first."""

    def __call__(
        self, parser: object, namespace: argparse.Namespace, value: object, option: object = None
    ) -> None:
        if self.dest in namespace:
            joint = "AND" if self.dest == "where" else "a comma"
            raise UsageError(f"{option} is given twice; give it once, with {joint} between the two")
        setattr(namespace, self.dest, value)


class _Export(argparse.Action):
    """This action writes the files for spark-submit, and exits."""

    def __call__(
        self, parser: object, namespace: object, folder: object, option: object = None
    ) -> NoReturn:
        from shardsample_jobs import shipping

        print(*shipping.export(str(folder)), sep="\n")
        raise SystemExit(0)


_ACTIONS = {"input": "append"} | dict.fromkeys(
    ("where", "types", "split", "columns", "add", "estimate"), _Once
)


def parser() -> argparse.ArgumentParser:
    """Build the parser from the library's table of flags. It gives only the values that are set."""
    result = _Parser(
        prog="shardsample",
        usage="%(prog)s INPUT... (-k K | --split SIZES | --folds N) [-o OUTPUT] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = result.add_argument
    add("paths", metavar="INPUT", nargs="*", help="a file, folder, glob, URL or table; - is stdin")
    add("--config", metavar="FILE", help="settings in TOML, or a summary to repeat; flags override")
    add("--export", action=_Export, metavar="DIR", help="write the files for spark-submit and exit")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    for title, section in flags.SECTIONS.items():
        add = result.add_argument_group(title).add_argument
        for flag in section:
            add(*_SHORT.get(flag.key, ()), flag.name, help=flag.help, **_parsing(flag))
    return result


def _parsing(flag: flags.Flag) -> dict[str, Any]:
    """Give the keywords that tell argparse how to read a flag."""
    if flag.value is None:
        return {"action": "store_true"}
    if not isinstance(flag.value, str):
        return {"choices": flag.value}
    number = _size if str in flag.types else int
    return {
        "metavar": flag.value,
        "type": number if int in flag.types else str,
        "action": _ACTIONS.get(flag.key, "store"),
    }


def _size(given: str) -> int | str:
    """Read a whole number. Anything else is checked later, as it would be in a config file."""
    try:
        return int(given)
    except ValueError:
        return given
