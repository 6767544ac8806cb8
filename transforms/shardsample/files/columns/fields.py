"""Finding the columns that a query names, in a file or in the names of its folders."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns.names import Path, match_column, no_column
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit


class Fields:
    """Where the columns that the query names are: in the file, or in the names of its folders.

    `positions` has the number of each of the file's own columns, and `paths` the way to its
    values, which is longer for a field inside one. `nested` lists the file's nested fields.
    An `optional` column that is not there is null.
    """

    def __init__(
        self,
        names: Sequence[str],
        folders: Sequence[str],
        split: FileSplit,
        query: Query,
        nested: Sequence[Path] = (),
        optional: Sequence[str] = (),
    ) -> None:
        file = split.source.name
        self.positions: dict[str, int] = {}
        self.paths: dict[str, Path] = {}
        self.constants: dict[str, str | None] = {}
        self.absent: set[str] = set()
        self.folders: dict[str, str] = {}  # The own name of each that comes from a folder.
        self.is_typed = True  # If not, the values that the file stores are text of no known type.
        self.decimal_comma: set[str] = set()  # The columns whose numbers are as in `12,5`.
        self.times: set[str] = set()  # These are INT96 timestamps, which may come as their labels.
        every, dotted = [*names, *folders], [".".join(path) for path in nested]
        for wanted in query.named:
            if (index := match_column(wanted, every, file)) is None:
                if (index := match_column(wanted, dotted, file)) is None:
                    if wanted not in optional:
                        raise no_column(wanted, every + dotted, file)
                    self.constants[wanted] = None
                    self.absent.add(wanted)
                    continue
                self.paths[wanted] = nested[index]
                self.positions[wanted] = names.index(nested[index][0])
            elif index < len(names):
                self.positions[wanted], self.paths[wanted] = index, (names[index],)
            else:
                self.folders[wanted] = every[index]
                self.constants[wanted] = dict(split.source.folders)[every[index]]

    def with_constants(self, stored: Mapping[str, Any], count: int) -> dict[str, Any]:
        """All the named columns of `count` records, given those that the file stores."""
        constants = self.constants.items()
        kinds = {name: pa.null() if name in self.absent else pa.string() for name, _ in constants}
        return {**stored, **{n: pa.repeat(pa.scalar(v, kinds[n]), count) for n, v in constants}}


def require_columns(wanted: Sequence[str], schema: Any, file: str) -> None:
    dotted = [".".join(path) for path in nested_paths(schema)]
    for name in wanted:
        if all(match_column(name, names, file) is None for names in (schema.names, dotted)):
            raise no_column(name, schema.names + dotted, file)


def nested_paths(columns: Any) -> Iterator[Path]:
    """The paths of all the fields inside the structs of a schema."""
    for column in columns:
        if pa.types.is_struct(column.type):
            yield from ((column.name, field.name) for field in column.type)
            yield from ((column.name, *path) for path in nested_paths(column.type))


def column_at(table: Any, path: Path) -> Any:
    """A column of a table or batch, or a field inside one, which is null where its struct is."""
    column = table.column(path[0])
    return pc.struct_field(column, list(path[1:])) if path[1:] else column


def label(value: object) -> str:
    """The text of a key. That of a struct or a list is a JSON array of its parts' texts."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return json.dumps(
            [part if part is None else label(part) for part in parts], ensure_ascii=False
        )
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return "NaN" if value != value else str(int(value) if value.is_integer() else value)
    return value.hex() if isinstance(value, bytes) else str(value)
