"""From keywords to a `Request`, and from that to the settings that would give it again."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias

from shardsample.core.options import Options
from shardsample.core.parts import Parts
from shardsample.core.sizes import Percent, Sizes
from shardsample.files import where
from shardsample.files.formats.query import Reading
from shardsample.files.request import Request
from shardsample.flags import FLAGS

Inputs: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Names: TypeAlias = str | Sequence[str] | None
_KEYWORDS = {flag.keyword: flag for flag in FLAGS.values() if flag.keyword}


def paths_of(inputs: Inputs) -> list[str]:
    if any(hasattr(inputs, name) for name in ("columns", "schema")):  # A series may hold paths.
        raise TypeError(
            f"the inputs must be paths, not a {type(inputs).__name__}; "
            "for data in memory, use sample_frame or split_frame"
        )
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths = [os.fspath(path) for path in given]
    if "" in paths:
        raise ValueError("an input is empty; give a file, folder, glob or URL")
    return paths


def request_of(k: Sizes | Parts, arguments: Mapping[str, Any]) -> Request:
    """Of `arguments`, those count that are the keyword of some flag, and are not None."""
    given = {name: arguments[name] for name in _KEYWORDS if arguments.get(name) is not None}
    if arguments.get("require_k") and given.get("stable"):
        raise ValueError("require_k cannot be combined with stable, which has no exact k")
    if given.get("add") in ([], ()):
        del given["add"]
    for name, value in given.items():
        if list in _KEYWORDS[name].types:
            given[name] = _names(value, name)
        elif name in ("weight", "cost") and not isinstance(value, str):
            raise TypeError(f"{name} must be the name of a column, not {value!r}")
    if "where" in given:
        given["where"] = where.parse(given["where"], given.get("date_format"))
    elif "date_format" in given:
        raise ValueError("a date format says how a condition reads dates; give --where too")
    if (by := given.get("by")) and isinstance(k, Mapping):
        k = {text: size for key, size in k.items() for text in _as_text(key, by)}
    reading, options, request = (
        {field.name: given[field.name] for field in dataclasses.fields(kind) if field.name in given}
        for kind in (Reading, Options, Request)
    )
    return Request(Options(k, grouped=bool(by), **options), reading=Reading(**reading), **request)


def settings_of(request: Request) -> dict[str, Any]:
    """The draw and the reading under the keys of a config file, as values that JSON holds."""
    settings = _sizes(request)
    for keyword, flag in _KEYWORDS.items():
        owner = next(o for o in (request, request.options, request.reading) if hasattr(o, keyword))
        value = getattr(owner, keyword)
        if isinstance(value, tuple):
            value = list(value) or None
        elif int in flag.types and value is not None:
            value = int(value)  # It may be NumPy's.
        settings[flag.key] = not value if flag.key.startswith("no_") else value
    return settings | {"where": request.where and request.where.text}


def _sizes(request: Request) -> dict[str, Any]:
    options, k = request.options, request.options.k
    sizes: dict[str, Any] = dict.fromkeys(("k", "allocate", "at_least", "split", "rest", "folds"))
    if isinstance(k, Parts):
        if k.folds:
            return sizes | {"folds": k.folds}
        split = {name: _spelled(size) for name, size in k.sizes.items()}
        floors = dict(zip(split, k.floors, strict=True))
        at_least = floors if len({*k.floors}) > 1 else k.floors[0] or None
        return sizes | {"split": split, "rest": k.names[-1], "at_least": at_least}
    if isinstance(k, Mapping):  # As pairs, since a key may be null.
        sizes["k"] = sorted(([list(key), size] for key, size in k.items()), key=repr)
    else:
        sizes["k"] = _spelled(k) if isinstance(k, Percent) else options.capacity()
    allocate = request.allocation if request.by else None
    return sizes | {"allocate": allocate, "at_least": getattr(k, "at_least", 0) or None}


def _spelled(size: int | Percent) -> int | str:
    return f"{size.p}%" if isinstance(size, Percent) else size


def _names(given: Names, option: str) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be the name of a column or a list of names, not {given!r}")
    if not names or "" in names or len(set(names)) < len(names):
        raise ValueError(f"{option} must name each column once, not {given!r}")
    return tuple(map(str, names))


def _as_text(key: Any, by: Sequence[str]) -> Iterator[tuple[str | None, ...]]:
    """The keys of files are compared as text, so give each text that a listed key stands for."""
    is_struct = len(by) == 1 and isinstance(key, tuple) and len(key) > 1
    parts = key if isinstance(key, tuple) and not is_struct else (key,)
    if len(parts) != len(by):
        raise ValueError(f"the size of {key!r} needs a key with one value for each of {list(by)}")
    return product(*map(_spellings, parts))


def _spellings(value: object) -> list[str | None]:
    """List the labels that one value of a key matches. None is the label of null."""
    from shardsample.files.formats.fields import label

    kind = type(value).__name__
    if value is None or kind in ("NaTType", "NAType"):  # The last two are pandas' nulls.
        return [None]
    text = label(value)
    if kind in ("bool", "bool_"):  # NumPy's is "True", as pandas writes it, but equals "true" too.
        return [*dict.fromkeys([text, text.lower()])]
    return ["", None] if value == "" else [text]  # An empty CSV field is null, so "" names both.
