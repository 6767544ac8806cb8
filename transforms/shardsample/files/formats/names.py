"""Finding the column that a user named."""

import unicodedata
from collections.abc import Sequence

from shardsample.files.errors import InputError

Path = tuple[str, ...]  # The name of a column, and of each field on the way down to a nested one.


def loose(text: str) -> str:
    """What is left without case, spacing and Unicode's ways to spell one letter."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def match_column(wanted: str, names: Sequence[str], file: str) -> int | None:
    """The column of that exact name or, failing that, of that name in any case and spacing."""
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [index for index, name in enumerate(names) if loose(name) == loose(wanted)]
    if len(found) > 1:
        both = " and ".join(f"{names[index]!r} (column {index + 1})" for index in found[:2])
        raise InputError(f"{file}: {wanted!r} could be {both}; give the exact name, or rename one")
    return found[0] if found else None
