"""What a name says: the kind of place, the files that a pattern stands for, and its secrets.

Nothing is opened here. The rules for patterns are the same on a disk and in a store.
"""

import fnmatch
import os
import re
from collections.abc import Sequence
from itertools import takewhile
from urllib.parse import unquote

from shardsample.files.storage import azure_accounts

STDIN = "-"
# The schemes that our own clients open, each with the extra that installs its client.
EXTRAS = {"s3": "s3", "gs": "gcs", "http": "http", "https": "http"}
EXTRAS |= dict.fromkeys(("az", "abfs", "abfss"), "azure")
FolderColumns = tuple[tuple[str, str | None], ...]  # The name and value of each; None is null.


def scheme(path: str) -> str | None:
    """Return a URL's scheme in lower case, or None for a plain path."""
    match = re.match(r"([a-z][a-z0-9+.-]+)://|(dbfs|file|hdfs|viewfs):/", path, re.IGNORECASE)
    return None if match is None else (match[1] or match[2]).lower()


def is_remote(path: str) -> bool:
    """Tell whether this is a URL that our own clients open."""
    return scheme(path) in EXTRAS


def is_web(path: str) -> bool:
    """Tell whether this is the address of a file on a web server."""
    return scheme(path) in ("http", "https")


def is_azure(path: str) -> bool:
    """Tell whether this is a URL in Azure Storage."""
    return EXTRAS.get(scheme(path) or "") == "azure"


def one_spelling(path: str) -> str:
    """Return the same text for all the URLs of one object. Only Azure has several."""
    return azure_accounts.one_spelling(path) if is_azure(path) else path


def needs_spark(path: str) -> bool:
    """Tell whether this is a URL that only Hadoop's client can open."""
    return scheme(path) not in (None, "file", *EXTRAS)


def spark_opens(path: str) -> bool:
    """Tell whether a job on Spark leaves it to Hadoop, which has the cluster's credentials."""
    return needs_spark(path) or scheme(path) in ("abfs", "abfss")


def as_path(given: str) -> str:
    """Take off any `file:`, and expand `~`, which no shell does for a config file."""
    if scheme(given) == "file":
        return re.sub(r"^file:(//(localhost(?=/))?)?", "", given, flags=re.IGNORECASE)
    return os.path.expanduser(given)


def shown(path: str) -> str:
    """Take the password and the query off a web address, since they may be secrets."""
    return re.sub(r"(?<=://)[^/?#]*@|[?#].*", "", path) if is_web(path) else path


def descriptor(path: str) -> int | None:
    """Return the number of the open file that a name such as /dev/stderr stands for."""
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", path)
    return int(match[1]) if match else {"/dev/stdout": 1, "/dev/stderr": 2}.get(path)


WILDCARD = re.compile(r"[*?[]")


def is_data(name: str) -> bool:
    """Apply Hadoop's rule, by which `_SUCCESS`, `_temporary` and `.part.crc` are not data."""
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return not hidden and not name.endswith((".crc", "_$folder$"))


def root_and_pattern(given: str) -> tuple[str, list[str]]:
    """Return the folder before the first wildcard, and the segments from there on."""
    segments = given.rstrip("/").split("/")
    first = next((i for i, s in enumerate(segments) if WILDCARD.search(s)), len(segments))
    root = "/".join(segments[:first]) or ("/" if given.startswith("/") else "")
    return root, list(filter(None, segments[first:]))


def below(root: str, path: str) -> list[str]:
    """Return the names that lead from `root` to `path`. Two slashes in a key count as one."""
    return list(filter(None, path[len(root) :].split("/")))


def fits(glob: str, name: str) -> bool:
    """Tell whether a name fits one segment of a pattern. A hidden one must be asked for."""
    return (is_data(name) or glob.startswith((".", "_"))) and fnmatch.fnmatchcase(name, glob)


def matches(pattern: Sequence[str], names: Sequence[str]) -> bool:
    """Tell whether the pattern names this data file, or a folder above it."""
    if not pattern:
        return all(map(is_data, names))
    if not names:
        return False
    if pattern[0] == "**":
        return (is_data(names[0]) and matches(pattern, names[1:])) or matches(pattern[1:], names)
    return fits(pattern[0], names[0]) and matches(pattern[1:], names[1:])


def folder_columns(given: str, names: Sequence[str]) -> FolderColumns:
    """Read a file's columns from its `column=value` folders.

    `names` lead from the input `given` to the file. Those that end the input's name count as well.
    """
    named = given.rstrip("/").split("/") if names and not WILDCARD.search(given) else []
    above = list(takewhile(lambda name: "=" in name, reversed(named)))[::-1]
    pairs = [name.split("=", 1) for name in [*above, *names[:-1]] if "=" in name[1:]]
    null = "__HIVE_DEFAULT_PARTITION__"
    return tuple({unquote(k): None if v == null else unquote(v) for k, v in pairs}.items())


def would_list(given: str, path: str) -> bool:
    """Tell whether a file at `path` is, or once written would be, one of the input `given`."""
    if given == STDIN or is_remote(given) != is_remote(path):
        return False
    given, path = (one_spelling(as_path(name)) for name in (given, path))
    root, pattern = (given, []) if os.path.exists(given) else root_and_pattern(given)
    if not is_remote(given):
        root, path = os.path.realpath(root), os.path.realpath(path)
    root = root.rstrip("/")
    if path == root:
        return not pattern
    return path.startswith(root + "/") and matches(pattern, below(root, path))


# Parameters that grant access, and so differ from one link to the next for the same file.
_GRANTS = re.compile(
    r"x-(amz|goog|oss)-.*|(access|auth|api|private|security)?[-_]?token|api[-_]?key|password"
    r"|sig|signature|jwt|expires|policy|key-pair-id|(aws|oss)accesskeyid|googleaccessid"
)
# The rest of an Azure signature. Without `sig` beside them, names this short may mean anything.
_OF_AZURE = re.compile(r"s(v|s|r|rt|p|t|e|i|ip|pr|dd|es|aoid|uoid|cid|k(oid|tid|t|e|s|v))")
_MARK = "#query-"


def without_secrets(path: str) -> str:
    """Name a file in a way that is safe to store, and that stays when its link is signed anew.

    What else the query holds may choose the file, so a digest of it is kept. The result is not an
    address to fetch, and is its own result.
    """
    if not is_web(path):
        return path
    if re.fullmatch(rf"{re.escape(shown(path))}{_MARK}[0-9a-f]{{32}}", path):
        return path
    import hashlib

    pairs = filter(None, path.partition("#")[0].partition("?")[2].split("&"))
    named = [(unquote(pair.partition("=")[0]).lower(), pair) for pair in pairs]
    is_azure = any(name == "sig" for name, _ in named)
    query = "&".join(
        pair
        for name, pair in named
        if not (_GRANTS.fullmatch(name) or (is_azure and _OF_AZURE.fullmatch(name)))
    )
    digest = hashlib.sha256(query.encode(errors="surrogateescape")).hexdigest()[:32]
    return shown(path) + (_MARK + digest if query else "")
