"""Finding the files that the inputs stand for, and reading them as they are stored.

Each function here takes a local path or a URL, and leaves the work to `local` or to `remote`.
"""

import os
import sys
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import BinaryIO, TypeVar

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import local, paths
from shardsample.files.storage.codecs import is_named_as_packed
from shardsample.files.storage.content import Source, changed, failing_to, spool

T = TypeVar("T")
R = TypeVar("R")
AT_ONCE = 32  # How many remote files are waited for together.


def find(
    inputs: Sequence[str],
    counted: Collection[str] = (),
    met: Callable[[str], None] = lambda _: None,
) -> list[Source]:
    """List the files of each input in name order. A file that is named twice is listed once.

    An input may be empty if it once held some of the files that a state has `counted`.
    `met` is told of every path that the listing passes, bookkeeping included.
    """

    def files_of(given: str) -> list[tuple[object, Source]]:
        if paths.needs_spark(given):
            raise InputError(f"{given}: only Spark can open this kind of URL; use --engine spark")
        search = local.find
        if paths.is_remote(given):
            from shardsample.files.storage.remote import find as search
        try:
            matches = list(search(given, met))
        except OSError as error:
            raise InputError(f"{error.filename or given}: {reason(error)}") from error
        if not matches and not (counted and _was_emptied(given, counted)):
            raise InputError(f"{paths.shown(given)}: {_why_empty(given)}")
        return matches

    found: dict[object, Source] = {}
    for matches in overlapped(files_of, inputs, str):
        for identity, source in matches:
            found.setdefault(identity, source)
    return list(found.values())


def _was_emptied(given: str, counted: Collection[str]) -> bool:
    """Tell an emptied input from a mistyped one. A store has no empty folders, so ask the state."""
    place = paths.as_path(given)
    if os.path.isdir(place):
        return True
    root, pattern = paths.root_and_pattern(place)
    could_be = paths.is_remote(given) or (bool(pattern) and os.path.isdir(root or "."))
    return could_be and any(path != given and paths.would_list(given, path) for path in counted)


def _why_empty(given: str) -> str:
    """Say why an input stands for no file."""
    if paths.is_web(given):
        return "the server has no such file"
    if os.path.isdir(paths.as_path(given)):
        return "the folder holds no data files"
    return "matches no file" if paths.WILDCARD.search(given) else "no such file or folder"


def names_in(folder: str, *, strict: bool = False) -> list[str]:
    """List the names directly in a folder. There are none if it is no folder.

    One that cannot be listed is an error if `strict`, and otherwise has none too.
    """
    with nullcontext() if strict else suppress(InputError):
        if paths.is_web(folder) or not paths.is_remote(folder):
            return local.names_in(folder)
        from shardsample.files.storage.remote import keys_below

        return [key.rstrip("/") for key in keys_below(folder, deep=False) if key.strip("/")]
    return []


def files_below(folder: str) -> list[str]:
    """List the path from `folder` to each file at any depth, hidden or not. It need not exist.

    A link counts as a file, so that nothing outside the folder is ever named.
    """
    if not paths.is_remote(folder):
        return sorted(local.files_below(folder))
    from shardsample.files.storage.remote import keys_below

    return sorted(key for key in keys_below(folder, deep=True) if key and not key.endswith("/"))


def current_version(path: str) -> str | None:
    """Return a text that changes when the file does, or None if there is no such file."""
    if not paths.is_remote(path):
        return local.version_of(os.stat(path)) if os.path.exists(path) else None
    from shardsample.files.storage.remote import stat

    entry = stat(path)
    return entry.version if entry else None


def read_all(path: str) -> bytes:
    """Read the whole of a small file."""
    if paths.is_remote(path):
        from shardsample.files.storage.remote import store_of, wait

        store = store_of(path)
        return wait(path, "read", store.retried(store.get, path, None)).data
    with failing_to("read", path), open(paths.as_path(path), "rb") as file:
        return file.read()


def azure_options(url: str) -> dict[str, str]:
    """Give deltalake what it needs to open an Azure URL with our credentials, or else nothing."""
    if not paths.is_azure(url):
        return {}
    from shardsample.files.storage.remote import store_of, wait

    return wait(url, "read", store_of(url).options(url))


@contextmanager
def open_source(source: Source) -> Iterator[BinaryIO]:
    """Open for reading, and make sure that what is read is the file that was listed."""
    with failing_to("read", source.name):
        try:
            with _open(source) as file:
                yield file
        except Exception as error:
            # A file that changed explains any other error, so it is the one to report.
            if _has_changed(source):
                raise changed(source) from error
            raise
    # A store tells the version with each reply, so it need not be asked again.
    if not paths.is_remote(source.path) and _has_changed(source):
        raise changed(source)


def _open(source: Source) -> AbstractContextManager[BinaryIO]:
    """Open a file of any kind. Standard input stays open afterwards."""
    if not paths.is_remote(source.path):
        is_stdin = source.path == paths.STDIN
        return nullcontext(sys.stdin.buffer) if is_stdin else open(source.path, "rb")
    from shardsample.files.storage.remote import store_of

    return store_of(source.path).open(source)


def _has_changed(source: Source) -> bool:
    """Tell whether the file is known to differ from the one that was listed."""
    with suppress(InputError):  # If the store is out of reach, the first error tells more.
        if source.version:  # A web server that has stopped honouring ranges tells no version.
            now = current_version(source.path)
            return now not in (source.version, "") or local.is_another(source)
    return False


def copied(source: Source, cleanup: ExitStack) -> Source:
    """Copy a pipe to a temporary file, which any process here can read until `cleanup` ends."""
    with open_source(source) as pipe:
        path = spool(pipe, cleanup, source.name, is_named=True).name
    return local.source_of(path, source.name, os.stat(path), source.folders)


def overlapped(
    work: Callable[[T], R], items: Sequence[T], path: Callable[[T], str]
) -> Generator[R, None, None]:
    """Do `map(work, items)`. If the items' paths are remote, work on the next few meanwhile.

    Results and errors come in the order of the items, so nothing depends on the timing.
    """
    if len(items) < 2 or not all(paths.is_remote(path(item)) for item in items):
        yield from map(work, items)
        return
    from shardsample.files.storage.remote.store import in_threads

    # A packed file that is open holds over 10 MB of unpacked blocks.
    is_packed = any(is_named_as_packed(paths.shown(path(item))) for item in items)
    yield from in_threads(work, items, AT_ONCE // 2 if is_packed else AT_ONCE)
