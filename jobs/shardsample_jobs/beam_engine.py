"""The job as a Beam pipeline.

A Flex Template's launcher exits once the job is submitted. So on a remote runner the pipeline does
everything itself, from listing the inputs to writing the output.
"""

import dataclasses
import logging
import pickle
import tempfile
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.options import pipeline_options

from shardsample.beam.files import RunPasses, Tell, first_on_a_worker
from shardsample.files import tables
from shardsample.files.run import passes
from shardsample_jobs import beam_remote, engines
from shardsample_jobs.console import ProgressLog, muted, say
from shardsample_jobs.job import Job
from shardsample_jobs.settings import Settings
from shardsample_jobs.usage import UsageError

_EMBEDDED = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"


def run(settings: Settings) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        options = options_for(settings, Path(scratch))
        if _is_embedded(options):
            _run_here(settings, options, Path(scratch))
        else:
            _run_remotely(settings, options)


def options_for(settings: Settings, scratch: Path) -> Any:
    """Beam's options as given, with our defaults. Makes sure that workers get this package."""
    try:
        options = pipeline_options.PipelineOptions(list(settings.beam_options))
        standard = options.view_as(pipeline_options.StandardOptions)
    except SystemExit:  # Beam's parser has said which.
        raise UsageError("one of Beam's options has a bad value") from None
    # Beam's own default, DirectRunner, first tries to download a runner.
    standard.runner = standard.runner or _EMBEDDED
    if _is_embedded(options):
        if standard.runner == "FnApiRunner":  # Older releases know only its full name.
            standard.runner = _EMBEDDED
        if (settings.workers or 1) > 1:
            direct = options.view_as(pipeline_options.DirectOptions)
            direct.direct_num_workers = settings.workers
            direct.direct_running_mode = "multi_processing"
        return options
    beam_remote.prepare(settings, options, scratch)
    return options


def build(
    pipeline: Any, settings: Settings, job: Job | None = None, tell: Tell | None = None
) -> Any:
    """A PCollection of the job's one `Outcome`. Without `job`, a worker lists the inputs."""
    begun = (
        pipeline
        | "Settings" >> beam.Create([(job, job.first()) if job else settings])
        | "ListInputs" >> beam.Map(_start)
        # A retry of any later step must see the same files and the same seed.
        | "KeepPlan" >> beam.Reshuffle()
    )
    return (
        begun
        | "First" >> beam.Values()
        | "Sample" >> RunPasses(passes.most(settings.request, settings.is_written), tell)
        | "Publish" >> beam.Map(_publish, beam.pvalue.AsSingleton(begun | "Job" >> beam.Keys()))
    )


def _run_here(settings: Settings, options: Any, scratch: Path) -> None:
    job, outcome, log = Job(settings), scratch / "outcome", ProgressLog(scratch / "progress")
    logging.disable(logging.ERROR)  # Beam logs the traceback of an error that it also raises.
    try:
        with job.running(), engines.unwrapped():
            pipeline = beam.Pipeline(options=options)
            # A worker process has no say over this process's console.
            _ = build(pipeline, settings, job, log.tell) | "HandBack" >> beam.Map(
                _hand_back, outcome
            )
            with muted(), log.shown():
                pipeline.run().wait_until_finish()
    finally:
        logging.disable(logging.NOTSET)
    pickle.loads(outcome.read_bytes()).show()


def _run_remotely(settings: Settings, options: Any) -> None:
    if not settings.state:  # With a state, the seed may be the one stored there.
        request = settings.request.seeded()
        settings = dataclasses.replace(settings, request=request)
        say(f"submitting with seed {request.seed}")
    with beam_remote.failures_as_one_line():
        pipeline = beam.Pipeline(options=options)
        # A table's log is read here, so that workers need no library for it.
        has_table = tables.are_among(settings.inputs, settings.request.reading)
        _ = build(pipeline, settings, Job(settings) if has_table else None) | "Log" >> beam.Map(
            _log
        )
        beam_remote.submit(pipeline, options, settings)


def _is_embedded(options: Any) -> bool:
    runner = options.view_as(pipeline_options.StandardOptions).runner.lower()
    return bool(runner.removesuffix("runner").endswith(("fnapi", "direct")))


def _start(start: Any) -> Any:
    if not isinstance(start, Settings):
        return start
    job = Job(start)
    return job, first_on_a_worker(job.plan, job.to)


def _publish(result: Any, job: Any) -> Any:
    outcome, report = job.publish(result), result.report
    beam.metrics.Metrics.counter("shardsample", "records_seen").inc(sum(report.seen))
    beam.metrics.Metrics.counter("shardsample", "records_sampled").inc(sum(map(sum, report.rows)))
    return outcome


def _hand_back(outcome: Any, path: Path) -> None:
    path.write_bytes(pickle.dumps(outcome))


def _log(outcome: Any) -> None:
    for line in outcome.lines:
        logging.getLogger("shardsample").info("%s", line)
