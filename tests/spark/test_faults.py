"""A task that fails once, and an executor that dies, change neither the sample nor the count."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyspark


def test_faults_on_a_cluster_leave_a_seeded_sample_unchanged(tmp_path):
    # The cluster's worker writes its executors' logs under SPARK_HOME, so give it one of its own.
    home = tmp_path / "spark"
    home.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).parent / name)
    environment = {**os.environ, "SPARK_HOME": str(home), "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    script = Path(__file__).with_name("faults_on_a_cluster.py")
    subprocess.run([sys.executable, script, tmp_path], env=environment, check=True, cwd=tmp_path)

    results = json.loads((tmp_path / "results.json").read_text())
    assert results["of_rdd"][0][0] == results["of_job"][0][0] == 4000
    assert len(results["of_dataframe"][0]) == 10
    for name, (undisturbed, *disturbed) in results.items():
        for number, result in enumerate(disturbed, 1):
            assert result == undisturbed
            reads = len((tmp_path / f"{name}.{number}").read_text())
            assert reads > (2 if name == "of_dataframe" else 1)
