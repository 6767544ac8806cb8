"""What holds for both kinds of table: uniform draws, every mode and engine, few opens, refusals."""

import json
import pickle
import sys
from collections import Counter
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from deltalake import write_deltalake

from shardsample.beam import SampleFiles
from shardsample.design.design import Design
from shardsample.files import Plan, Request, run_locally
from tests.command import ROOT, ids_in, job, process, refusal, write
from tests.files.run.scanning import selected
from tests.files.tables.building import (
    KINDS,
    LIVE,
    Delta,
    column,
    delta_with_deletes,
    with_deletes,
)
from tests.uniformity import assert_chances, assert_uniform, rejected, weighted_chances

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(scope="module", params=KINDS)
def table(request, tmp_path_factory):
    (folder := tmp_path_factory.mktemp("lake") / request.param).mkdir()
    return str(with_deletes(request.param, folder))


def trials(table, count):
    """The ids that each seed draws. What stands at each place is fetched just once.

    For so large a k the plan draws nothing from the log, and each file has draws of its own.
    """
    plan = Plan([table], Request(Design.of(10**6, 0)))
    whole = run_locally(plan, 1)
    held = whole.selection.held
    places = zip(held.file.tolist(), held.position.tolist(), strict=True)
    ids = dict(zip(places, ids_in(whole.write(None)), strict=True))
    for seed in range(count):
        held = selected(Request(Design.of(2, seed)), plan.splits).held
        yield [ids[place] for place in zip(held.file, held.position, strict=True)]


def test_subsets_are_uniform_over_unequal_files_with_deletes(table, monkeypatch):
    assert_uniform(trials(table, 600), LIVE, 2)
    monkeypatch.setattr(Design, "stream", lambda design, *_: design.seed)  # One for all files.
    with rejected():
        assert_uniform(trials(table, 600), LIVE, 2)


def test_weighted_groups_with_deletes():
    """Each group is one trial. The deleted rows are the heaviest."""
    weights = {0: 1, 1: 50, 2: 2, 3: 4, 4: 50, 5: 3}
    table = Delta("t", *(column(name, "long") for name in ("trial", "id", "weight")))
    for name, ids in (("a", [0, 1]), ("b", [2, 3, 4, 5])):
        data = [{"trial": t, "id": i, "weight": weights[i]} for t in range(1500) for i in ids]
        deleted = [number for number, row in enumerate(data) if row["weight"] == 50]
        table.commit(table.file(name, pa.Table.from_pylist(data), deleted, row_group_size=700))
    flags = ["t", "-k", 2, "--by", "trial", "--weight", "weight", "--seed", 1]
    result, samples = job(*flags), {}
    for line in result.lines[1:]:
        samples.setdefault(line.split(",")[0], []).append(int(line.split(",")[1]))
    live = {i: weight for i, weight in weights.items() if weight < 50}
    assert_chances(samples.values(), weighted_chances(live, 2))
    assert job(*flags, "--split-size", 3000) == result


def test_every_mode(table):
    pq.write_table(pa.table({"id": LIVE}), "live.parquet")
    for flags in (["--row-id", "id"], ["--row-id", "id", "--weight", "id"], ["--unit", "id"]):
        ours, plain = (job(i, "-k", 2, "--seed", 3, *flags) for i in (table, "live.parquet"))
        assert sorted(ids_in(ours.out)) == ids_in(plain.out)
    assert sorted(ids_in(job(table, "-k", 1, "--by", "id").out)) == LIVE
    assert sorted(Counter(ids_in(job(table, "-k", 300, "--replace", "--seed", 1).out))) == LIVE
    assert "sampled 2 of 5" in job(table, "-k", "40%").err


def test_every_engine_gives_the_same_bytes(table, engine):
    flags = [table, "-k", 3, "--seed", 5]
    where = ["--workers", 2] if engine == "local" else ["--engine", engine]
    assert job(*flags, *where) == job(*flags, "--workers", 1)


def test_sample_files_reads_the_log_before_the_pipeline_runs():
    table = delta_with_deletes("t")
    expected = [{"id": i} for i in ids_in(job("t", "-k", 3, "--seed", 1).out)]
    table.commit(table.file("e.parquet", pa.table({"id": range(100, 200)})))
    with beam.Pipeline(FnApiRunner()) as pipeline:
        sample = pipeline | SampleFiles("t", 3, seed=1, snapshot=1)
        assert_that(sample | beam.Map(sorted, key=repr), equal_to([expected]))
        (table.root / "_delta_log").rename("elsewhere")


def test_workers_need_neither_library_nor_the_log(table):
    write("plan", pickle.dumps(Plan([table], Request(Design.of(100, 1)))))
    worker = (
        "import pickle, sys\n"
        "sys.modules.update(dict.fromkeys(['deltalake', 'pyiceberg', 'pyroaring']))\n"
        "from shardsample.files import run_locally\n"
        "print(run_locally(pickle.load(open('plan', 'rb')), 1).write(None).decode(), end='')"
    )
    [log] = [path for path in Path(table).iterdir() if path.name in ("_delta_log", "metadata")]
    log.rename(aside := log.with_name("aside"))
    result = process(sys.executable, "-c", worker)
    aside.rename(log)
    assert sorted(ids_in(result.out)) == LIVE, result.err


def test_a_commit_during_the_run_changes_nothing():
    write_deltalake("t", pa.table({"id": range(10)}))
    plan = Plan(["t"], Request(Design.of(100, 1)))
    write_deltalake("t", pa.table({"id": [99]}), mode="overwrite")
    assert ids_in(run_locally(plan, 1).write(None)) == list(range(10))


def test_files_picked_out_of_a_table_are_refused(table, here):
    [file, *_] = sorted(Path(table).rglob("*.parquet"))
    (here / "link.parquet").symlink_to(file)
    inputs = [f"{table}/**/*.parquet", file, "link.parquet", file.parent.parent, Path(table).parent]
    for given in {*map(str, [*inputs, file.parent])} - {table}:
        assert "itself as the input" in (line := refusal(given, "-k", 1))
        if not Path(table).is_relative_to(given):
            assert f"give {table}/ itself" in line


def test_what_only_looks_like_a_table_is_read():
    write("a/metadata/about.csv", "id\n1\n")
    Delta("t", column("id", "long"))
    write("t/exports/b.csv", "id\n2\n")
    assert ids_in(job("a", "t/exports", "-k", 5).out) == [1, 2]
    write("b/metadata/photos.metadata.json", '{"id": 3}\n')
    for given in ("b", "b/metadata/photos.metadata.json"):
        assert job(given, "-k", 5).lines == ['{"id": 3}']


def test_tables_that_only_spark_reads_are_refused():
    write("h/.hoodie/hoodie.properties", "")
    pq.write_table(pa.table({"id": [1]}), "h/a.parquet")
    for given in ("h", "h/*.parquet"):
        assert "--spark-format hudi" in refusal(given, "-k", 1)


def test_several_tables_and_files_together(here):
    for name, id in (("a", 1), ("b", 2), ("b", 3)):
        write_deltalake(name, pa.table({"id": [id]}), mode="append")
    pq.write_table(pa.table({"id": [4]}), "c.parquet")
    result = job("a", "c.parquet", "b", "./a/", "-k", 9, "--summary", "s.json")
    assert sorted(ids_in(result.out)) == [1, 2, 3, 4]
    assert result.err.endswith("snapshot 0 of a, snapshot 1 of b\n")
    assert json.loads((here / "s.json").read_text())["snapshot"] == {"a": 0, "b": 1}
    assert "one Delta or Iceberg table as input, not 2" in refusal("a", "b", "-k1", "--snapshot", 0)
    assert "as input, not 0" in refusal("c.parquet", "-k", 1, "--snapshot", 0)


def test_refusals(table, monkeypatch):
    assert "--state cannot follow a table" in refusal(table, "-k", 1, "--state", "s")
    assert "leave out --format" in refusal(table, "-k", 1, "--format", "csv")
    assert "takes no --delimiter" in refusal(table, "-k", 1, "--delimiter", ";")
    assert "part of the input" in refusal(table, "-k", 1, "-o", f"{table}/sample.parquet")
    for flag in ("-o", "--summary"):
        commit = f"{table}/_delta_log/{9:020}.json"
        assert "in a table's log" in refusal(table, "-k", 1, flag, commit)
    kind = "delta" if Path(table, "_delta_log").exists() else "iceberg"
    for name in list(sys.modules):
        if name.startswith((f"shardsample.files.tables.{kind}", "deltalake.", "pyiceberg.")):
            monkeypatch.delitem(sys.modules, name)
    for library in ("deltalake", "pyiceberg"):
        monkeypatch.setitem(sys.modules, library, None)
    assert f"needs the extra shardsample[{kind}]" in refusal(table, "-k", 1)


def test_a_path_that_deltalake_would_take_for_another_is_refused():
    for name in ("a%20b", "100% é#?", "a b"):
        write_deltalake("t", pa.table({"id": [1]}))
        Path("t").rename(name)
    assert "would take the % in this path for an escape" in refusal("a%20b", "-k", 1)
    assert ids_in(job("100% é#?", "a b", "-k", 5).out) == [1, 1]


def test_the_example_repeats_its_sample_after_the_table_changes():
    data = pa.table({"id": range(100), "label": ["rare"] * 5 + ["common"] * 95})
    write_deltalake("t", data)
    command = [sys.executable, ROOT / "jobs/example_table_review.py", "t", "label", "review"]
    assert process(*command).out == b"drew 25 of 100 rows at snapshot 0\n"
    first = pq.read_table("review/sample.parquet")
    assert Counter(first["label"].to_pylist()) == {"rare": 5, "common": 20}
    write_deltalake("t", data, mode="append")
    assert process(*command).out == b"drew 25 of 100 rows at snapshot 0\n"
    assert pq.read_table("review/sample.parquet") == first
