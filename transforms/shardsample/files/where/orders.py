"""Refusing the columns whose stored values are not in the order that their owner means.

An ordered category of low, mid and high is stored as text, and a pandas `Period` as a count of
periods since 1970. To compare what is stored would give other rows than the frame does.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.errors import InputError
from shardsample.files.where import nodes, values

# The extension types whose values compare as their storage does.
_KNOWN_EXTENSIONS = ("arrow.uuid", "arrow.json", "arrow.bool8")


def check_schema(
    root: nodes.Predicate, schema: Any, paths: Mapping[str, Sequence[str]]
) -> set[str]:
    """Refuse any test but IS NULL of an unknown extension type. Return the ordered categories."""
    ordered = set()
    for name in paths.keys() & nodes.names(root):
        field = pa.field("", pa.struct(list(schema)))
        for step in paths[name]:
            field = next(inner for inner in field.type if inner.name == step)
        # Arrow leaves a type's name in the metadata if its library has not been imported.
        unloaded = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
        extension = getattr(field.type, "extension_name", unloaded)
        if extension and extension not in _KNOWN_EXTENSIONS and _is_compared(root, name):
            raise InputError(
                f"where: column {name!r} is of the type {extension!r}, whose order is not known, "
                "so it takes only IS NULL; convert it to numbers, dates or text first"
            )
        if _is_ordered(field.type):
            ordered.add(name)
    return ordered


def check_categories(root: nodes.Predicate, columns: Mapping[str, Any]) -> None:
    """Refuse `<` and its kin on an ordered category, unless its values are in that order anyway."""
    for name in (name for name in columns if _is_ordered(columns[name].type)):
        for node in nodes.walk(root):
            is_ranked = isinstance(node, nodes.Compare) and node.operator != "="
            if is_ranked and nodes.Column(name) in (sides := nodes.children(node)):
                chunks = getattr(columns[name], "chunks", [columns[name]])
                if not all(_is_in_order(chunk.dictionary, sides) for chunk in chunks):
                    raise InputError(
                        f"where: column {name!r} is a category with an order of its own, which "
                        "<, > and BETWEEN would not follow; list the values that you want with IN"
                    )


def _is_in_order(dictionary: Any, sides: Sequence[nodes.Node]) -> bool:
    """Whether the categories ascend. A file may hold only some, so quoted text must be one."""
    categories = values.plain(dictionary)
    if not len(categories):
        return True
    if values.of_column(categories).kind == "text":
        texts = {side.value for side in sides if isinstance(side, nodes.Literal)}
        if not texts <= set(categories.to_pylist()):
            return False
    is_nested = pa.types.is_nested(categories.type)
    return not is_nested and pc.all(pc.less(categories[:-1], categories[1:])).as_py() is not False


def _is_ordered(kind: Any) -> bool:
    return bool(pa.types.is_dictionary(kind) and kind.ordered)


def _is_compared(root: nodes.Predicate, name: str) -> bool:
    tests = (node for node in nodes.walk(root) if not isinstance(node, nodes.IsNull))
    return any(nodes.Column(name) in nodes.children(node) for node in tests)
