"""Starting Spark, under spark-submit or by itself, with standard output kept for the sample."""

import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark import SparkContext
from pyspark.sql import SparkSession

from shardsample.files import InputError
from shardsample_jobs import engines
from shardsample_jobs.console import muted
from shardsample_jobs.settings import Settings, UsageError


def is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def separate_standard_error() -> None:
    """spark-submit folds Python's standard error into standard output, so use the JVM's."""
    SparkContext._ensure_initialized()
    sys.stderr = _JvmStandardError()


class _JvmStandardError(io.TextIOBase):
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
    """The running session, or a new one that ends with the block. Failures become one line."""
    if "SPARK_REMOTE" in os.environ or "SPARK_CONNECT_MODE_ENABLED" in os.environ:
        raise UsageError("the job cannot run over Spark Connect; call shardsample.spark.sample")
    running = SparkContext._active_spark_context is not None
    builder = SparkSession.builder
    if running:
        spark = builder.getOrCreate()
    elif is_submitted():
        spark = builder.appName("shardsample").getOrCreate()
    else:
        spark = _start_quietly(builder.appName("shardsample"), settings)
    try:
        with engines.unwrapped():
            yield spark
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j")):
            raise
        raise InputError(f"Spark failed: {_cause(str(error))}") from error
    finally:
        if not running:
            spark.stop()


def _start_quietly(builder: Any, settings: Settings) -> SparkSession:
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if settings.workers:
        builder = builder.master(f"local[{settings.workers}]")
    if settings.table:
        builder = builder.enableHiveSupport()
    with muted() as log:
        try:
            spark: SparkSession = builder.config("spark.ui.enabled", "false").getOrCreate()
        except Exception as error:
            log.seek(0)
            cause = _cause(log.read().decode(errors="replace") or str(error))
            raise InputError(f"Spark did not start; it needs Java 17 or newer: {cause}") from error
    return spark


def _cause(trace: str) -> str:
    """The line of a Java or Python trace that says the most."""
    if missing := re.search(r"No module named '(\w+)", trace):
        return f"the executors lack the package {missing[1]}; ship it with --py-files or --archives"
    lines = [line.strip() for line in trace.splitlines() if line.strip()] or ["no reason given"]
    causes = [line for line in lines if re.search(r"^\[[A-Z_.]+\]|(Error|Exception): ", line)]
    return (causes or lines)[0].lstrip(": ")[:600]
