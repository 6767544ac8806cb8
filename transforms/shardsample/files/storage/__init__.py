"""Where bytes live: listing, ranged reads, codecs, whole-or-nothing writes. It knows no format."""

from shardsample.files.storage.compression import compress, compressing, open_content
from shardsample.files.storage.content import Source, temporary_space
from shardsample.files.storage.drafts import STAGED, staged_name
from shardsample.files.storage.folders import unused_columns
from shardsample.files.storage.links import without_secrets
from shardsample.files.storage.listing import files_below, find, names_in
from shardsample.files.storage.overlap import AT_ONCE, overlapped
from shardsample.files.storage.paths import (
    STDIN,
    as_path,
    descriptor,
    is_remote,
    is_web,
    needs_spark,
    scheme,
    shown,
    spark_opens,
)
from shardsample.files.storage.patterns import is_data, would_list
from shardsample.files.storage.stores import (
    azure_options,
    copied,
    current_version,
    read_all,
    size_in,
)
from shardsample.files.storage.suffixes import is_named_as_packed, strip_suffix
from shardsample.files.storage.writing import Staged, check_bucket, check_writable, publish, remove

__all__ = [
    "AT_ONCE",
    "STAGED",
    "STDIN",
    "Source",
    "Staged",
    "as_path",
    "azure_options",
    "check_bucket",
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
    "unused_columns",
    "without_secrets",
    "would_list",
]
