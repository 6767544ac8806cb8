"""The checks on where the job writes, made before any data is read."""

import os
import sys
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import combinations

from shardsample.files import InputError, storage
from shardsample_jobs.settings import Settings


def check(settings: Settings, input_files: Iterable[str], tables: Collection[str] = ()) -> None:
    """Nothing that is written may replace an input, or be taken for one by the next run.

    `tables` are the folders of the input's tables. In a log, a stray file could pass for a commit.
    """
    named = {"output": settings.output, "state": settings.state, "summary": settings.summary}
    paths = {what: path for what, path in named.items() if path}
    for (one, a), (other, b) in combinations(paths.items(), 2):
        if _identity(a) == _identity(b):
            raise InputError(f"{a}: the {one} and the {other} cannot be the same file")
    read = [*input_files, *filter(None, [settings.config])]
    if storage.STDIN in settings.inputs and os.path.isfile("/dev/stdin"):
        read.append("/dev/stdin")
    logs = tuple(f"{_location(t)}/{log}/" for t in tables for log in ("_delta_log", "metadata"))
    inputs = {_identity(path): path for path in read}
    for what, path in paths.items():
        if _identity(path) in inputs:
            raise InputError(f"{path}: the {what} would replace an input; write it elsewhere")
        for given in settings.inputs:
            if storage.would_list(given, path):
                raise InputError(
                    f"{path}: the {what} would become part of the input {given}; write it elsewhere"
                )
        if _location(path).startswith(logs):
            raise InputError(f"{path}: the {what} would lie in a table's log; write it elsewhere")
        if storage.is_remote(path) and settings.spark_reads and what == "output":
            continue  # Spark writes it with a client of its own, perhaps as a folder.
        if not storage.needs_spark(path):
            storage.check_writable(path)
        if storage.is_remote(path):
            storage.check_bucket(path)
    if not settings.output:
        with suppress(OSError):  # Standard output need not be a real file.
            status = os.fstat(sys.stdout.fileno())
            if path := inputs.get((status.st_dev, status.st_ino), ""):
                raise InputError(f"{path}: standard output goes to this input; write elsewhere")


def _identity(path: str) -> object:
    if storage.scheme(path):
        return path
    with suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return _location(path)


def _location(path: str) -> str:
    return path if storage.scheme(path) else os.path.realpath(path)
