"""Listing no more of a bucket than an input can match."""

import asyncio
from collections.abc import Sequence

from shardsample.files.storage import patterns
from shardsample.files.storage.remote.store import Entry, Store


async def search(store: Store, given: str) -> tuple[str, list[str], list[Entry]]:
    """The input's root, its pattern from there on, and every entry that was passed on the way."""
    if entries := await _named(store, given):  # A name that exists is never a pattern.
        return given.rstrip("/"), [], entries
    root, pattern = patterns.split(given)
    if pattern and root.count("/") < 2:
        raise OSError("a bucket's name cannot be a pattern")
    return root, pattern, await _matching(store, root + "/", pattern) if pattern else []


async def _named(store: Store, given: str) -> list[Entry]:
    """The object of this name, or else the folder. An empty object may only mark a folder."""
    folder = given.rstrip("/") + "/"
    if patterns.WILDCARD.search(given.split("/")[2]):
        return []
    if given.endswith("/") or given.count("/") == 2:
        return await store.listed(folder, deep=True)
    # One may be allowed to read an object and not to list, or to look only inside the folder.
    [file] = await asyncio.gather(store.stat(given), return_exceptions=True)
    if isinstance(file, Entry) and file.size:
        return [file]
    try:
        inside = await store.listed(folder, deep=True)
    except OSError:
        if not isinstance(file, Entry):
            raise
        inside = []
    if isinstance(file, BaseException) and not inside and not patterns.WILDCARD.search(given):
        raise file
    return inside or ([file] if isinstance(file, Entry) else [])


async def _matching(store: Store, root: str, pattern: Sequence[str]) -> list[Entry]:
    """Level by level, all the folders of a level at once."""
    passed: list[Entry] = []
    level = [(root, 0)]  # Each folder, and how many segments of the pattern led to it.
    start = patterns.WILDCARD.split(pattern[0])[0]
    while level:
        # Past the pattern's end, or from a `**` on, everything in a folder may count.
        deep = [depth == len(pattern) or pattern[depth] == "**" for _, depth in level]
        calls = [(folder + start, d) for (folder, _), d in zip(level, deep, strict=True)]
        listings = await store.each(store.listed, calls)
        deeper = []
        for (folder, depth), is_deep, entries in zip(level, deep, listings, strict=True):
            passed += entries
            for url in () if is_deep else (entry.url for entry in entries):
                if url == folder + "/":
                    deeper.append((url, depth))
                elif url != folder and url.endswith("/"):
                    fits = patterns.fits(pattern[depth], url[len(folder) : -1])
                    deeper += [(url, depth + 1)] * fits
        level, start = deeper, ""
    return list(set(passed))
