"""The manual's examples run and print what it shows, and every link leads somewhere.

A `console` block has commands and their output. A `python` block prints the `text` block that
follows it, if one does. An `sh` block needs a cluster or a network, so its flags are only parsed.
"""

import doctest
import importlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from types import ModuleType

import pyarrow.parquet as pq
import pytest

from shardsample_jobs import arguments
from tests.command import BIN, ROOT, write
from tests.jobs.test_conf import FLIGHTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT / "transforms").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "transforms").rglob("*.py"))
    if ">>> " in path.read_text()
]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*\n)((?:(?!\$ ).*\n)*)", re.M)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def shell(command):
    """What a terminal would show."""
    done = subprocess.run(
        ["bash", "-c", command],
        env={**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|console)")], ids=lambda page: page.name
)
def test_examples(page, here, request, monkeypatch, capsys):
    for name in ("flights.csv.zip", "planes.csv"):
        shutil.copy(FLIGHTS.with_name(name), here)
    if "pyspark" in page.read_text():
        request.getfixturevalue("spark")
    # A real module, as a script is, so that Beam can pickle the functions in it.
    monkeypatch.setitem(sys.modules, "example", script := ModuleType("example"))
    for language, code, shown in EXAMPLE.findall(page.read_text()):
        if language == "console":
            assert code.startswith("$ ")
            for command, output in COMMAND.findall(code):
                assert shell(command) == output, command
        else:
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), vars(script))
            if shown:
                assert capsys.readouterr().out == shown


def test_the_readmes_swaps(spark):
    """They leave out their input, so they are `py` blocks, which `test_examples` does not run."""
    import apache_beam as beam

    from tests.beam.pipelines import run

    def value(code, events):
        *steps, last = code.strip().splitlines()
        exec("\n".join(steps), names := {"beam": beam, "events": events})
        return eval(last, names)

    on_beam, on_spark = blocks(ROOT / "README.md", "py")
    [sample] = run(lambda p: {"out": value(on_beam, p | beam.Create(range(1500)))})["out"]
    assert len(set(sample)) == 1000
    for events in (spark.range(1500), spark.sparkContext.range(1500)):
        sample, seen = value(on_spark, events)
        assert (len(set(sample)), seen) == (1000, 1500)


def test_the_true_values_that_the_guides_give():
    import pandas as pd

    flights = pd.read_csv(FLIGHTS, usecols=["distance", "air_time"])
    assert f"{flights.distance.mean():,.0f} miles" in (ROOT / "docs/tutorial.md").read_text()
    assert f"{flights.air_time.sum():,.0f} minutes" in (ROOT / "docs/guides/audit.md").read_text()


@pytest.mark.deployment
def test_the_daily_guides_spark_submit(here, monkeypatch):
    command = blocks(ROOT / "docs/guides/daily.md", "sh")[-1]  # The others have tests in jobs/.
    (here / "jobs").symlink_to(ROOT / "jobs")
    write("events/a.json", "".join(json.dumps({"event_id": f"e{n}"}) + "\n" for n in range(1500)))
    write("conf/spark-defaults.conf", "spark.ui.enabled false\nspark.sql.shuffle.partitions 2\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(here / "conf"))
    shell(command)
    assert len(pq.read_table("review/sample")["event_id"].unique()) == 1000


def test_docstring_examples(here, spark):
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


def test_commands_and_config_files_parse(here):
    scripts = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^shardsample (?!--export)(.*)", scripts, re.MULTILINE)
    configs = [block for page in PAGES for block in blocks(page, "toml")]
    commands += [f"--config {write(f'{i}.toml', config)}" for i, config in enumerate(configs)]
    assert len(commands) > 5
    for command in commands:
        assert arguments.parse(shlex.split(command)).request.design.size.given


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
