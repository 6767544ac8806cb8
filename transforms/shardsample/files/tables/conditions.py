"""A condition's columns in a table, and the condition that a partition's folder stands for."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import unquote, unquote_plus

import numpy as np
import pyarrow as pa

from shardsample.files.columns.names import require_paths
from shardsample.files.errors import InputError
from shardsample.files.tables.snapshot import Column, Snapshot
from shardsample.files.where import Condition, parse

Route = tuple[Column, ...]  # A column of the table, and each field on the way down to a nested one.

PERIODS = {"year": "Y", "month": "M", "day": "D", "hour": "h"}  # Iceberg's, in NumPy's letters.
_MOST_FOLDERS = 8


class Partition(NamedTuple):
    """What the folders of one name hold."""

    route: Route
    transform: str = "identity"


def routes(columns: Sequence[Column]) -> Iterator[Route]:
    for column in columns:
        yield (column,)
        if pa.types.is_struct(column.field.type):
            yield from ((column, *route) for route in routes(column.children))


def columns_in(where: Condition, snapshot: Snapshot) -> dict[str, Route]:
    """Those that hold plain values. It raises what a scan would, since no file may be opened."""
    table, every = snapshot.name, sorted(routes(snapshot.columns), key=lambda route: len(route) > 1)
    paths = [tuple(column.field.name for column in route) for route in every]
    found = {name: every[at] for name, at in require_paths(where.columns, paths, table).items()}
    try:
        where.matches({name: pa.nulls(0, plain_type(route)) for name, route in found.items()}, 0)
    except InputError as error:
        raise InputError(f"{table}: {error}") from None
    return {name: route for name, route in found.items() if not route[-1].children}


def plain_type(route: Route) -> Any:
    kind = route[-1].field.type
    return getattr(kind, "storage_type", kind)


def for_folders(
    paths: Sequence[str], partitions: Mapping[str, Partition], is_iceberg: bool
) -> str | None:
    """The condition for the rows at these paths below a table, quoted for a shell.

    None unless each of them is a whole partition that a condition can describe.
    """
    choices = []
    for path in paths:
        names = re.sub(r"^data/|(/\*+(\.parquet)?)*/*$", "", path).split("/")
        tests = [_test(name, partitions, is_iceberg) for name in names if not name.endswith("=*")]
        if not tests or None in tests:
            return None
        choices.append(" AND ".join(filter(None, tests)))
    text = " OR ".join(dict.fromkeys(choices))
    if not 0 < len(choices) <= _MOST_FOLDERS or not text.isprintable():
        return None
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'


def _test(folder: str, partitions: Mapping[str, Partition], is_iceberg: bool) -> str | None:
    name, is_pair, value = map(unquote_plus if is_iceberg else unquote, folder.partition("="))
    if not is_pair or name not in partitions or re.search(r"[*?[]", folder):
        return None
    route, transform = partitions[name]
    column, kind = _identifier(route), plain_type(route)
    if value == ("null" if is_iceberg else "__HIVE_DEFAULT_PARTITION__") and transform != "void":
        could_be_text = is_iceberg and kind == pa.string() and transform == "identity"
        return f"({column} IS NULL OR {column} = 'null')" if could_be_text else f"{column} IS NULL"
    if transform in PERIODS:
        start = np.array(re.sub(r"(-\d\d-\d\d)-", r"\1T", value), f"M8[{PERIODS[transform]}]")
        unit = "s" if transform == "hour" else "D"
        low, high = (str(end.astype(f"M8[{unit}]")).replace("T", " ") for end in (start, start + 1))
        return f"{column} >= '{low}' AND {column} < '{high}'"
    if transform != "identity" or "binary" in str(route[-1].field.type):
        return None
    if pa.types.is_integer(kind) and re.fullmatch(r"-?[0-9]+", value):
        return f"{column} = {value}"
    return "{} = '{}'".format(column, value.replace("'", "''"))


def _identifier(route: Route) -> str:
    names = [column.field.name for column in route]
    if re.fullmatch(r"[\w.]+", bare := ".".join(names)):
        with suppress(InputError):  # It may be a word of SQL's own.
            if parse(f"{bare} IS NULL").columns == (bare,):
                return bare
    return ".".join('"{}"'.format(name.replace('"', '""')) for name in names)
