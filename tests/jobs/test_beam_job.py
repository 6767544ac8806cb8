"""The job on Beam, and what can be checked of Dataflow without the service."""

import json
import re
import shlex
import signal
import subprocess
import sys
import threading
import tomllib
import zipfile
from importlib import metadata
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import GoogleCloudOptions, SetupOptions
from apache_beam.portability.api import beam_job_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.local_job_service import BeamJob, LocalJobServicer
from apache_beam.transforms.environments import EmbeddedPythonEnvironment

from shardsample.files import Reading, formats
from shardsample.files.run.scan import Scan
from shardsample.flags import FLAGS
from shardsample_jobs import arguments, beam_engine
from shardsample_jobs.usage import UsageError
from tests.command import ROOT, job, numbered, one_line, process, refusal, write

JobState = beam_job_api_pb2.JobState
METADATA = json.loads((ROOT / "conf/dataflow/metadata.json").read_text())
# These options are only parsed. No test runs them.
DATAFLOW = [
    "--runner=DataflowRunner",
    "--project=my-project",
    "--region=europe-west1",
    "--temp_location=gs://bucket/tmp",
    "--template_location=gs://bucket/template",
    "--service_account_email=worker@example.com",
]
REMOTE = ["--input=gs://bucket/in/", "--output=gs://bucket/out.csv", "--k=5"]
IN_A_CATALOG = ["--catalog=other", "--table=other.table"]


@pytest.mark.deployment
def test_the_script_passes_beams_options_through_to_worker_processes(here):
    write("a.csv", numbered(range(900)))
    flags = ["-k", 9, "--seed", 1, "--split-size", 2000]
    theirs = ["--runner", "FnApiRunner", "--direct_running_mode=multi_processing"]
    script = [sys.executable, ROOT / "jobs/beam_sample.py", "--direct_num_workers", 2]
    result = process(*script, "--no_pipeline_type_check", "a.csv", *flags, *theirs)
    assert result.out == job("a.csv", *flags).out
    assert result.err == "shardsample: sampled 9 of 900 records, seed 1\n"
    assert "no column 'x'" in one_line(process(*script, "a.csv", *flags, "--by", "x", *theirs))


def test_a_serialised_graph_does_the_whole_job_and_reports_metrics(here):
    words = [
        f"{here}/in",
        "-k",
        "9",
        "--seed",
        "1",
        "-o",
        f"{here}/out.csv",
        "--state",
        f"{here}/s",
    ]
    # The input does not exist yet, so the launcher cannot have looked at it.
    beam_engine.build(launched := beam.Pipeline(FnApiRunner()), arguments.parse(words, "beam"))
    graph = launched.to_runner_api(default_environment=EmbeddedPythonEnvironment.default())
    write("in/a.csv", numbered(range(900)))
    result = launched.runner.run_via_runner_api(graph, launched.options)
    counters = result.metrics().query(MetricsFilter().with_namespace("shardsample"))["counters"]
    counts = {counter.key.metric.name: counter.committed for counter in counters}
    assert counts == {"records_seen": 900, "records_sampled": 9}
    assert (here / "out.csv").read_bytes() == job(*words[:5]).out


def test_a_retried_bundle_counts_nothing_twice(here, monkeypatch):
    write("a.csv", numbered(range(900)))
    words = ["a.csv", "-k", "9", "--seed", "1", "--split-size", "2000"]
    expected, scans, scan = job(*words).out, [], Scan.add
    monkeypatch.setattr(
        Scan, "add", lambda part, task, *more: scans.extend(task) or scan(part, task, *more)
    )
    with beam.Pipeline(FnApiRunner(bundle_repeat=1)) as pipeline:
        beam_engine.build(
            pipeline, arguments.parse([*words, "-o", "out.csv", "--state", "s"], "beam")
        )
    assert len(scans) == 2 * len(set(scans)) > 2
    assert (here / "out.csv").read_bytes() == expected
    assert "9 of 900" in job(*words, "--state", "s").err


def shipped(words, folder):
    """The files of the wheel that remote workers get, and what it always requires."""
    options = beam_engine.options_for(arguments.parse([*words, *DATAFLOW], "beam"), folder)
    assert options.view_as(GoogleCloudOptions).region == "europe-west1"
    [wheel] = options.view_as(SetupOptions).extra_packages
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
        [text] = [archive.read(name).decode() for name in names if name.endswith("METADATA")]
    return names, set(re.findall(r"^Requires-Dist: ([^;\n]*)$", text, re.MULTILINE))


def test_remote_workers_get_the_package(tmp_path):
    names, required = shipped(REMOTE, tmp_path)
    assert {"shardsample/beam/files.py", "shardsample_jobs/job.py"} < names
    assert {"gcsfs", f"apache-beam[gcp]=={beam.__version__}"} < required
    assert f"fastavro[snappy,zstandard]=={metadata.version('fastavro')}" in required
    assert not [name for name in required if name.startswith(("pyspark", "s3fs"))]
    assert "s3fs" in shipped([*REMOTE[1:], *IN_A_CATALOG], tmp_path)[1]
    in_image = arguments.parse([*REMOTE, *DATAFLOW, "--sdk_container_image=image"], "beam")
    assert not beam_engine.options_for(in_image, tmp_path).view_as(SetupOptions).extra_packages


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (REMOTE[::2], "give -o"),
        ([*REMOTE, "/data/a.csv"], "/data/a.csv: the runner's workers need"),
    ],
)
def test_remote_runs_refuse_the_launchers_disk(tmp_path, words, message):
    with pytest.raises(UsageError, match=message):
        beam_engine.options_for(arguments.parse([*words, *DATAFLOW], "beam"), tmp_path)


@pytest.fixture
def runner(here):
    """Beam's own job server, on loopback. It holds each job back until `go` is set."""
    go, jobs = threading.Event(), []

    class HeldJob(BeamJob):
        def _run_job(self):
            jobs.append(self)
            go.wait()
            if self.state != JobState.CANCELLED:
                super()._run_job()

    server = LocalJobServicer(beam_job_type=HeldJob)
    write("a.csv", numbered(range(900)))
    flags = [here / "a.csv", "-k", 9, "--seed", 1, "-o", here / "out.csv"]
    flags += ["--runner=PortableRunner", f"--job_endpoint=localhost:{server.start_grpc_server()}"]
    flags += ["--environment_type=beam:env:embedded_python:v1"]
    yield SimpleNamespace(flags=flags, go=go, jobs=jobs)
    go.set()
    server.stop(0)


def test_a_remote_job_is_named_and_waited_for(here, runner):
    runner.go.set()
    lines = job(*runner.flags, engine="beam").err.splitlines()
    name = f"job {runner.jobs[0]._job_id}"
    assert f"shardsample: submitted {name}" in lines
    assert lines[-1] == f"shardsample: {name} is done, and the sample is in {here}/out.csv"
    assert (here / "out.csv").read_bytes() == job(*runner.flags[:5]).out


def test_a_remote_job_need_not_be_waited_for(here, runner):
    assert "not waiting" in job(*runner.flags, "--no_wait_until_finish", engine="beam").err
    assert not (here / "out.csv").exists()
    runner.go.set()
    runner.jobs[0]._run_thread.join()
    assert (here / "out.csv").read_bytes() == job(*runner.flags[:5]).out
    loopback = ["--no_wait_until_finish", "--environment_type=LOOPBACK"]
    assert "LOOPBACK" in refusal(*runner.flags, *loopback, engine="beam")


def test_ctrl_c_cancels_a_remote_job(runner):
    words = [sys.executable, ROOT / "jobs/beam_sample.py", *map(str, runner.flags)]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as running:
        name = next(line for line in running.stderr if "submitted job" in line).split()[-1]
        running.send_signal(signal.SIGINT)
        rest = running.stderr.read()
    assert rest == f"shardsample: interrupted; the runner was told to cancel job {name}\n"
    assert (running.returncode, runner.jobs[0].state) == (130, JobState.CANCELLED)


def test_a_dataflow_job_has_a_link_to_the_console():
    cloud = GoogleCloudOptions(DATAFLOW)
    name, link = beam_engine.describe(SimpleNamespace(job_id=lambda: "2026-01"), cloud)
    assert name == "job 2026-01"
    assert link.endswith("/dataflow/jobs/europe-west1/2026-01?project=my-project")


A_SPLIT = ["gs://bucket/in", "--output=gs://bucket/{part}/", "--split=a=1"]
# Values that the template must let through, and the other flags that they need.
PARAMETERS = {
    "input": (["gs://bucket/x", "s3://bucket/x", "https://example.com/x"], []),
    **{name: (["gs://bucket/x", "s3://bucket/x"], []) for name in ("output", "summary", "state")},
    "k": (["7", "10%", "0.5%", "a=7,b=0.5%"], ["--by=a"]),
    "seed": (["-1"], []),
    "by": (["a,b"], []),
    "allocate": (["proportional", "balanced"], ["--by=a"]),
    "weight": (["w"], []),
    "row_id": (["id"], []),
    "unit": (["user"], []),
    "replace": (["true"], []),
    "format": (list(formats.FORMATS), []),
    "delimiter": (["tab", ";"], []),
    "encoding": (["cp1252"], []),
    "escape": (["\\"], []),
    "no_header": (["true"], []),
    "no_quotes": (["true"], []),
    "skip_rows": (["2"], []),
    "split_size": (["1GiB"], []),
    "snapshot": (["0", "8744736658442914487"], []),
    "catalog": (["lake"], IN_A_CATALOG),
    "table": (["sales.orders"], IN_A_CATALOG),
    "output_format": (["parquet"], []),
    "where": (["a = 'b'"], []),
    "date_format": (["%d/%m/%Y"], ["--where=day > date '2024-01-01'"]),
    "columns": (["a,b"], []),
    "add": (["sample_weight,source_row"], []),
    "estimate": (["a"], []),
    "rounding": (["random"], []),
    "at_least": (["2"], ["--by=a", "--allocate=proportional"]),
    "cost": (["tokens"], []),
    "stable": (["true"], ["--k=1%", "--seed=1", "--unit=user"]),
    "require_k": (["true"], []),
    "split": (["test=10%,valid=5"], [*A_SPLIT[:2], "--config=job.toml"]),
    "rest": (["train"], A_SPLIT),
    "folds": (["5"], [*A_SPLIT[:2], "--folds=2"]),
    "count": (["rows"], [*A_SPLIT[:2], "--folds=2", "--unit=user"]),
    "types": (["zip=string"], ["--output_format=parquet"]),
    "shuffle": (["true"], []),
    "config": (["gs://bucket/job.toml"], []),
}


def test_the_template_has_every_setting_that_applies():
    spark_or_local = {"engine", "workers", "spark_format"}
    names = {parameter["name"] for parameter in METADATA["parameters"]}
    assert names == set(PARAMETERS) == {"config", *FLAGS} - spark_or_local


@pytest.mark.parametrize("parameter", METADATA["parameters"], ids=lambda entry: entry["name"])
def test_a_template_parameter_reaches_the_job(here, parameter):
    required = {"name", "label", "helpText"}
    assert required <= set(parameter) <= {*required, "isOptional", "regexes"}
    name = parameter["name"]
    values, others = PARAMETERS[name]
    write("job.toml", "folds = 2")
    base = [] if A_SPLIT[0] in others else REMOTE[1:] if others is IN_A_CATALOG else REMOTE
    words = [*base, *DATAFLOW, *others]
    without = arguments.parse(words, "beam")
    assert arguments.parse(words, "beam") == without
    for value in values:
        assert all(re.fullmatch(pattern, value) for pattern in parameter.get("regexes", []))
        given = write("job.toml", "") if name == "config" else value  # The launcher reads it.
        parsed = arguments.parse([*words, f"--{name}={given}"], "beam")
        assert parsed.beam_options == tuple(DATAFLOW)
        assert parsed != without


def test_template_values_mean_what_the_flags_mean():
    words = ["--by=a,b", "--row_id=id", "--seed=-1", "--no_header=true", "--no_quotes=false"]
    request = arguments.parse([*REMOTE, *DATAFLOW, *words, "--delimiter=tab"], "beam").request
    assert (request.by, request.ids, request.seed) == (("a", "b"), ("id",), -1)
    assert request.reading == Reading(header=False, delimiter="\t")


def test_the_image_has_every_extra_that_a_parameter_can_need():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    [installed] = re.findall(r'"\.\[(.*)\]"', (ROOT / "conf/dataflow/Dockerfile").read_text())
    assert set(installed.split(",")) == set(extras) - {"beam", "spark"}  # dataflow includes Beam.


def test_the_dockerfile_names_files_that_exist():
    dockerfile = (ROOT / "conf/dataflow/Dockerfile").read_text()
    copied = [
        shlex.split(line)[1:-1] for line in re.findall(r"^COPY [^-].*", dockerfile, re.MULTILINE)
    ]
    assert [name for names in copied for name in names if not (ROOT / name).exists()] == []
    script = re.search(r"FLEX_TEMPLATE_PYTHON_PY_FILE=/template/(.*)", dockerfile)[1]
    assert (ROOT / script).is_file()
    version = re.search(r"BEAM_VERSION=(.*)", dockerfile)[1]
    assert f"apache-beam=={version}\n" in (ROOT / "conf/constraints.txt").read_text()
