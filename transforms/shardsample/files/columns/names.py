"""Finding the column that a user named."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence

from shardsample.files.errors import InputError

Path = tuple[str, ...]  # The name of a column, and of each field on the way down to a nested one.


def loose(text: str) -> str:
    """What is left without case, spacing and Unicode's ways to spell one letter."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def match_columns(wanted: Sequence[str], names: Sequence[str], file: str) -> list[int | None]:
    """`match_column` for each of many names, in time that is linear in their number."""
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
    """The column of that exact name or, failing that, of that name in any case and spacing."""
    return match_columns([wanted], names, file)[0]


def no_column(wanted: str, names: Sequence[str], file: str) -> InputError:
    """The error for a name that is none of these, which a wrong encoding may have garbled."""
    known = ", ".join(map(repr, names[:40])) + ", ..." * (len(names) > 40)
    hint = "" if known.isascii() else "; if those look garbled, give --encoding"
    return InputError(f"{file}: no column {wanted!r}; the columns are {known}{hint}")


def _positions(names: Iterable[str], spelled: Callable[[str], str]) -> dict[str, list[int]]:
    """Where the names are, by their spelling. Several may share one."""
    found: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        found.setdefault(spelled(name), []).append(index)
    return found
