"""What every test shares: an environment that stays on this machine, and one Spark session."""

import os
import sys

import pytest

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Tests are many short queries, which the JVM's optimising compiler only slows down.
os.environ["SPARK_SUBMIT_OPTS"] = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC -Xms1g "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"  # A tenth of its start-up.
)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """A classic session on two cores, which `SparkSession.builder.getOrCreate()` also finds."""
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "3",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        # Low, so that a sampler that sends the driver too much fails.
        "spark.driver.maxResultSize": "16m",
        "spark.sql.codegen.cache.maxEntries": "5000",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        # For the Connect server that some tests start in this JVM.
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": "0",
    }
    session = SparkSession.builder.master("local[2,2]").config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("ERROR")
    yield session
    session.stop()


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(params=["local", "beam", "spark"])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param
