"""Keys and records get names here that are the same in every process.

A key crosses a shuffle as the name of its group, and as bytes from which it is restored.

A record that has no row id is given one, so that a seed alone is repeatable under any bundling.
Equal records are brought together by a fingerprint, and numbered from 0. Which of them gets which
number cannot matter, so the set of ids depends on the data alone. No two records share an id, so
the sample is as uniform as one by any other unique ids, even if two different records share a
fingerprint.
"""

import copyreg
import pickle
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from types import FunctionType
from typing import Any

import apache_beam as beam
from apache_beam import Row, coders, typehints
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints.typehints import TupleConstraint
from xxhash import xxh3_128_digest

from shardsample.beam.call import require_one_firing
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.design.keys import group_name
from shardsample.design.reservoirs import AnyReservoir, Filler

_USUAL = coders.FastPrimitivesCoder()
_MAX_REMEMBERED = 10_000
_LONG = 512  # A key of this many bytes is named by its hash.
_LITERALS = frozenset({str, bytes, float, bool, complex, type(None)})


class KeyCoder(coders.Coder):
    """This is Beam's usual coder, with its key coder for the keys that that cannot pickle.

    Neither is enough alone. The key coder refuses dates and decimals, and a worker cannot pickle
    the classes of the user's script.
    """

    def __init__(self, key_type: object) -> None:
        self._coder = coders.registry.get_coder(key_type)
        self._remembered: dict[object, tuple[str, bytes]] = {}

    def encode(self, key: object) -> bytes:
        try:
            return b"u" + bytes(_USUAL.encode(key))
        except (pickle.PicklingError, AttributeError, TypeError):
            return b"k" + bytes(self._key_coder.encode(key))

    def decode(self, encoded: bytes) -> Any:
        return (_USUAL if encoded[:1] == b"u" else self._key_coder).decode(encoded[1:])

    def name(self, key: object) -> str:
        """Give the `group_name`, or Beam's encoding for the keys that only Beam can group."""
        if type(key) is beam.Row and isinstance(self._coder, coders.FastPrimitivesCoder):
            return "r" + self.name(tuple(vars(key).items()))  # Beam has no coder without a schema.
        with suppress(TypeError):
            return group_name(key)
        try:
            encoded = self._key_coder.encode(key)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"cannot group by a key of type {type(key).__name__} ({key!r}); use text, bytes, "
                "numbers, dates, None, a tuple of those, or a type with a deterministic Beam coder"
            ) from error
        with suppress(TypeError):
            # A `beam.Row` that has crossed a shuffle is a named tuple, and both are one group.
            return group_name(self._key_coder.decode(encoded))
        # A key whose class is in the user's script carries all the code of that class.
        return f"x{encoded.hex()}" if len(encoded) < _LONG else "h" + sha256(encoded).hexdigest()

    def label(self, key: object) -> tuple[str, bytes]:
        """Give the name and the bytes, and remember them for callers that ask for each element."""
        try:
            return self._remembered[key]
        except TypeError:  # A list, for one, cannot be hashed.
            return self.name(key), self.encode(key)
        except KeyError:
            if len(self._remembered) == _MAX_REMEMBERED:
                self._remembered.clear()
        return self._remembered.setdefault(key, (self.name(key), self.encode(key)))

    @cached_property
    def _key_coder(self) -> coders.Coder:
        return self._coder.as_deterministic_coder("shardsample")


class Pairs(TupleConstraint):
    """This hint is `KV[key, value]`, but with a `KeyCoder` where the key's own coder may pickle.

    Beam encodes a few elements of every PCollection to measure them. So, like Beam's own grouping,
    we must choose the key coder of our input and output, even though we shuffle neither.
    """


class _PairCoder(coders.TupleCoder):
    """This is the coder that Beam finds for the hint `Pairs`."""

    def __init__(self, key_type: object, value_type: object) -> None:
        self._own, value = map(coders.registry.get_coder, (key_type, value_type))
        super().__init__([self._own if self._own.is_deterministic() else KeyCoder(key_type), value])

    @classmethod
    def from_type_hint(cls, hint: Pairs, registry: object) -> "_PairCoder":
        return cls(*hint.tuple_types)

    def key_coder(self) -> coders.Coder:
        return self._own  # Another step that groups the same PCollection starts from this.


coders.registry.register_coder(Pairs, _PairCoder)


class NumberedFiller(Filler):
    """This filler takes records that come as (row id, record)."""

    def reservoir(self, stream: int = 0, group: str | None = None) -> AnyReservoir:
        return PriorityReservoir(self.design.size.capacity(group or ""), seed=self.design.seed)

    def add(self, reservoir: Any, item: Any) -> Any:
        row_id, record = item
        return reservoir.add(record, 1.0 if self.weight is None else self.weight(record), row_id)


def number(pcoll: beam.PCollection, keys: KeyCoder | None = None) -> beam.PCollection:
    """Turn each record into (row id, record). Given `keys`, do so to the value of each pair."""
    require_one_firing(pcoll, "a seed alone", "give row_id= as well")
    element, windows = pcoll.element_type or typehints.Any, pcoll.windowing.windowfn
    coder = coders.registry.get_coder(element if keys is None else element.tuple_types[1])
    marked = pcoll | "Fingerprint" >> beam.Map(_mark, coder, keys, windows.is_merging())
    marked.element_type = typehints.KV[bytes, typehints.KV[bytes, element]]
    count = beam.FlatMap(_count, windows.get_window_coder(), keys is not None)
    numbered = marked | "GroupEqual" >> beam.GroupByKey() | "Number" >> count
    key = bytes if keys is None else element.tuple_types[0]
    numbered.element_type = Pairs((key, typehints.Any))
    return numbered


def _mark(
    element: Any, coder: coders.Coder, keys: KeyCoder | None, merging: bool
) -> tuple[bytes, tuple[bytes, Any]]:
    """Key an element and its fingerprint so that equal elements meet."""
    name, record = ("", element) if keys is None else (keys.label(element[0])[0], element[1])
    if not isinstance(coder, coders.FastPrimitivesCoder):
        # A shuffle may change a record, as from 1 to 1.0 in a field of floats. Whether or not the
        # record has crossed one, take it as it would be afterwards.
        record = coder.decode(coder.encode(record))
    digest = fingerprint(record if keys is None else (name, record))
    # Sessions form for each key, so only the group's own key keeps a session in one piece.
    return (ascii(name).encode() if merging else digest), (digest, element)


def _count(
    group: tuple[bytes, Iterable[tuple[bytes, Any]]],
    window_coder: coders.Coder,
    keyed: bool,
    window: BoundedWindow = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    """Give each element a row id: its fingerprint, its window, and its number among its equals."""
    place = window_coder.encode(window)  # So that identical windows make different picks.
    counts: dict[bytes, int] = {}
    for digest, element in group[1]:
        counts[digest] = counts.get(digest, -1) + 1
        row_id = digest + place + counts[digest].to_bytes(8)
        yield (element[0], (row_id, element[1])) if keyed else (row_id, element)


def fingerprint(record: object) -> bytes:
    """Digest a record's contents, in the same way in every process.

    Pickles would not do: they depend on the order of dicts and sets, and on which parts are one
    object. Beam's deterministic coder would, but it refuses dates, decimals and most classes.
    """
    try:
        return xxh3_128_digest(_spell(record).encode())
    except (TypeError, RecursionError) as error:
        raise TypeError(
            f"a seed alone identifies records by their contents, and cannot read those of a "
            f"{type(record).__name__} ({error}); give row_id= as well, or leave the seed out"
        ) from None


def _spell(value: Any) -> str:
    """Spell a value as text that depends only on its contents."""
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


def _spell_object(value: object) -> str:
    """Spell any other object as the parts that pickle would rebuild it from."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe
    # Arguments and state, then iterators over list items and dict items.
    parts = [*recipe[1:3], *(list(items or ()) for items in recipe[3:5])]
    return type(value).__qualname__ + _spell(parts)
