"""A digest of a record's contents that is the same in every process.

Pickles are not: they depend on the order of dicts and sets, and on which parts are one object.
Beam's deterministic coder is, but it refuses dates, decimals and most classes.
"""

import copyreg
from collections.abc import Mapping, Set
from types import FunctionType
from typing import Any

from apache_beam import Row
from xxhash import xxh3_128_digest

_LITERALS = frozenset({str, bytes, float, bool, complex, type(None)})


def fingerprint(record: Any) -> bytes:
    try:
        return xxh3_128_digest(_spell(record).encode())
    except (TypeError, RecursionError) as error:
        raise TypeError(
            f"a seed alone identifies records by their contents, and cannot read those of a "
            f"{type(record).__name__} ({error}); give row_id= as well, or leave the seed out"
        ) from None


def _spell(value: Any) -> str:
    kind = type(value)
    if kind is int:
        return hex(value)  # Python refuses to print long integers in decimal.
    if kind in _LITERALS:
        return ascii(value)  # `repr` depends on the release's Unicode tables.
    # A shuffle turns a Row into a named tuple, for whose class Beam makes up a name in each run.
    if isinstance(value, tuple | Row):
        return f"({','.join(map(_spell, value))})"
    if isinstance(value, list):
        return f"[{','.join(map(_spell, value))}]"
    if isinstance(value, Mapping):
        return f"{{{','.join(sorted(f'{_spell(k)}:{_spell(v)}' for k, v in value.items()))}}}"
    if isinstance(value, Set):
        return f"<{','.join(sorted(map(_spell, value)))}>"
    if isinstance(value, type | FunctionType):  # Without the module, which may be `__main__`.
        return value.__qualname__
    if hasattr(value, "SerializePartialToString"):  # Protocol buffers hold maps in any order.
        return ascii(value.SerializePartialToString(deterministic=True))
    return _spell_object(value)


def _spell_object(value: Any) -> str:
    """Any other object is the parts that pickle would rebuild it from."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe
    # Arguments and state, then iterators over list items and dict items.
    parts = [*recipe[1:3], *(list(items or ()) for items in recipe[3:5])]
    return type(value).__qualname__ + _spell(parts)
