"""Exact uniform samples on Apache Beam. The names in `__all__` are public; the modules are not."""

from importlib.util import find_spec

if find_spec("apache_beam") is None:
    raise ImportError("shardsample.beam needs Apache Beam: install the extra shardsample[beam]")

from shardsample.beam.combine import ReservoirCombineFn
from shardsample.beam.elements import SampleElements, SplitElements
from shardsample.beam.files import SampleFiles
from shardsample.beam.samples import SampleGlobally, SamplePerKey

__all__ = [
    "ReservoirCombineFn",
    "SampleElements",
    "SampleFiles",
    "SampleGlobally",
    "SamplePerKey",
    "SplitElements",
]
