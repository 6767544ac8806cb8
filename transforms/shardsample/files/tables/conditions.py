"""A condition's columns in a table, and the condition that a partition's folder stands for."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from shardsample.files.columns.names import require_paths
from shardsample.files.errors import InputError
from shardsample.files.tables.snapshot import Column, Snapshot
from shardsample.files.where import Condition

Route = tuple[Column, ...]  # A column of the table, and each field on the way down to a nested one.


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
