"""Telling a table's folder from any other, and refusing files that were picked out of a table."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence

from shardsample.files import formats, storage
from shardsample.files.errors import InputError
from shardsample.files.storage import Source

METADATA_FILE = re.compile(r"\.metadata\.json(\.gz)?$")
# Hadoop's tables and a catalog's name that file so. Other programs use the suffix too.
VERSIONED = re.compile(r"(?:v(\d+)|(\d+)-[\da-f-]{36})(?:\.gz)?\.metadata\.json(?:\.gz)?$")
# The folder that holds each kind of log, and the way to read the table at {}.
_LOGS = {"_delta_log": "delta", "metadata": "iceberg", ".hoodie": "hudi", "_spark_metadata": "sink"}
_ADVICE = {
    "delta": "a Delta table; give {}/ itself as the input",
    "iceberg": "an Iceberg table; give {}/ itself as the input",
    "hudi": "a Hudi table; read {} with --engine spark --spark-format hudi",
    "sink": "a stream's output; read {} with --engine spark --spark-format with its format",
}
_IN_A_LOG = re.compile(
    rf"(?:(.*)/)?(_delta_log|\.hoodie|_spark_metadata|metadata(?=/{VERSIONED.pattern}))(/|$)"
)
_HIVE_WRITE = re.compile(r"(?:base|(?:delete_)?delta_\d{7,})_(\d{7,})(?:_\d{4})?(?:_v\d+)?")


def kinds_of(inputs: Sequence[str], catalog: str | None) -> list[str | None]:
    """Say of each input whether it is a "delta" table, an "iceberg" table, or neither."""

    def kind(given: str) -> str | None:
        if METADATA_FILE.search(given) and not _is_pattern(given):
            return "iceberg" if _is_metadata(given) else None
        # Asking a store costs requests, so a URL that looks like a file is taken for one.
        if storage.is_remote(given) and (_is_pattern(given) or _format(given)):
            return None
        return _kind_of_folder(storage.as_path(given), ("_delta_log", "metadata"))

    return ["iceberg"] * len(inputs) if catalog else list(storage.overlapped(kind, inputs, str))


def files_outside_tables(
    inputs: Sequence[str], counted: Collection[str], note: Callable[[str], None]
) -> list[Source]:
    """List the inputs, but refuse files in a table's folder, where removed rows also lie."""
    met: dict[str, str] = {}
    listed_from = set(_folders_above(inputs))

    def meet(path: str) -> None:
        if match := _IN_A_LOG.match(path):
            met[match[1] or "."] = _LOGS[match[2]]
        elif path.endswith("/metadata/"):  # A store's listing has passed it without looking inside.
            listed_from.add(path.removesuffix("/metadata/"))

    sources = storage.find(inputs, counted, meet)
    _refuse_hive_acid(sources, listed_from | {given.rstrip("/") for given in inputs})
    if met:
        for folder in _folders_above(source.name for source in sources):
            _refuse(folder, met.get(folder))
    # A listing does not pass the folders above an input, nor on this machine those of a pattern.
    typed = [source.path for source in sources if source.size and _may_be_data(source.name)]
    unseen = [f for f in _folders_above(typed) if f in listed_from or not storage.is_remote(f)]
    unlisted: dict[str, str] = {}

    def kind_of(folder: str) -> str | None:
        try:
            return _kind_of_folder(folder, ("_delta_log", "metadata", ".hoodie"), strict=True)
        except InputError as error:
            unlisted[folder] = str(error)
            return None

    for folder, kind in zip(unseen, storage.overlapped(kind_of, unseen, str), strict=True):
        _refuse(folder, kind)
    if nearest := max(unlisted, key=len, default=None):
        note(
            f"could not check that {nearest} is not a table ({unlisted[nearest]}); if it is one, "
            "the sample may hold rows that were removed from it"
        )
    return sources


def _refuse_hive_acid(sources: Sequence[Source], named: Collection[str]) -> None:
    """Refuse the files of a Hive ACID table.

    One write whose folder was named is read as it is, unless its files hold Hive's events.
    """
    for source in sources:
        folder, _, file = source.name.rpartition("/")
        table, _, name = folder.rpartition("/")
        if match := _HIVE_WRITE.fullmatch(name):
            is_padded = match[1].startswith("0")  # Unlike a date, as in base_20260101.
            if re.match(r"bucket_\d{5}", file) or (is_padded and folder not in named):
                raise InputError(
                    f"{table or '.'}: only Hive knows which rows here count, because {name}/ is "
                    "part of a Hive ACID table; export it with Hive or Trino, and sample that"
                )


def _is_metadata(given: str) -> bool:
    """Tell whether a file with the suffix of Iceberg's metadata really is that."""
    if VERSIONED.match(os.path.basename(given)):
        return True
    with storage.open_content(storage.find([given])[0]) as content:
        return bool(re.search(rb'"(table-uuid|format-version)"', content.stream.read(1 << 16)))


def _refuse(folder: str, kind: str | None) -> None:
    """Refuse the files in a folder, if it has a log of some kind."""
    if kind:
        advice = _ADVICE[kind].format(folder)
        raise InputError(
            f"{folder}: only a log says which files here count, because this is {advice}"
        )


def _kind_of_folder(folder: str, logs: Sequence[str], strict: bool = False) -> str | None:
    """Name the kind of table that a folder is, if it holds one of these logs."""
    if not storage.needs_spark(folder) and folder != storage.STDIN:
        for log in logs:
            names = storage.names_in(f"{folder.rstrip('/')}/{log}", strict=strict)
            if any(log != "metadata" or VERSIONED.match(name) for name in names):
                return _LOGS[log]
    return None


def _folders_above(paths: Iterable[str]) -> list[str]:
    """List every folder that these paths are inside, once each."""
    found: dict[str, None] = {}
    for path in paths:
        while (path := path.rpartition("/")[0]) not in found and path and not path.endswith(":/"):
            found[path] = None
    return list(found)


def _is_pattern(given: str) -> bool:
    """Tell whether an input is a glob, and not a name that happens to look like one."""
    return bool(re.search(r"[*?[]", given)) and not os.path.exists(given)


def _format(name: str) -> str | None:
    """Name the format that a file's suffix stands for, under any compression."""
    return formats.format_of(storage.strip_suffix(name))


def _may_be_data(name: str) -> bool:
    """Tell whether a table could hold this file. None holds text, and Trino's have no suffix."""
    named = _format(name)
    return formats.FORMATS[named].is_typed if named else not os.path.splitext(name)[1]
