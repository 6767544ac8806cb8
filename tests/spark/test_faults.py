"""Under spark-submit, on an executor that fails a task, dies, and has a disk of its own."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pyspark
import pytest

from tests.command import BIN, ROOT, write

pytestmark = pytest.mark.deployment

# In namespaces of its own, the executor has another host name, and an empty disk at `own`.
EXECUTOR_JAVA = """#!/bin/sh
exec unshare --map-root-user --mount --uts sh -c \
    'mount -t tmpfs none "$0" && hostname 127.0.0.1 && exec "$@"' {own} {java} "$@"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cluster")


@pytest.fixture(scope="module")
def results(folder):
    # The cluster's worker writes its executors' logs under SPARK_HOME, so give it one of its own.
    home, own = folder / "spark", folder / "own"
    home.mkdir()
    own.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).parent / name)
    java = f"{os.environ['JAVA_HOME']}/bin/java" if os.getenv("JAVA_HOME") else shutil.which("java")
    wrapper = EXECUTOR_JAVA.format(own=shlex.quote(str(own)), java=shlex.quote(java))
    write(home / "executor/bin/java", wrapper).chmod(0o755)
    settings = {
        "spark.ui.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.default.parallelism": "2",
        "spark.sql.shuffle.partitions": "2",
        "spark.shuffle.io.maxRetries": "0",
        "spark.executorEnv.JAVA_HOME": home / "executor",
        "spark.executor.extraJavaOptions": os.environ["SPARK_SUBMIT_OPTS"],
    }
    submit = [BIN / "spark-submit", "--master", "local-cluster[1,7,1024]"]
    submit += [f"--conf={name}={value}" for name, value in settings.items()]
    environment = {**os.environ, "SPARK_HOME": str(home), "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    environment["SPARK_SCALA_VERSION"] = "2.12" if pyspark.__version__ < "4" else "2.13"
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.getenv("PYTHONPATH", "")])
    script = Path(__file__).with_name("faults_on_a_cluster.py")
    subprocess.run([*submit, script, folder], env=environment, check=True, cwd=folder)
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize(
    "case", ["of_rdd", "of_keys", "of_dataframe", "of_split", "of_job", "of_table"]
)
def test_a_failed_task_and_a_lost_executor_leave_a_seeded_sample_unchanged(folder, results, case):
    undisturbed, after_failure, after_loss = results["faults"][case]
    assert undisturbed == after_failure == after_loss
    reads = [len((folder / f"{case}.{number}").read_text()) for number in range(3)]
    assert min(reads[1:]) > reads[0]


def test_the_counts_are_right_and_nothing_half_written_is_left(folder, results):
    for case in ("of_rdd", "of_job", "of_table"):
        seen, rows = results["faults"][case][0]
        assert (seen, len(set(rows))) == (4000, 10)
    assert len(results["faults"]["of_dataframe"][0]) == 10
    test, rest = results["faults"]["of_split"][0]
    assert (len(test), sorted(test + rest)) == (10, [*range(4000)])
    assert not list(folder.glob(".shardsample-*"))


@pytest.mark.parametrize("case", ["a stored sample", "a stored part", "a part by id"])
def test_what_survives_the_loss_of_every_executor(results, case):
    before, after = results["kept"][case]
    assert (len(before), before) == (10, after)
    assert results["kept"]["a local checkpoint"][1] == "lost"


def test_a_store_that_the_executors_do_not_share_is_refused(results):
    assert "the driver and the executors do not share" in results["unshared store"]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("table to a folder", "own/folder/: the executors wrote to disks of their own"),
        ("table to a file", "own/table.csv: the executors wrote to disks of their own"),
        ("from files", "do not share the driver's disk"),
        ("from Spark's reader", "do not share the driver's disk"),
        ("cluster mode, files", "own/lost.txt: in cluster deploy mode"),
        ("cluster mode, state", "own/lost.state: in cluster deploy mode"),
        ("cluster mode, summary", "own/lost.json: in cluster deploy mode"),
    ],
)
def test_what_needs_a_shared_disk_is_refused(results, case, message):
    result = results["disks"][case]
    assert (result["code"], result["lines"], result["err"].count("\n")) == (1, 0, 1)
    assert message in result["err"]


def test_what_succeeds_has_its_rows_where_it_says(folder, results):
    disks = results["disks"]
    assert disks["table to standard output"]["lines"] == 11
    assert disks["files to a file"]["code"] == disks["cluster mode, shared"]["code"] == 0
    for name in ("own/files.txt", "new/kept.txt"):
        assert len((folder / name).read_text().split()) == 10
    assert sorted(os.listdir(folder / "own")) == ["files.txt", "in"]
