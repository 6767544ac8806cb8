"""Exact uniform samples on Apache Beam. The names in `__all__` are public; the modules are not.

This adapter may import `core`, `design`, `tallies` and `files`. Start with `combine`, which is a
reservoir as a CombineFn. The transforms then come in three kinds:

- `samples` gives a sample as one list, from the reservoirs that `bundles` fills and merges;
- `elements` leaves a sample or a split spread over the workers: `ranking` gives each element its
  priority, and `placing` finds its part;
- `files` runs the file layer's passes, with one element for each piece of a file.

`call`, `keys` and `allocating` serve the first two.

What crosses a shuffle is a plain tuple, which Beam encodes far faster than a named one, and an
alias says what each holds. Beam reads the annotations of a function given to `Map` or `ParDo` as
type hints, which it may check and from which it picks coders. So they must be true at run time,
and a user's element must be `Any`, since Beam does not take a `Row` for an `object`.
"""

from importlib.util import find_spec

if find_spec("apache_beam") is None:
    raise ImportError("shardsample.beam needs Apache Beam: install the extra shardsample[beam]")

from shardsample.beam.combine import MergeReservoirsFn, ReservoirCombineFn
from shardsample.beam.elements import SampleElements, SplitElements
from shardsample.beam.files import SampleFiles
from shardsample.beam.samples import SampleGlobally, SamplePerKey

__all__ = [
    "MergeReservoirsFn",
    "ReservoirCombineFn",
    "SampleElements",
    "SampleFiles",
    "SampleGlobally",
    "SamplePerKey",
    "SplitElements",
]
