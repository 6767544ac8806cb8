"""From what flags and config files spell as text to the values that the library takes."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from shardsample import flags
from shardsample.design.parts import Parts
from shardsample.design.sizes import Balanced, Folds, Percent, Proportional, Sizes
from shardsample_jobs.usage import UsageError


def keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in values.items():
        if (flag := flags.FLAGS.get(key)) and flag.keyword:
            if list in flag.types:
                value = names(values, key) or None
            elif key in ("weight", "cost", "where"):
                value = _as_typed(value)
            elif key == "split_size":
                value = _byte_count(value)
            elif key == "delimiter" and value in ("\\t", "tab"):
                value = "\t"
            found[flag.keyword] = not value if key.startswith("no_") else value
    return found


def names(values: Mapping[str, Any], key: str) -> tuple[str, ...]:
    given = values.get(key, ())
    found = tuple(map(_as_typed, given.split(",") if isinstance(given, str) else given))
    if "" in found or len(set(found)) < len(found):
        raise UsageError(f"{key} must name each column once, not {given!r}")
    return found


def sizes(values: Mapping[str, Any]) -> Sizes | Parts:
    given = [name for name in ("k", "split", "folds") if name in values]
    if not given:
        raise UsageError("give the size of the sample, -k K, or the parts of a --split")
    if given[1:]:
        raise UsageError(f"give only one of {' and '.join(given)}")
    by, allocate, at_least = names(values, "by"), values.get("allocate"), values.get("at_least", 0)
    if not by and (allocate or at_least or isinstance(values.get("k"), dict)):
        what = "--allocate" if allocate else "--at-least" if at_least else "a table of sizes for k"
        raise UsageError(f"{what} is about groups, so it needs --by")
    if "rest" in values and "split" not in values:
        raise UsageError("--rest names a part of a --split")
    k = values.get("k")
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
        what = (
            "a split" if k is None else "a percentage" if isinstance(k, str) else "a table of sizes"
        )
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
    if isinstance(given, str):
        pairs = [[word.strip() for word in part.split("=")] for part in _as_typed(given).split(",")]
        if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
            raise UsageError(
                f"split must name each part once, as in test=10%,valid=500, not {given!r}"
            )
        given = {name: int(size) if size.isdecimal() else size for name, size in pairs}
    if isinstance(at_least, Mapping) and (unknown := {*at_least} - {*given}):
        raise UsageError(f"at_least lists {min(unknown)!r}, but the split has no such part")
    parts: dict[str, Any] = {}
    for name, size in given.items():
        floor = at_least.get(name, 0) if isinstance(at_least, Mapping) else at_least
        if isinstance(size, str):
            parts[name] = _percent(size, f"the size of {name!r}", floor)
        else:
            parts[name] = Proportional(size, floor) if floor else size
    return parts


def _percent(given: str, what: str, at_least: int) -> Percent:
    from decimal import Decimal
    from fractions import Fraction

    if not re.fullmatch(r"((\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?|\d+/[1-9]\d*) ?%", given, re.ASCII):
        raise UsageError(
            f"{what} must be a whole number, or a percentage such as 10%, not {given!r}"
        )
    return Percent((Fraction if "/" in given else Decimal)(given[:-1]), at_least)


def _listed(table: Any, depth: int, above: tuple[str, ...] = ()) -> Iterator[tuple[Any, int]]:
    """One level of tables for each column."""
    if isinstance(table, dict) != (depth > 0):
        raise UsageError(f"k needs one level of keys for each --by column; see {'.'.join(above)!r}")
    if depth == 0:
        yield above, table
    else:
        for name, below in table.items():
            yield from _listed(below, depth - 1, (*above, name))


def _as_typed(name: str) -> str:
    """In an ASCII locale, Python hands over the UTF-8 of an argument as escapes."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def _byte_count(given: int | str) -> int:
    match = re.fullmatch(r"(\d+) ?(?:([kmg])(i?))?b?", str(given).lower())
    if match is None:
        raise UsageError(f"the split size must be like 500000, 64MB or 1GiB, not {given!r}")
    base: int = 1024 if match[3] else 1000
    return int(int(match[1]) * base ** " kmg".index(match[2] or " "))
