"""Run many branches in one real pipeline, and bring back what each gave."""

import os
import pickle
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner


class Output(NamedTuple):
    value: Any
    window: Any
    timestamp: Any
    timing: int


class _Record(beam.DoFn):
    def __init__(self, folder, name):
        self.folder, self.name = folder, name

    def start_bundle(self):
        self.outputs = []

    def process(
        self,
        value,
        window=beam.DoFn.WindowParam,
        timestamp=beam.DoFn.TimestampParam,
        pane=beam.DoFn.PaneInfoParam,
    ):
        self.outputs.append(Output(value, window, timestamp, pane.timing))

    def finish_bundle(self):
        with Path(self.folder, str(os.getpid())).open("ab") as file:
            file.write(pickle.dumps((self.name, self.outputs)))


def run_windowed(build, runner=None, **options):
    """`build(pipeline)` gives named PCollections; the result has a list of `Output` for each."""
    outputs = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(runner or FnApiRunner(), PipelineOptions([], **options)) as pipeline:
            named = build(pipeline)
            for name, pcoll in named.items():
                pcoll | f"Record {name}" >> beam.ParDo(_Record(folder, name))
        for path in Path(folder).iterdir():
            with path.open("rb") as file:
                while file.peek(1):
                    name, some = pickle.load(file)
                    outputs[name] += some
    return {name: outputs[name] for name in named}


def run(build, runner=None, **options):
    """Like `run_windowed`, with the values alone."""
    outputs = run_windowed(build, runner, **options)
    return {name: [output.value for output in some] for name, some in outputs.items()}


def branches(pcoll, transforms):
    return {name: pcoll | str(name) >> transform for name, transform in transforms.items()}


def in_bundles(pipeline, shards, label="Shards"):
    """Each shard is a bundle of its own, given as many workers as there are shards."""
    return (
        pipeline
        | label >> beam.Create([None])
        | f"{label}/Key" >> beam.FlatMap(lambda _: enumerate(shards)).with_output_types(Any)
        | f"{label}/Deal" >> beam.GroupByKey()
        | f"{label}/Open" >> beam.FlatMap(_open).with_output_types(Any)
    )


def _open(group):
    for shard in group[1]:
        yield from shard


def apply(elements, transform, **options):
    """What one transform gives for these elements."""
    return run(lambda p: {"out": in_bundles(p, [elements]) | transform}, **options)["out"]


def at(seconds, value):
    return beam.window.TimestampedValue(value, seconds)


class FailsOnce:
    """A function that gives 1, but fails at record 50, the first time only."""

    def __init__(self, marker):
        self.marker = str(marker)

    def __call__(self, record):
        if record == 50 and not Path(self.marker).exists():
            Path(self.marker).touch()
            raise OSError("a passing fault")
        return 1
