"""What the Spark layer needs to have installed."""

import subprocess
import sys


def run_without(packages, code):
    hide = f"import sys; sys.modules.update(dict.fromkeys({packages!r}))\n"
    return subprocess.run([sys.executable, "-c", hide + code], capture_output=True, text=True)


def test_a_missing_pyspark_names_the_extra():
    error = run_without(["pyspark"], "import shardsample.spark").stderr.splitlines()[-1]
    assert error == "ImportError: shardsample.spark needs PySpark: install shardsample[spark]"


def test_the_tasks_of_a_plain_aggregate_need_only_the_standard_library():
    code = """
from shardsample.design.design import Design
from shardsample.spark import rdd
from shardsample.design.reservoirs import Filler
filler = Filler(Design.of(2, 7))
parts = [part for shard in (0, 1) for part in rdd._fill(filler, shard, iter(range(9)))]
print(rdd._merge_streams(0, parts))
"""
    done = run_without(["numpy", "pandas", "pyarrow", "xxhash", "fsspec"], code)
    assert done.stdout == "[(0, Reservoir(k=2, seen=18))]\n", done.stderr
