"""One schema for files whose schemas differ, where that changes no value."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import pyarrow as pa

from shardsample.files.columns.names import all_paths, nested_paths, require_paths
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.layout import ArrowLayout
from shardsample.files.formats.interface import Key
from shardsample.files.formats.query import Query

# The types of a family differ only in what they can hold. The later one holds the earlier.
_FAMILIES = (
    ("string", "string_view", "large_string"),
    ("binary", "binary_view", "large_binary"),
    ("int8", "int16", "int32", "int64"),
    ("uint8", "uint16", "uint32", "uint64"),
    ("float", "double"),
)


@dataclasses.dataclass(frozen=True)
class CommonLayout(ArrowLayout):
    """Columns are matched by name, and come in the order in which the files bring them."""

    is_empty: bool = False  # A file with no rows has no say, unless all are so.
    lacking: tuple[str, ...] = ()  # The columns that only some of the files have.
    origins: tuple[int, ...] = ()  # The first file to have each column, if the files differ.
    floats: tuple[str, ...] = ()  # The columns where some files have integers and others floats.

    SAVED = ArrowLayout.SAVED | {
        "is_empty": "is_empty",
        "lacking": "lacking",
        "origins": "origins",
        "floats": "floats",
    }

    LACKING: ClassVar[str] = "their rows are null there"

    def may_lack(self, query: Query) -> Sequence[str]:
        return (
            query.named if self.is_empty else query.optional
        )  # `audit` sees that some file has them.

    def join(self, later: Self) -> Self:
        if self.is_empty or later.is_empty:
            return self if later.is_empty else later
        ours, theirs = ((x.schema, x.lacking, x.floats, x.unread) for x in (self, later))
        if ours == theirs and not self.origins:
            return self
        joined = self.matched(later)
        joined = dataclasses.replace(joined, schema=joined.common(self.schema, later.schema, later))
        return joined.noting_floats(self, later)

    def matched(self, later: Self) -> Self:
        """With the names of the columns of both, and as yet the schema of the first."""
        columns, origins = self.columns, self.origins or (self.file,) * len(self.columns)
        if len({*columns}) < len(columns) or len({*later.columns}) < len(later.columns):
            self.require_same_columns(later, "schema")  # A repeated name is known by its place.
        else:
            first = dict(zip(columns, origins, strict=True))
            theirs = later.origins or (later.file,) * len(later.columns)
            for name, origin in zip(later.columns, theirs, strict=True):
                if name not in first or origin < first[name]:
                    first.pop(name, None)
                    first[name] = origin
            columns = tuple(sorted(first, key=first.__getitem__))
            origins = tuple(first[name] for name in columns)
        if set(origins) <= {self.file}:
            origins = ()
        lacking = {*self.lacking, *later.lacking, *({*self.columns} ^ {*later.columns})}
        unread = (*sorted({*self.unread, *later.unread}),)
        return dataclasses.replace(
            self, columns=columns, origins=origins, lacking=(*sorted(lacking),), unread=unread
        )

    def noting_floats(self, *parts: Self) -> Self:
        """Of the layout that joins these."""
        floats, schema = {name for part in parts for name in part.floats}, self.sample_schema
        for part in parts:
            for index, field in enumerate(part.sample_schema):
                if rows.becomes_float(field.type, rows.find(schema, field.name, index).type):
                    floats.add(field.name)
        return dataclasses.replace(self, floats=(*sorted(floats),))

    def common(self, ours: bytes, theirs: bytes, later: Self) -> bytes:
        """The schema of `self.columns` that holds the rows of both."""
        first, second = rows.schema_of(ours), rows.schema_of(theirs)
        fields = []
        for index, name in enumerate(self.columns):
            found = [f for s in (first, second) if (f := rows.find(s, name, index)) is not None]
            field = found[0].with_nullable(True) if len(found) == 1 else _common_field(*found)
            if field is None:
                raise self.differs(later, f"schema ({' and '.join(map(rows.describe, found))})")
            fields.append(field)
        return bytes(pa.schema(fields, first.metadata).serialize())

    def rearranged(self, kept: Sequence[int], added: Mapping[str, type]) -> Self:
        layout = super().rearranged(kept, added)
        lacking, floats = (
            tuple(sorted({*names} & {*layout.columns})) for names in (self.lacking, self.floats)
        )
        return dataclasses.replace(layout, lacking=lacking, origins=(), floats=floats)

    def audit(self, items: Sequence[Any], keys: Sequence[Key], query: Query) -> list[str]:
        self.positions(query.columns)
        paths = all_paths(
            self.columns + self.folders + self.unread, nested_paths(self.sample_schema)
        )
        require_paths(query.named, paths, self.name, may_be_garbled=False)
        notes = []
        if self.lacking:
            notes.append(f"no column {_listed(self.lacking)}; {self.LACKING}")
        if self.floats:
            notes.append(
                f"integers in {_listed(self.floats)}, and others floats; all are floats here"
            )
        return [f"some of the files have {note}" for note in notes]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)


def _common_field(a: Any, b: Any) -> Any:
    kind = _common_type(a.type, b.type)
    return None if kind is None else a.with_type(kind).with_nullable(a.nullable or b.nullable)


def _common_type(a: Any, b: Any) -> Any:
    """None if there is no such type."""
    if a == b or b == pa.null():
        return a
    if a == pa.null():
        return b
    for named, plain in ((a, b), (b, a)):
        # Older releases of pyarrow give only the storage of a UUID, and JSON as bytes.
        if isinstance(named, pa.BaseExtensionType):
            is_json = named.extension_name == "arrow.json" and plain == pa.binary()
            return named if is_json or plain == named.storage_type else None
    if pa.types.is_dictionary(a) or pa.types.is_dictionary(b):
        values = _common_type(*(t.value_type if pa.types.is_dictionary(t) else t for t in (a, b)))
        if values is not None and a.id == b.id:
            return pa.dictionary(pa.int32(), values, a.ordered and b.ordered)
        return values
    for family in _FAMILIES:
        if str(a) in family and str(b) in family:
            return max(a, b, key=lambda kind: family.index(str(kind)))
    if any(pa.types.is_integer(x) and pa.types.is_floating(y) for x, y in ((a, b), (b, a))):
        return pa.float64()  # An integer that no float equals is refused when it is met.
    return _common_nested(a, b)


def _common_nested(a: Any, b: Any) -> Any:
    if not a.num_fields or a.num_fields != b.num_fields:
        return None
    children = [_common_field(a.field(i), b.field(i)) for i in range(a.num_fields)]
    if any(child is None for child in children):
        return None
    if pa.types.is_struct(a) and pa.types.is_struct(b):
        return pa.struct(children) if [f.name for f in a] == [f.name for f in b] else None
    if pa.types.is_map(a) and pa.types.is_map(b):
        return pa.map_(*children[0].type)
    if all(
        hasattr(t, "value_field") and not (pa.types.is_map(t) or hasattr(t, "list_size"))
        for t in (a, b)
    ):
        is_small = pa.types.is_list(a) and pa.types.is_list(b)
        return (pa.list_ if is_small else pa.large_list)(children[0])
    return None
