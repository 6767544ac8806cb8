"""Writing ORC."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyarrow import orc

from shardsample.files.columns import arrays
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.writer import Outlet
from shardsample.files.formats.interface import Encoder
from shardsample.files.formats.orc import tail
from shardsample.files.formats.orc.layout import with_local_times

_STRIPE_BYTES = 16 << 20  # Compressed. The writer holds a stripe until it is full.
_WIDER = {"uint8": "int16", "uint16": "int32", "uint32": "int64", "uint64": "int64", "null": "utf8"}


class OrcEncoder(Encoder):
    def __init__(self, format: str) -> None:
        super().__init__(format)
        self._outlet = Outlet()
        self._schema: Any = None
        self._file = orc.ORCWriter(self._outlet, compression="zlib", stripe_size=_STRIPE_BYTES)

    def encode(self, table: Any) -> Iterator[bytes]:
        table = arrays.cast_leaves(table, _writable)
        if self._schema is None:
            self._schema = with_local_times(table.schema, pa.int64())
        self._file.write(rows.conform(table, self._schema))
        yield self._outlet.drain()

    def finish(self) -> bytes:
        self._file.close()
        return tail.marked_gregorian(self._outlet.drain())


def _writable(kind: Any) -> Any:
    if isinstance(kind, pa.BaseExtensionType):
        return arrays.with_leaves(kind.storage_type, _writable)
    kind = arrays.workable(kind.value_type if pa.types.is_dictionary(kind) else kind)
    return pa.type_for_alias(_WIDER[str(kind)]) if str(kind) in _WIDER else kind
