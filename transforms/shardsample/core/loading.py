"""A saved reservoir names its kind, so one call loads either. The format itself is in `saved`."""

from typing import Any

from shardsample.core.base import load
from shardsample.core.checks import Codec
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.core.reservoir import Reservoir


def from_bytes(data: bytes, codec: Codec | None = None) -> Any:
    """Load what `to_bytes` saved, from either kind of reservoir.

    Damaged data, or a newer format, raises `ValueError`. Give the `codec` that it was saved with.

    >>> from_bytes(PriorityReservoir(2).extend("abc").to_bytes())
    PriorityReservoir(k=2, seen=3)
    """
    kinds: list[type[Reservoir[Any] | PriorityReservoir[Any]]] = [Reservoir, PriorityReservoir]
    return load(kinds, data, codec)
