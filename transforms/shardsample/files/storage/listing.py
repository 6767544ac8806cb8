"""From what the user typed (files, folders, globs, URLs) to the files that hold data."""

import dataclasses
import fnmatch
import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import stores
from shardsample.files.storage.content import Source

_WILDCARD = re.compile(r"[*?[]")

Met = Callable[[str], None]


def find(
    inputs: Sequence[str], allow_empty_folders: bool = False, met: Met = lambda _: None
) -> list[Source]:
    """The files of each input in name order. A file that is named twice is listed once.

    `met` is told of every path that the listing passes, bookkeeping included.
    """
    found: dict[object, Source] = {}
    for given in inputs:
        if stores.needs_spark(given):
            raise InputError(f"{given}: only Spark can open this kind of URL; use --engine spark")
        try:
            matches = list((_remote if stores.is_remote(given) else _local)(given, met))
        except OSError as error:
            raise InputError(f"{error.filename or given}: {reason(error)}") from error
        if not matches and not os.path.isdir(given):
            problem = "matches no file" if _WILDCARD.search(given) else "no such file or folder"
            raise InputError(f"{given}: {problem}")
        if not matches and not allow_empty_folders:
            raise InputError(f"{given}: the folder holds no data files")
        for identity, source in matches:
            found.setdefault(identity, source)
    return list(found.values())


def names_in(folder: str) -> list[str]:
    """The names directly in a folder. None are given if it is no folder, or cannot be listed."""
    try:
        if stores.scheme(folder) not in ("s3", "gs"):
            return os.listdir(folder)
        with stores.remote(folder, "list") as store:
            keys = [key.rstrip("/") for key in store.ls(folder, detail=False)]
        return [key.rpartition("/")[2] for key in keys if not folder.endswith(f"://{key}")]
    except (OSError, InputError):
        return []


def would_list(given: str, path: str) -> bool:
    """Whether a file at `path` is, or once written would be, one of the input `given`."""
    if given == stores.STDIN or stores.is_remote(given) != stores.is_remote(path):
        return False
    given, path = stores.as_path(given), stores.as_path(path)
    literal = os.path.exists(given)
    root, pattern = (given, []) if literal else _split_pattern(given)
    if not stores.is_remote(given):
        root, path = os.path.realpath(root), os.path.realpath(path)
    root = root.rstrip("/")
    if path == root:
        return not pattern
    return path.startswith(root + "/") and _matches(pattern, path[len(root) + 1 :].split("/"))


def _is_data(name: str) -> bool:
    """Hadoop's rule: `_SUCCESS`, `_temporary` and `.part.crc` are bookkeeping."""
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return bool(name) and not hidden and not name.endswith((".crc", "_$folder$"))


def _split_pattern(given: str) -> tuple[str, list[str]]:
    """The folder before the first wildcard, and the segments from there on."""
    segments = given.rstrip("/").split("/")
    first = next((i for i, s in enumerate(segments) if _WILDCARD.search(s)), len(segments))
    root = "/".join(segments[:first]) or ("/" if given.startswith("/") else "")
    return root, segments[first:]


def _matches(pattern: Sequence[str], segments: Sequence[str]) -> bool:
    """Whether the pattern names this data file, or a folder above it."""
    if not pattern:
        return all(map(_is_data, segments))
    if not segments:
        return False
    head, name = pattern[0], segments[0]
    if head == "**":
        deeper = _is_data(name) and _matches(pattern, segments[1:])
        return deeper or _matches(pattern[1:], segments)
    visible = _is_data(name) or head.startswith((".", "_"))
    return visible and fnmatch.fnmatchcase(name, head) and _matches(pattern[1:], segments[1:])


def _with_folders(source: Source, given: str, segments: Sequence[str]) -> Source:
    """`segments` lead from the input to the file. A folder that is named counts as well."""
    named = given.rstrip("/").split("/") if segments and not _WILDCARD.search(given) else []
    above = list(takewhile(lambda name: "=" in name, reversed(named)))[::-1]
    pairs = [name.split("=", 1) for name in (*above, *segments[:-1]) if "=" in name[1:]]
    if not pairs:
        return source
    from urllib.parse import unquote

    null = "__HIVE_DEFAULT_PARTITION__"
    folders = {unquote(name): None if value == null else unquote(value) for name, value in pairs}
    return dataclasses.replace(source, folders=tuple(folders.items()))


def _local(given: str, met: Met) -> Iterator[tuple[object, Source]]:
    if given == stores.STDIN:
        yield given, Source(given, "standard input", None)
        return
    given = stores.as_path(given)
    # A name that exists is never a pattern, so `report[1].csv` is read as typed.
    root, pattern = (given, []) if os.path.lexists(given) else _split_pattern(given)
    if pattern:
        names = glob.glob("/".join(pattern), root_dir=root or None, recursive=True)
        tops = [os.path.join(root, name) for name in names]
    else:
        tops = [given] if os.path.lexists(given) else []
    for path in sorted({path for top in tops for path in _walk(top, frozenset(), met)}):
        segments = path[len(root) :].lstrip("/").split("/") if path != given else []
        if _matches(pattern, segments) or path == given:
            status = os.stat(path)
            source = _with_folders(stores.local_source(path, path, status), given, segments)
            yield (status.st_dev, status.st_ino or source.path), source


def _walk(path: str, above: frozenset[str], met: Met) -> Iterator[str]:
    """Unlike `os.walk`, this fails on a folder that it cannot read, and follows links once."""
    if not os.path.isdir(path):
        yield path
    elif (real := os.path.realpath(path)) not in above:
        for name in os.listdir(path):
            met(inner := os.path.join(path, name))
            if _is_data(name):
                yield from _walk(inner, above | {real}, met)


def _remote(given: str, met: Met) -> Iterator[tuple[object, Source]]:
    protocol = f"{stores.scheme(given)}://"
    with stores.remote(given, "list") as store:
        literal = not _WILDCARD.search(given) or store.exists(given)
        root, pattern = (given.rstrip("/"), []) if literal else _split_pattern(given)
        if literal and store.isfile(given):
            listed = {root[len(protocol) :]: store.info(given)}
        else:
            listed = store.find(root, detail=True)
    for key, info in sorted(listed.items()):
        met(url := protocol + key)
        segments = url[len(root) + 1 :].split("/") if url != root else []
        if info["type"] == "file" and _matches(pattern, segments):
            source = Source(url, url, int(info["size"]), stores.remote_version(info))
            yield url, _with_folders(source, given, segments)
