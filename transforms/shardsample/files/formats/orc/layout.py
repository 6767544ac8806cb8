"""The layout of ORC rows, which differs from Arrow's reading of them in Spark's own types."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.schemas import CommonLayout


@dataclasses.dataclass(frozen=True)
class OrcLayout(CommonLayout):
    @classmethod
    def load(cls, fields: Mapping[str, Any]) -> Self:
        layout = super().load(fields)  # An older state has Spark's timestamps as numbers.
        schema = with_local_times(rows.schema_of(layout.schema), pa.timestamp("us"))
        return dataclasses.replace(layout, schema=bytes(schema.serialize()))


def with_local_times(schema: Any, kind: Any) -> Any:
    """With this type for Spark's `timestamp_ntz`, which it stores as a number of microseconds."""

    def change(field: Any) -> Any:
        is_marked = (field.metadata or {}).get(b"spark.sql.catalyst.type") == b"timestamp_ntz"
        is_time = is_marked and field.type in (pa.int64(), pa.timestamp("us"))
        return field.with_type(kind if is_time else arrays.with_fields(field.type, change))

    return pa.schema(map(change, schema), schema.metadata)
