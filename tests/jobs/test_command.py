"""The command as a user meets it: flags, config files, outputs and mistakes."""

import gzip
import json
import os
import pty
import re
import shlex
import stat
import subprocess
import sys
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import Percent, __version__
from shardsample.files import formats
from shardsample.flags import FLAGS
from shardsample_jobs import arguments
from tests.command import (
    BIN,
    ROOT,
    ids_in,
    job,
    numbered,
    one_line,
    process,
    refusal,
    shell_job,
    write,
)


@pytest.fixture(autouse=True)
def data(here):
    write("in/a.csv", numbered(range(300)))
    write("in/b.csv.gz", gzip.compress(numbered(range(300, 400)).encode()))


@pytest.mark.parametrize(
    "flags",
    [
        ["in"],
        ["in", "--format", "text"],
        ["in", "--by", "group", "--allocate", "proportional", "--weight", "weight"],
        ["in", "--replace"],
        ["t.parquet", "--by", "group", "--allocate", "balanced"],
    ],
    ids=" ".join,
)
def test_one_seed_gives_the_same_bytes_on_every_engine(spark, here, flags):
    table = pa.table({"id": range(900), "group": [i % 3 for i in range(900)]})
    pq.write_table(table, "t.parquet", row_group_size=100)
    results = set()
    for where in (["--workers", 1], ["--workers", 3], ["--engine", "beam"], ["--engine", "spark"]):
        files = ["-o", "out", "--summary", "summary"]
        shell = shell_job if where[1] == 3 else job
        assert shell(*flags, "-k", 25, "--seed", 1, "--split-size", 900, *files, *where).code == 0
        summary = json.loads(here.joinpath("summary").read_text())
        assert summary["options"].pop(where[0][2:]) == where[1]
        summary["options"] |= {"engine": None, "workers": None}
        results.add((here.joinpath("out").read_bytes(), json.dumps(summary, sort_keys=True)))
    [(_, summary)] = results
    assert json.loads(summary)["sampled"] in (25, 75)


def test_the_closing_line_gives_a_seed_that_repeats_the_sample(here):
    first = job("in", "-k", 10, "--summary", "out/summary.json")
    seed = re.fullmatch(r"shardsample: sampled 10 of 400 records, seed (\d+)\n", first.err)[1]
    ids = ids_in(first.out)
    assert ids == sorted(set(ids))
    assert job("in", "-k", 10, "--seed", seed).out == first.out != job("in", "-k", 10).out
    summary = json.loads((here / "out/summary.json").read_text())
    assert summary.items() >= {"k": 10, "seen": 400, "sampled": 10, "seed": int(seed)}.items()


def test_edge_sizes(engine):
    write("three.txt", "a\nb\nc\n")
    assert len(job("three.txt", "-k", 2, "--split-size", 1, engine=engine).lines) == 2
    assert job("three.txt", "-k", 10**15, engine=engine).lines == ["a", "b", "c"]
    none = job("in", "-k", 0, engine=engine)
    assert (none.lines, "0 of 400" in none.err) == (["id,group,weight,note"], True)
    empty = job(write("empty.csv", ""), "-k", 2, engine=engine)
    assert (empty.out, "0 of 0" in empty.err) == (b"", True)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input_gives_what_the_file_would(here, pack):
    pq.write_table(pa.table({"id": range(50)}), "t.parquet")
    for name, flags in (("in/a.csv", ["--format", "csv"]), ("t.parquet", [])):
        piped = shell_job("-", "-k", 5, "--seed", 1, *flags, input=pack((here / name).read_bytes()))
        assert piped.out == job(name, "-k", 5, "--seed", 1).out
    assert (
        "give --format csv" in shell_job("/dev/stdin", "-k", 1, input=pack(b"a,b\n1,2\n3,4\n")).err
    )


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zst", ".zip"])
def test_a_compressed_output_reads_back(here, suffix):
    plain = job("in", "-k", 5, "--seed", 1).out
    job("in", "-k", 5, "--seed", 1, "-o", f"out.csv{suffix}")
    assert (here / f"out.csv{suffix}").read_bytes() != plain == job(f"out.csv{suffix}", "-k", 9).out


def test_an_output_keeps_its_link_and_its_permissions(here):
    os.chmod(write("real.csv", "old"), 0o600)
    os.symlink("real.csv", "link.csv")
    job("in", "-k", 5, "-o", "link.csv")
    assert len(ids_in((here / "real.csv").read_bytes())) == 5
    assert stat.S_IMODE(os.stat("real.csv").st_mode) == 0o600
    job("in", "-k", 5, "-o", os.devnull)
    assert stat.S_ISCHR(os.stat(os.devnull).st_mode)


MISTAKES = {
    "in": "give the size of the sample",
    "-k 1": "at least one INPUT",
    "in -k -1": "k must be 0 or more, not -1",
    "in -k 1.5": "k must be a whole number, or a percentage such as 10%, not '1.5'",
    "in -k 1 --sed 3": "unknown option --sed; did you mean --seed?",
    "in -k 1 --engine beam --sed 3": "did you mean --seed?",
    "in -k 1 --engine beam --runner=FnApiRunner --sed=3": "did you mean --seed?",
    "in -k 1 --runner=FnApiRunner": "unknown option --runner",
    "in -k 1 --seed 99999999999999999999": "seed must be from",
    "in -k 1 --workers 0": "workers must be 1 or more",
    "in -k 1 --split-size lots": "like 500000",
    "in -k 1 --split-size 0": "1 byte or more",
    "in -k 1 --encoding klingon": "unknown encoding 'klingon'",
    "in -k 1 --delimiter ab": "one ASCII character",
    "in -k 1 --replace=maybe": "true or false",
    "missing -k 1 --allocate balanced": "needs --by",
    "missing -k 1 --replace --weight w": "replace cannot be combined with weight",
    "missing -k 1 --replace --row-id w": "replace cannot be combined with row_id",
    "missing -k 1 --format text --by a": "plain text has no columns",
    "missing -k 1 --by a,,b": "name each column once",
    "- -k 1 --state s": "standard input",
    "--table t -k 1": "--table needs --engine spark",
    "hdfs://host/a -k 1": "hdfs://host/a needs --engine spark",
    "--table t -k 1 --engine spark --state s": "--state cannot be combined with --table",
    "missing.csv -k 1": "missing.csv: no such file or folder",
    "in -k 1 --config missing.toml": "missing.toml: cannot read",
    "in/a.csv -k 1 -o in/../in/a.csv": "would replace an input",
    "in -k 1 -o in/new/sample.csv": "would become part of the input in",
    "*/*.csv -k 1 -o out/sample.csv": "would become part of the input */*.csv",
    "in -k 1 --state in/state": "the state would become part of the input",
    "in -k 1 -o x --summary ./x": "cannot be the same file",
    "in/a.csv -k 1 -o in": "this is a folder",
    "in/b.csv.gz -k 1 -o in/a.csv/x": "not a writable folder",
    "in -k 1 -o .": "this is a folder",
    "in -k 1 -o sample.xlsx": "does not write this format",
    "in -k 1 -o sample.jsonl": "not converted to jsonl",
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_gets_one_line_and_changes_nothing(here, words):
    before = sorted(here.rglob("*"))
    assert MISTAKES[words] in refusal(*words.split())
    assert sorted(here.rglob("*")) == before


def test_an_input_under_another_name_is_not_overwritten(here):
    os.link("in/a.csv", "hard.csv")
    assert "would replace an input" in refusal("in", "-k", 1, "-o", "hard.csv")
    with open("in/a.csv", "ab") as appended:
        done = subprocess.run(
            [BIN / "shardsample", "in", "-k", "1"], stdout=appended, stderr=subprocess.PIPE
        )
    assert b"standard output goes to this input" in done.stderr
    assert (here / "in/a.csv").read_text() == numbered(range(300))
    job("in/*.csv", "-k", 1, "-o", "in/sample.txt")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("k = 1\nsede = 2", "unknown key 'sede'; did you mean seed?"),
        ("k = true", "k must be a whole number, a percentage or a table of sizes"),
        ('k = 1\nreplace = "no"', "replace must be true or false"),
        ("k = 1\nby = [1]", "a list of text"),
        ('k = 1\nengine = "flink"', "engine must be one of"),
        ("k = ", "not valid TOML"),
        ("[k]\na = 1", "needs --by"),
        ('by = "group"\n[k]\na = -1', "k must be 0 or more"),
        ('by = "group,id"\n[k]\na = 1', "one level of keys for each"),
    ],
)
def test_a_bad_config_file(config, message):
    assert message in refusal("in", "--config", write("job.toml", config))


def test_redirected_streams_and_the_config_file_are_never_replaced(here, monkeypatch):
    def shell(words):
        return process("sh", "-c", f'"$0" {words}', BIN / "shardsample")

    assert "would replace an input" in shell("- -k 1 -o in/a.csv < in/a.csv").err
    write("log", "before\n")
    assert shell("in -k 0 -o /dev/stdout --summary /dev/stderr >> log 2>> log").code == 0
    assert re.match(r"before\n{\n.*}\nid,group", (here / "log").read_text(), re.DOTALL)
    assert "would replace" in refusal("in", "--config", write("c", "k = 1"), "--summary", "c")
    monkeypatch.setenv("HOME", str(here))
    assert "would become part" in refusal("~/in", "-k", 1, "--output=~/in/sample.csv")


def test_flags_override_the_config_file():
    write("job.toml", '\ufeffinput = "in"\nk = 3\nseed = 1\nreplace = true\nsplit-size = "1KiB"')
    assert (
        job("--config", "job.toml").out
        == job(*["in", "-k", "3", "--seed", "1", "--replace", "--split-size", "1024"]).out
    )
    overridden = job(
        "in/a.csv", "--config=job.toml", "--k=999", "--replace=false", "--", "in/b.csv.gz"
    )
    assert ids_in(overridden.out) == list(range(400))


def test_every_config_key_is_a_flag():
    flags = {action.dest for action in arguments.parser()._actions}
    assert flags - {"help", "version", "paths", "config", "export"} == set(FLAGS)


def test_a_config_file_of_version_1_still_opens():
    path = ROOT / "tests/fixtures/v1/every-key.toml"
    parsed = arguments.parse(["--config", str(path)])
    assert (parsed.inputs, parsed.state, parsed.workers) == (("a.csv", "b.csv"), "job.state", 2)
    assert parsed.request.design.size.given == {("EU", "x"): 3, ("", "y"): 1, (None, "y"): 1}
    assert (parsed.request.reading.delimiter, parsed.request.reading.split_size) == (";", 64 << 20)


def test_a_config_file_of_version_2_still_opens():
    parsed = arguments.parse(["--config", str(ROOT / "tests/fixtures/v2/new-keys.toml")])
    reading = parsed.request.reading
    assert (parsed.inputs, reading.catalog, reading.snapshot) == (("shop.orders",), "lake", 3)
    assert (parsed.request.design.size.given, reading.escape) == (Percent(0.1), "\\")


def test_help_and_version():
    assert shell_job("--version").lines == [f"shardsample {__version__}"]
    examples = shell_job("--help").out.decode().partition("examples:\n")[2].splitlines()
    assert len(examples) > 5
    for example in examples:
        assert arguments.parse(shlex.split(example)[1:]).request.design.size.given


def test_a_real_process_fails_with_one_line_and_a_status():
    assert one_line(usage := shell_job("in"))
    assert one_line(failure := shell_job("missing", "-k", 1))
    assert (usage.code, failure.code) == (2, 1)


def test_a_reader_that_stops_early_causes_no_noise():
    write("long.txt", "a line\n" * 99_999)
    words = [BIN / "shardsample", "long.txt", "-k", "99999"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as running:
        running.stdout.read(1)
        running.stdout.close()
        assert running.stderr.read() == b""


def test_long_work_shows_progress_on_a_terminal():
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    words, shown = [BIN / "shardsample", "-", "-k", "1", "-o", "out.txt"], b""
    environment = {**os.environ, "TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    with subprocess.Popen(
        words, stdin=subprocess.PIPE, stderr=terminal, env=environment
    ) as running:
        deadline = time.monotonic() + 60
        while b"sampling" not in shown and time.monotonic() < deadline:
            running.stdin.write(b"a line\n" * 500_000)
            try:
                shown += os.read(screen, 9999)
            except BlockingIOError:
                time.sleep(0.01)
    assert b"sampling" in shown
    assert running.returncode == 0


def test_the_help_offers_every_format_and_loads_none():
    assert FLAGS["format"].value == FLAGS["output_format"].value == tuple(formats.FORMATS)
    loaded = process(sys.executable, "-X", "importtime", BIN / "shardsample", "--help").err
    assert ("shardsample.flags" in loaded, "numpy" in loaded) == (True, False)
