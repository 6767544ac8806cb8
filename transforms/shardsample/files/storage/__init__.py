"""Where bytes live: listing, ranged reads, codecs, whole-or-nothing writes. It knows no format."""

from shardsample.files.storage.compression import (
    compress,
    is_named_as_packed,
    open_content,
    strip_suffix,
)
from shardsample.files.storage.content import Source
from shardsample.files.storage.listing import find, names_in, would_list
from shardsample.files.storage.stores import (
    STDIN,
    as_path,
    current_version,
    descriptor,
    is_remote,
    needs_spark,
    read_all,
    scheme,
    size_in,
)
from shardsample.files.storage.writing import Staged

__all__ = [
    "STDIN",
    "Source",
    "Staged",
    "as_path",
    "compress",
    "current_version",
    "descriptor",
    "find",
    "is_named_as_packed",
    "is_remote",
    "names_in",
    "needs_spark",
    "open_content",
    "read_all",
    "scheme",
    "size_in",
    "strip_suffix",
    "would_list",
]
