"""Start Spark, under spark-submit or by itself, and keep standard output for the sample."""

import io
import os
import re
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from shardsample.files import InputError, storage
from shardsample_jobs import job
from shardsample_jobs.console import muted
from shardsample_jobs.settings import Settings
from shardsample_jobs.usage import UsageError

_HIVE_CLASS = "org.apache.hadoop.hive.conf.HiveConf"
_UNSHARED = "If the executors do not share the driver's disk, give URLs in place of local paths"


def is_submitted() -> bool:
    """Tell whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def separate_standard_error() -> None:
    """Use the JVM's standard error, since spark-submit folds Python's into standard output."""
    SparkContext._ensure_initialized()
    sys.stderr = _JvmStandardError()


class _JvmStandardError(io.TextIOBase):
    """This stream writes to the JVM's standard error."""

    def __init__(self) -> None:
        jvm: Any = SparkContext._jvm
        self._system = jvm.java.lang.System

    def write(self, text: str) -> int:
        self._system.err.print(text.encode(errors="backslashreplace").decode())
        return len(text)

    def isatty(self) -> bool:
        return self._system.console() is not None


@contextmanager
def session(settings: Settings) -> Iterator[SparkSession]:
    """Give the running session, or a new one that ends with the block. Failures become one line."""
    if "SPARK_REMOTE" in os.environ or "SPARK_CONNECT_MODE_ENABLED" in os.environ:
        raise UsageError("the job cannot run over Spark Connect; call shardsample.spark.sample")
    running = SparkContext._active_spark_context is not None
    spark = SparkSession.builder.getOrCreate() if running else _start(settings)
    try:
        with job.unwrapped():
            _check_cluster_mode(spark.sparkContext, settings)
            yield spark
    except InputError as error:
        if not _is_about_a_missing_file(str(error), spark.sparkContext, settings):
            raise
        raise InputError(f"{error}. {_UNSHARED}") from error
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j")):
            raise
        missing = _is_about_a_missing_file(str(error), spark.sparkContext, settings)
        hint = f" {_UNSHARED}" if missing else ""
        raise InputError(f"Spark failed: {_cause(str(error))}{hint}") from error
    finally:
        if not running:
            spark.stop()


def _start(settings: Settings) -> SparkSession:
    """Start a session. Without spark-submit, what the JVM prints is kept from the console."""
    if is_submitted():
        return _builder(settings).getOrCreate()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    with muted() as log:
        try:
            builder = _builder(settings).config("spark.ui.enabled", "false")
            if settings.workers:
                builder = builder.master(f"local[{settings.workers}]")
            return builder.getOrCreate()
        except Exception as error:
            log.seek(0)
            cause = _cause(log.read().decode(errors="replace") or str(error))
            raise InputError(f"Spark did not start; it needs Java 17 or newer: {cause}") from error


def _builder(settings: Settings) -> SparkSession.Builder:
    """Set up a session. It finds tables in Hive's catalog, unless it lacks Hive or has another."""
    builder = SparkSession.builder.appName("shardsample")
    if not settings.table:
        return builder
    SparkContext._ensure_initialized()
    jvm: Any = SparkContext._jvm
    has_hive = jvm.org.apache.spark.util.Utils.classIsLoadable(_HIVE_CLASS)
    is_set = SparkConf().contains("spark.sql.catalogImplementation")
    return builder.enableHiveSupport() if has_hive and not is_set else builder


def _check_cluster_mode(context: SparkContext, settings: Settings) -> None:
    """Refuse to write to the driver's disk in cluster deploy mode, where that is thrown away."""
    conf = context.getConf()
    # On Kubernetes, the driver's pod submits the job again, in client mode.
    in_pod = conf.get("spark.kubernetes.submitInDriver") == "true"
    if conf.get("spark.submit.deployMode") != "cluster" and not in_pod:
        return
    for path in settings.written_paths:
        if not (storage.scheme(path) or storage.descriptor(path) or _is_shared(context, path)):
            raise InputError(
                f"{path}: in cluster deploy mode this would be lost with the driver's disk; "
                "write to a URL, or to a folder that every machine shares"
            )


def _is_shared(context: SparkContext, path: str) -> bool:
    """Tell whether executors, one of them on another machine, all see a new file beside `path`."""
    folder = os.path.dirname(os.path.abspath(path))
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".shardsample-") as file:
        probes = [file.name] * 2 * context.defaultParallelism
        # A lambda travels by value, so the executors need not have this package.
        answers = context.parallelize(probes, len(probes)).map(
            lambda name: (socket.gethostname(), os.path.exists(name))
        )
        hosts, found = zip(*answers.collect(), strict=True)
    return all(found) and set(hosts) != {socket.gethostname()}


def _is_about_a_missing_file(message: str, context: SparkContext, settings: Settings) -> bool:
    """Tell whether executors on other machines may have missed a file that only the driver has."""
    on_this_machine = re.fullmatch(r"local(\[.*\])?", str(context.master))
    paths = filter(None, (*settings.inputs, settings.output))
    has_local_paths = not all(map(storage.scheme, paths))
    is_missing = re.search("vanished|FileNotFound|FILE_NOT_EXIST", message)
    return bool(is_missing and has_local_paths and not on_this_machine)


def _cause(trace: str) -> str:
    """Pick the line of a Java or Python trace that says the most."""
    if missing := re.search(r"No module named '(\w+)", trace):
        return f"the executors lack the package {missing[1]}; ship it with --py-files or --archives"
    lines = [line.strip() for line in trace.splitlines() if line.strip()] or ["no reason given"]
    causes = [line for line in lines if re.search(r"^\[[A-Z_.]+\]|(Error|Exception): ", line)]
    return (causes or lines)[0].lstrip(": ")[:600]
