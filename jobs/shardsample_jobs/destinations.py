"""The checks on where the job writes, made before any data is read."""

import dataclasses

from shardsample.files import Destination, check_outside_results, formats, storage
from shardsample.files.commit import output
from shardsample_jobs.settings import Settings


def check(
    settings: Settings,
    guard: output.Guard,
    source: str | None = None,
    to: Destination | None = None,
) -> None:
    """`source` is the format that the input seems to have."""
    guard = dataclasses.replace(guard, files=[*guard.files, *filter(None, [settings.config])])
    paths = settings.other_files
    if to is not None:
        to.check(guard, source, paths)
    else:
        paths = ({"output": settings.output} if settings.output else {}) | paths
        guard.check(paths)
    for what, path in paths.items():
        # Spark writes these with a client of its own, and the output perhaps as a folder.
        is_sparks = storage.spark_opens(path) or (what == "output" and storage.is_remote(path))
        if not (settings.spark_reads and is_sparks):
            output.check_writable(path)
    if to is None and not settings.spark_reads:
        name = storage.strip_suffix(settings.output or "")
        formats.for_output(settings.output, name, source, settings.output_format)
        check_outside_results([settings.output] if settings.output else [])
    if not settings.output or settings.summary == "-":
        guard.check_standard_output()
