"""Add one night's events to a saved sample for each site, in which each has the same chance.

python jobs/example_beam_nightly.py "events/2026-12-25/*" 20261225 kept/ 50 [Beam's options]

Each night leaves one file in `kept`, such as 000002-20261225.jsonl, which stands for that night and
all that were added before it. Run one night at a time, in any order.
"""

import json
import sys
from base64 import b64decode, b64encode
from pathlib import PurePosixPath
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import shardsample
from shardsample.beam import MergeReservoirsFn, SamplePerKey


def main(events: str, night: int, kept: str, k: int, flags: list[str]) -> None:
    options = PipelineOptions(flags)
    FileSystems.set_options(options)
    [found] = FileSystems.match([FileSystems.join(kept, "*.jsonl")])
    saved = sorted(file.path for file in found.metadata_list)
    if any(path.endswith(f"-{night}.jsonl") for path in saved):
        return  # This is a rerun, with nothing to add.
    number = int(PurePosixPath(saved[-1]).name.split("-")[0]) + 1 if saved else 1

    with beam.Pipeline(options.get_all_options()["runner"] or FnApiRunner(), options) as pipeline:
        tonight = (
            pipeline
            | beam.io.ReadFromText(events)
            | "Parse" >> beam.Map(json.loads)
            | "Key" >> beam.WithKeys(lambda event: event["site"])
            | SamplePerKey(k, shard=night, as_reservoir=True)
        )
        before = pipeline | beam.Create(saved[-1:]) | beam.io.ReadAllFromText() | beam.Map(load)
        # The merge refuses a night that is in there already, even if that night's file was deleted.
        so_far = (before, tonight) | beam.Flatten() | beam.CombinePerKey(MergeReservoirsFn())
        # Beam names the file only when it is whole, so a job that is killed has changed nothing.
        path = FileSystems.join(kept, f"{number:06}-{night}.jsonl")
        _ = so_far | beam.MapTuple(save) | beam.io.WriteToText(path, shard_name_template="")


def save(site: Any, reservoir: Any) -> str:
    """Make a site's line. The next run needs only `saved`, and the rest is for readers."""
    saved = b64encode(reservoir.to_bytes()).decode()
    return json.dumps(
        {"site": site, "seen": reservoir.seen, "sample": reservoir.sample(), "saved": saved}
    )


def load(line: str) -> tuple[Any, Any]:
    fields = json.loads(line)
    return fields["site"], shardsample.from_bytes(b64decode(fields["saved"]))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4]), sys.argv[5:])
