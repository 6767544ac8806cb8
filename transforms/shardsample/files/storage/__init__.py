"""This package knows where bytes live and how they are packed, and nothing of any format.

`reading.find` turns what the user typed into `Source`s, and `compression.open_content` opens one
with its codecs taken off: start with those two. `writing.Staged` is a file that appears whole or
not at all. `local` does the work on this machine, and `remote` in stores and on web servers.

It imports only `errors`. `remote` is imported inside functions, so that a local run never loads it.
"""

from shardsample.files.storage.codecs import is_named_as_packed, strip_suffix
from shardsample.files.storage.compression import compress, compressing, open_content
from shardsample.files.storage.content import Source, size_in, temporary_space
from shardsample.files.storage.local import STAGED, staged_name
from shardsample.files.storage.paths import (
    STDIN,
    as_path,
    descriptor,
    is_data,
    is_remote,
    is_web,
    needs_spark,
    scheme,
    shown,
    spark_opens,
    without_secrets,
    would_list,
)
from shardsample.files.storage.reading import (
    AT_ONCE,
    azure_options,
    copied,
    current_version,
    files_below,
    find,
    names_in,
    overlapped,
    read_all,
)
from shardsample.files.storage.writing import Staged, check_writable, publish, remove

__all__ = [
    "AT_ONCE",
    "STAGED",
    "STDIN",
    "Source",
    "Staged",
    "as_path",
    "azure_options",
    "check_writable",
    "compress",
    "compressing",
    "copied",
    "current_version",
    "descriptor",
    "files_below",
    "find",
    "is_data",
    "is_named_as_packed",
    "is_remote",
    "is_web",
    "names_in",
    "needs_spark",
    "open_content",
    "overlapped",
    "publish",
    "read_all",
    "remove",
    "scheme",
    "shown",
    "size_in",
    "spark_opens",
    "staged_name",
    "strip_suffix",
    "temporary_space",
    "without_secrets",
    "would_list",
]
