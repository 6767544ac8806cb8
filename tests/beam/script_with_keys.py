"""A user's script. Its classes do not exist on the workers, so they cannot be pickled there."""

import collections
import dataclasses
import datetime
import enum

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from shardsample import Balanced
from shardsample.beam import SamplePerKey


class Colour(enum.Enum):
    RED = 1


class Size(enum.IntEnum):
    LARGE = 7


@dataclasses.dataclass(frozen=True)
class Point:
    x: int


def main():
    place = collections.namedtuple("Place", "city")
    # Beam's own key coder refuses the date.
    keys = [Colour.RED, Size.LARGE, Point(1), place("Oslo"), datetime.date(2026, 1, 1)]
    options = PipelineOptions([], direct_running_mode="multi_processing")
    with beam.Pipeline(FnApiRunner(), options) as p:
        numbers = p | beam.Create(range(15)) | beam.Map(beam.window.TimestampedValue, 0)
        windowed = numbers | beam.WindowInto(beam.window.FixedWindows(60))
        cases = {
            "plain": (numbers, SamplePerKey(2).with_hot_key_fanout(lambda key: 2)),
            "seed": (numbers, SamplePerKey(Balanced(2), seed=1)),
            "windows": (windowed, SamplePerKey(2)),
        }
        for name, (source, sample) in cases.items():
            sizes = (
                source
                | f"Key {name}" >> beam.Map(lambda n: (keys[n % 5], n))
                | name >> sample
                | f"Size {name}" >> beam.MapTuple(lambda key, values: (repr(key), len(values)))
            )
            assert_that(sizes, equal_to([(repr(key), 2) for key in keys]), label=f"Check {name}")


if __name__ == "__main__":
    main()
