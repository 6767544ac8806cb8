"""What `deltalake` passes over in a log: a commit that lost its actions."""

import json
import re
from typing import Any

from shardsample.files import storage

_NAME = re.compile(r"(\d{20})\.(json|crc|checkpoint\.(?:.+\.)?(?:parquet|json))$")
_SHORTEST_ACTION = len('{"txn":{}}')
_RESTORE = "restore it, or give an older --snapshot"


def check_whole(root: str, version: int, count: int) -> None:
    """Refuse a log that lost actions, which deltalake passes over. It gave `count` live files.

    The files that make up a version are its last checkpoint, and the commits after that.
    """
    folder = f"{root}/_delta_log"
    matches = filter(None, map(_NAME.match, sorted(storage.names_in(folder))))
    files = [(int(m[1]), m[2], f"{folder}/{m[0]}") for m in matches if int(m[1]) <= version]
    start = max((number for number, kind, _ in files if "checkpoint" in kind), default=-1)
    paths = [path for number, kind, path in files if number == start and "checkpoint" in kind]
    paths += [path for number, kind, path in files if number > start and kind == "json"]
    stamps = storage.overlapped(storage.current_version, paths, str)
    for path, stamp in zip(paths, stamps, strict=True):
        if stamp and storage.size_in(stamp) < _SHORTEST_ACTION:
            raise ValueError(f"{path} is empty, so its changes are lost; {_RESTORE}")
    totals = f"{folder}/{version:020}.crc"
    if (version, "crc", totals) in files and (expected := _count_in(totals)) not in (None, count):
        raise ValueError(
            f"{totals} counts {expected:,} files and the commits give {count:,}, so one of "
            f"them is cut off or damaged; {_RESTORE}"
        )


def _count_in(path: str) -> Any:
    try:
        return json.loads(storage.read_all(path))["numFiles"]
    except (ValueError, KeyError, TypeError):  # It is optional, and is written after the commit.
        return None
