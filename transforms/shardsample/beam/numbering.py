"""Row ids for records that have none, so that a seed alone is repeatable under any bundling.

Equal records are brought together and numbered from 0. Which of them gets which number cannot
matter, so the set of ids depends on the data alone. No two records share an id, so the sample is
as uniform as one by any other unique ids, even if two different records share a fingerprint.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam import coders, typehints

from shardsample.beam.fingerprints import fingerprint
from shardsample.beam.keys import KeyCoder, Pairs
from shardsample.beam.windows import require_one_firing
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.design.reservoirs import AnyReservoir, Filler


class NumberedFiller(Filler):
    """A filler for records that come as (row id, record)."""

    def reservoir(self, shard: int = 0, group: str | None = None) -> AnyReservoir:
        return PriorityReservoir(self.design.size.capacity(group or ""), seed=self.design.seed)

    def add(self, reservoir: Any, item: Any) -> Any:
        row_id, record = item
        return reservoir.add(record, 1.0 if self.weight is None else self.weight(record), row_id)


def number(pcoll: beam.PCollection, keys: KeyCoder | None = None) -> beam.PCollection:
    """record -> (row id, record). Given `keys`, (key, record) -> (key, (row id, record))."""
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


def _mark(element: Any, coder: Any, keys: Any, merging: bool) -> Any:
    name, record = ("", element) if keys is None else (keys.label(element[0])[0], element[1])
    if not isinstance(coder, coders.FastPrimitivesCoder):
        # A shuffle may change a record, as from 1 to 1.0 in a field of floats. Whether or not the
        # record has crossed one, take it as it would be afterwards.
        record = coder.decode(coder.encode(record))
    digest = fingerprint(record if keys is None else (name, record))
    # Sessions form for each key, so only the group's own key keeps a session in one piece.
    return (ascii(name).encode() if merging else digest), (digest, element)


def _count(
    group: Any, window_coder: Any, keyed: bool, window: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    place = window_coder.encode(window)  # So that identical windows make different picks.
    counts: dict[bytes, int] = {}
    for digest, element in group[1]:
        counts[digest] = counts.get(digest, -1) + 1
        row_id = digest + place + counts[digest].to_bytes(8)
        yield (element[0], (row_id, element[1])) if keyed else (row_id, element)
