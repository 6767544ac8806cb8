"""How keys cross a shuffle: by a name that says which are one group, and as bytes."""

import pickle
from contextlib import suppress
from hashlib import sha256
from typing import Any

import apache_beam as beam
from apache_beam import coders
from apache_beam.typehints.typehints import TupleConstraint

from shardsample.design.keys import group_name

_USUAL = coders.FastPrimitivesCoder()
_MAX_REMEMBERED = 10_000
_LONG = 512


class KeyCoder(coders.Coder):
    """Beam's usual coder, and its key coder for the keys that the usual one cannot pickle.

    Neither is enough alone. The key coder refuses dates and decimals, and a worker cannot pickle
    the classes of the user's script.
    """

    def __init__(self, key_type: Any) -> None:
        self._coder = coders.registry.get_coder(key_type)
        self._strict: Any = None
        self._remembered: dict[Any, tuple[str, bytes]] = {}

    def encode(self, key: Any) -> bytes:
        try:
            return b"u" + bytes(_USUAL.encode(key))
        except (pickle.PicklingError, AttributeError, TypeError):
            return b"k" + bytes(self._key_coder().encode(key))

    def decode(self, encoded: bytes) -> Any:
        return (_USUAL if encoded[:1] == b"u" else self._key_coder()).decode(encoded[1:])

    def name(self, key: Any) -> str:
        """The core's `group_name`, or Beam's encoding for the keys that only Beam can group."""
        if type(key) is beam.Row and isinstance(self._coder, coders.FastPrimitivesCoder):
            return "r" + self.name(tuple(vars(key).items()))  # Beam has no coder without a schema.
        with suppress(TypeError):
            return group_name(key)
        try:
            encoded = self._key_coder().encode(key)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"cannot group by a key of type {type(key).__name__} ({key!r}); use text, bytes, "
                "numbers, dates, None, a tuple of those, or a type with a deterministic Beam coder"
            ) from error
        with suppress(TypeError):
            # A `beam.Row` that has crossed a shuffle is a named tuple, and both are one group.
            return group_name(self._key_coder().decode(encoded))
        # A key whose class is in the user's script carries all the code of that class.
        return f"x{encoded.hex()}" if len(encoded) < _LONG else "h" + sha256(encoded).hexdigest()

    def label(self, key: Any) -> tuple[str, bytes]:
        """The name and the bytes, for callers that ask once for every element."""
        try:
            return self._remembered[key]
        except TypeError:  # A list, for one, cannot be hashed.
            return self.name(key), self.encode(key)
        except KeyError:
            if len(self._remembered) == _MAX_REMEMBERED:
                self._remembered.clear()
        return self._remembered.setdefault(key, (self.name(key), self.encode(key)))

    def _key_coder(self) -> Any:
        self._strict = self._strict or self._coder.as_deterministic_coder("shardsample")
        return self._strict


class Pairs(TupleConstraint):
    """The hint `KV[key, value]`, but with a `KeyCoder` where the key's own coder may pickle.

    Beam encodes a few elements of every PCollection to measure them. So, like Beam's own grouping,
    we must choose the key coder of our input and output, even though we shuffle neither.
    """


class _PairCoder(coders.TupleCoder):
    def __init__(self, key_type: Any, value_type: Any) -> None:
        self._own, value = map(coders.registry.get_coder, (key_type, value_type))
        super().__init__([self._own if self._own.is_deterministic() else KeyCoder(key_type), value])

    @classmethod
    def from_type_hint(cls, hint: Any, registry: Any) -> Any:
        return cls(*hint.tuple_types)

    def key_coder(self) -> Any:
        return self._own  # Another step that groups the same PCollection starts from this.


coders.registry.register_coder(Pairs, _PairCoder)
