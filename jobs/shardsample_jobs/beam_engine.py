"""The job runs as a Beam pipeline, on the embedded runner or on a remote one.

A Flex Template's launcher exits once the job is submitted. So on a remote runner the pipeline does
everything itself, from listing the inputs to writing the output. Its workers need paths that they
can reach, and this package.
"""

import dataclasses
import logging
import os
import pickle
import tempfile
from contextlib import suppress
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult

from shardsample.beam.files import RunPasses, first_on_a_worker
from shardsample.files import (
    InputError,
    Sample,
    Written,
    reason,
    stages,
    storage,
    tables,
)
from shardsample_jobs import shipping
from shardsample_jobs.console import Outcome, muted, say, watching
from shardsample_jobs.job import Job, unwrapped
from shardsample_jobs.settings import Settings
from shardsample_jobs.usage import UsageError

_EMBEDDED = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
# Workers need these packages to open each kind of URL.
_STORE_CLIENTS: dict[str | None, tuple[str, ...]] = {
    "gs": ("gcsfs",),
    "s3": ("s3fs",),
    **dict.fromkeys(("http", "https"), ("aiohttp",)),
    **dict.fromkeys(("az", "abfs", "abfss"), ("azure-storage-blob[aio]", "azure-identity")),
}
# The launcher opens no data file, so workers get each of these that it has itself.
_READERS = ("fastavro[snappy,zstandard]", "isal")


def run(settings: Settings) -> None:
    """Run the job on the runner that Beam's options name."""
    with tempfile.TemporaryDirectory() as scratch:
        options = options_for(settings, Path(scratch))
        if _is_embedded(options):
            _run_here(settings, options, Path(scratch))
        else:
            _run_remotely(settings, options)


def options_for(settings: Settings, scratch: Path) -> PipelineOptions:
    """Give Beam's options with our defaults. A wheel for remote workers is put in `scratch`."""
    try:
        options = PipelineOptions(list(settings.beam_options))
        standard = options.view_as(pipeline_options.StandardOptions)
    except SystemExit:  # Beam's parser has said which.
        raise UsageError("one of Beam's options has a bad value") from None
    # Beam's own default, DirectRunner, first tries to download a runner.
    # Older releases know FnApiRunner only by its full name.
    if not standard.runner or standard.runner == "FnApiRunner":
        standard.runner = _EMBEDDED
    if not _is_embedded(options):
        _prepare_workers(settings, options, scratch)
    elif (settings.workers or 1) > 1:
        direct = options.view_as(pipeline_options.DirectOptions)
        direct.direct_num_workers = settings.workers
        direct.direct_running_mode = "multi_processing"
    return options


def build(pipeline: beam.Pipeline, settings: Settings, job: Job | None = None) -> beam.PCollection:
    """Add the steps that give the job's one `Outcome`. Without `job`, a worker lists the inputs."""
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
        | "Sample" >> RunPasses(len(stages(settings.request.design, settings.is_written)))
        | "Publish" >> beam.Map(_publish, beam.pvalue.AsSingleton(begun | "Job" >> beam.Keys()))
    )


def _start(start: Any) -> Any:
    """Give the job and its first step. If the launcher sent only the settings, make them here."""
    if not isinstance(start, Settings):
        return start
    job = Job(start)
    return job, first_on_a_worker(job.plan, job.to)


def _publish(result: Sample | Written, job: Job) -> Any:
    """Write the files on a worker, count the records for Beam's metrics, and give the `Outcome`."""
    outcome, report = job.publish(result), result.report
    beam.metrics.Metrics.counter("shardsample", "records_seen").inc(sum(report.seen))
    beam.metrics.Metrics.counter("shardsample", "records_sampled").inc(sum(map(sum, report.rows)))
    return outcome


def _log(outcome: Outcome) -> None:
    """Send the job's notes to the worker's log."""
    for line in outcome.lines:
        logging.getLogger("shardsample").info("%s", line)


def _is_embedded(options: PipelineOptions) -> bool:
    """Tell whether the runner works on this machine, inside this process or its children."""
    runner = options.view_as(pipeline_options.StandardOptions).runner.lower()
    return bool(runner.removesuffix("runner").endswith(("fnapi", "direct")))


def _run_here(settings: Settings, options: PipelineOptions, scratch: Path) -> None:
    """Run the pipeline on the embedded runner, and show its outcome on our console."""
    job, path = Job(settings), scratch / "outcome"
    logging.disable(logging.ERROR)  # Beam logs the traceback of an error that it also raises.
    try:
        with job.running(), unwrapped():
            pipeline = beam.Pipeline(options=options)
            # A worker process has no say over this process's console.
            hand_back = beam.Map(lambda outcome: path.write_bytes(pickle.dumps(outcome)))
            _ = build(pipeline, settings, job) | "HandBack" >> hand_back
            with muted(), watching():
                pipeline.run().wait_until_finish()
    finally:
        logging.disable(logging.NOTSET)
    pickle.loads(path.read_bytes()).show()


def _run_remotely(settings: Settings, options: PipelineOptions) -> None:
    """Submit the pipeline to a runner, whose workers write the files and log the notes."""
    if not settings.state:  # With a state, the seed may be the one stored there.
        settings = dataclasses.replace(settings, request=settings.request.seeded())
        say(f"submitting with seed {settings.request.seed}")
    try:
        with unwrapped():
            pipeline = beam.Pipeline(options=options)
            # A table's log is read here, so that workers need no library for it.
            has_table = tables.are_among(settings.inputs, settings.request.reading)
            outcome = build(pipeline, settings, Job(settings) if has_table else None)
            _ = outcome | "Log" >> beam.Map(_log)
            _submit(pipeline, options, settings)
    except InputError:
        raise
    except Exception as error:  # The runner refused the options, or the job failed there.
        raise InputError(f"the pipeline failed: {reason(error)}") from error


def _submit(pipeline: beam.Pipeline, options: PipelineOptions, settings: Settings) -> None:
    """Run the pipeline, say where it is, and wait for it unless the options say otherwise."""
    with watching():
        result = pipeline.run()
    cloud = options.view_as(pipeline_options.GoogleCloudOptions)
    if cloud.template_location:  # A template starts only once the program that built it has exited.
        return
    name, link = describe(result, cloud)
    try:
        say(f"submitted {name}{link}")
        if _is_detached(options):
            say(f"not waiting for {name}, which writes {settings.output} when it is done")
            return
        with watching():
            state = result.wait_until_finish()
    except KeyboardInterrupt:
        raise KeyboardInterrupt(_cancel(result, name)) from None
    if state not in ("DONE", None):  # Dataflow raises nothing for a job that was already cancelled.
        raise InputError(f"{name} ended as {state}")
    say(f"{name} is done, and the sample is in {settings.output}")


def describe(result: PipelineResult, cloud: pipeline_options.GoogleCloudOptions) -> tuple[str, str]:
    """Give the job's name, and on Dataflow its page in the console. Beam logs both only as INFO."""
    if hasattr(result, "job_id"):
        job = result.job_id()
        page = f"dataflow/jobs/{cloud.region}/{job}?project={cloud.project}"
        return f"job {job}", f": https://console.cloud.google.com/{page}"
    return (f"job {result._job_id}" if hasattr(result, "_job_id") else "the job"), ""


def _cancel(result: PipelineResult, name: str) -> str:
    """Try to cancel a remote job, and say how that went."""
    try:
        result.cancel()
    except (Exception, KeyboardInterrupt) as error:
        return f"{name} may go on, since it could not be cancelled: {reason(error)}"
    return f"the runner was told to cancel {name}"


def _is_detached(options: PipelineOptions) -> bool:
    """Tell whether the launcher is to exit without waiting for the job."""
    return bool(options.view_as(pipeline_options.StandardOptions).no_wait_until_finish)


def _prepare_workers(settings: Settings, options: PipelineOptions, scratch: Path) -> None:
    """Refuse what cannot work remotely, and make sure that the workers get this package."""
    is_dataflow = "dataflow" in options.view_as(pipeline_options.StandardOptions).runner.lower()
    _check_paths(settings, is_dataflow)
    environment = options.view_as(pipeline_options.PortableOptions).environment_type
    if environment == "LOOPBACK" and _is_detached(options):
        raise UsageError("--no_wait_until_finish would end the LOOPBACK workers with this process")
    setup = options.view_as(pipeline_options.SetupOptions)
    image = options.view_as(pipeline_options.WorkerOptions).sdk_container_image
    packages = setup.extra_packages or []
    if not image and not any(Path(path).name.startswith("shardsample-") for path in packages):
        wheel = scratch / shipping.WHEEL_NAME
        wheel.write_bytes(shipping.wheel(also_requires=_requirements(settings, is_dataflow)))
        setup.extra_packages = [*packages, str(wheel)]


def _paths(settings: Settings) -> list[str]:
    """List the paths that workers will open."""
    inputs = () if settings.request.reading.catalog else settings.inputs
    return [*inputs, *settings.written_paths]


def _check_paths(settings: Settings, is_dataflow: bool) -> None:
    """Refuse standard output, and any path that remote workers cannot reach."""
    if not settings.output or settings.summary == "-":
        raise UsageError("a remote runner cannot write to standard output; give -o")
    for path in _paths(settings):
        if not storage.is_remote(path) and (is_dataflow or not os.path.isabs(path)):
            shared = "" if is_dataflow else ", or an absolute path that they share"
            raise UsageError(
                f"{path}: the runner's workers need a gs://, s3:// or az:// URL{shared}"
            )


def _requirements(settings: Settings, is_dataflow: bool) -> list[str]:
    """List the packages that workers need for this job, besides ours."""
    # Unless Beam is named, pip moves protobuf and the like past the versions that Beam allows.
    needed = [f"apache-beam{'[gcp]' if is_dataflow else ''}=={beam.__version__}"]
    schemes = set(map(storage.scheme, _paths(settings)))
    if settings.request.reading.catalog:  # Its tables may be in any store that the launcher reads.
        modules = {"gs": "gcsfs", "s3": "s3fs", "az": "azure"}
        schemes |= {scheme for scheme, module in modules.items() if find_spec(module)}
    needed += sorted({c for scheme in schemes for c in _STORE_CLIENTS.get(scheme, ())})
    for reader in _READERS:
        with suppress(metadata.PackageNotFoundError):
            needed.append(f"{reader}=={metadata.version(reader.partition('[')[0])}")
    return needed
