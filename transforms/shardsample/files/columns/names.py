"""Finding the column that a user named.

A name means the column that has exactly that name or, failing that, the one that has it in another
case or spacing. Only if there is neither does `a.b` mean the field `b` inside the column `a`.
"""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from shardsample.files.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

# A path has the name of a column, and of each field on the way down to a nested one.
Path = tuple[str, ...]
_MOST_LISTED = 40


def loose(text: str) -> str:
    """Remove the differences of case, of spacing, and of Unicode's ways to spell one letter."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def match_columns(wanted: Sequence[str], names: Sequence[str], file: str) -> list[int | None]:
    """Find each wanted name's index among the names, or None, in linear time.

    A name that could be either of two columns is refused.
    """
    exact = _positions(names, str)
    similar = {} if exact.keys() >= set(wanted) else _positions(names, loose)
    matches = []
    for name in wanted:
        found = exact.get(name) or similar.get(loose(name), [])
        if len(found) > 1:
            both = " and ".join(f"{names[index]!r} (column {index + 1})" for index in found[:2])
            raise InputError(
                f"{file}: {name!r} could be {both}; give the exact name, or rename one"
            )
        matches.append(found[0] if found else None)
    return matches


def match_column(wanted: str, names: Sequence[str], file: str) -> int | None:
    """Do as `match_columns` does, for one name."""
    return match_columns([wanted], names, file)[0]


def match_paths(wanted: Sequence[str], paths: Sequence[Path], file: str) -> dict[str, int]:
    """Find each name's index among the paths of columns and nested fields, if it has one.

    >>> match_paths(["A.b", "a.c", "d"], [("a",), ("a", "b"), ("a", "c"), ("a.c",)], "f")
    {'a.c': 3, 'A.b': 1}
    """
    found: dict[str, int] = {}
    for is_nested in (False, True):
        level = [index for index, path in enumerate(paths) if (len(path) > 1) == is_nested]
        left = [name for name in wanted if name not in found]
        matches = match_columns(left, [".".join(paths[index]) for index in level], file)
        found |= {name: level[at] for name, at in zip(left, matches, strict=True) if at is not None}
    return found


def require_paths(
    wanted: Sequence[str],
    paths: Sequence[Path],
    file: str,
    optional: Sequence[str] = (),
    may_be_garbled: bool = True,
) -> dict[str, int]:
    """Do as `match_paths` does, but refuse a name that has no column, unless it is optional."""
    found = match_paths(wanted, paths, file)
    for name in wanted:
        if name not in found and name not in optional:
            raise no_column(name, [".".join(path) for path in paths], file, may_be_garbled)
    return found


def no_column(
    wanted: str, names: Sequence[str], file: str, may_be_garbled: bool = True
) -> InputError:
    """Make the error for a name that is none of these, which a wrong encoding may have garbled."""
    known = ", ".join(map(repr, names[:_MOST_LISTED]))
    more = ", ..." if len(names) > _MOST_LISTED else ""
    looks_garbled = may_be_garbled and not known.isascii()
    hint = "; if those look garbled, give --encoding" if looks_garbled else ""
    return InputError(f"{file}: no column {wanted!r}; the columns are {known}{more}{hint}")


def all_paths(names: Iterable[str], nested: Iterable[Path] = ()) -> list[Path]:
    """List the paths of these columns, and then those of the nested fields."""
    return [*((name,) for name in names), *nested]


def nested_paths(columns: "Iterable[pa.Field]") -> Iterator[Path]:
    """Yield the paths of all the fields inside the structs of a schema."""
    import pyarrow as pa

    for column in columns:
        if pa.types.is_struct(column.type):
            yield from ((column.name, field.name) for field in column.type)
            yield from ((column.name, *path) for path in nested_paths(column.type))


class Fields:
    """The places of the columns that a run names: in one file, or in the names of its folders.

    `names` and `nested` are the file's columns and the fields inside them, and `folders` has the
    value of each column that its folders give. An `optional` column that is nowhere is null.
    Every attribute is keyed by the names as the user typed them.
    """

    def __init__(
        self,
        wanted: Sequence[str],
        names: Sequence[str],
        folders: Mapping[str, str | None],
        file: str,
        nested: Iterable[Path] = (),
        optional: Sequence[str] = (),
    ) -> None:
        self.positions: dict[str, int] = {}  # These are the numbers of the file's own columns,
        self.paths: dict[str, Path] = {}  # and these are the ways to their values.
        self.folders: dict[str, str] = {}  # These are the names as the folders spell them.
        self.constants: dict[str, str | None] = {}  # These values are the same in every record.
        # A reader fills in the next three, where its format needs them.
        self.is_typed = True  # If not, the values that the file stores are text of no known type.
        self.decimal_comma: set[str] = set()  # These columns have numbers such as `12,5`.
        self.times: set[str] = set()  # These are INT96 timestamps, which may come as their labels.
        paths = all_paths([*names, *folders], nested)
        found = require_paths(wanted, paths, file, optional)
        for name in wanted:
            if (index := found.get(name)) is None:
                self.constants[name] = None
            elif len(names) <= index < len(names) + len(folders):
                self.folders[name] = paths[index][0]
                self.constants[name] = folders[paths[index][0]]
            else:
                self.paths[name] = paths[index]
                self.positions[name] = index if index < len(names) else names.index(paths[index][0])

    def with_constants(self, stored: "Mapping[str, pa.Array]", count: int) -> "dict[str, pa.Array]":
        """Give all the named columns of `count` records, from those that the file stores."""
        import pyarrow as pa

        return {**stored} | {
            name: pa.repeat(pa.scalar(value, pa.string() if name in self.folders else None), count)
            for name, value in self.constants.items()
        }


def _positions(names: Iterable[str], spelled: Callable[[str], str]) -> dict[str, list[int]]:
    """Index the names by their spelling, which several may share."""
    found: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        found.setdefault(spelled(name), []).append(index)
    return found
