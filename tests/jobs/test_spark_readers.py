"""What only Spark can open: catalog tables, its own formats and Hadoop URLs."""

import csv
import json
import os
import shutil

import pyarrow.parquet as pq
import pytest
from pyspark.sql import DataFrameWriter

from shardsample import PriorityReservoir
from shardsample.files import Destination
from shardsample_jobs.spark_readers import writing
from tests.command import ids_in, job, numbered, refusal, write

pytestmark = pytest.mark.deployment

IDS = range(200)
BY_ID = sorted(PriorityReservoir(6, seed=7).extend(IDS, row_ids=IDS).sample())
FLAGS = ["--engine", "spark", "-k", 6, "--seed", 7, "--row-id", "id"]


@pytest.fixture(scope="module")
def rows(spark):
    columns = ["id", "if(id % 3 = 0, null, id % 3) AS `a.b`", "array(id) AS list"]
    return spark.range(0, 200, 1, 2).selectExpr(*columns)


@pytest.fixture(scope="module")
def table(spark, rows):
    rows.write.saveAsTable("orders")
    yield "default.orders"
    spark.sql("DROP TABLE orders")


def test_a_catalog_table(here, table):
    result = job("--table", table, *FLAGS, "-o", "sample.parquet")
    assert result.err == "shardsample: sampled 6 of 200 records, seed 7\n"
    sample = pq.read_table("sample.parquet")
    assert (sorted(sample["id"].to_pylist()), sample.column_names) == (BY_ID, ["id", "a.b", "list"])
    assert [path.name for path in here.iterdir()] == ["sample.parquet"]


def test_a_table_by_group_to_standard_output(here, table):
    write("job.toml", 'by = "A.b"\nsummary = "summary.json"\n[k]\n"" = 1\n2 = 3\n')
    result = job("--table", table, "--engine", "spark", "--config", "job.toml")
    assert sorted(i % 3 for i in ids_in(result.out)) == [0, 2, 2, 2]
    assert "do not list every group" in result.err
    groups = json.loads((here / "summary.json").read_text())["groups"]
    expected = [(None, 67, 1), ("1", 67, 0), ("2", 66, 3)]
    assert [(g["key"]["A.b"], g["seen"], g["sampled"]) for g in groups] == expected


def test_a_percentage(here, table):
    flags = ["--table", table, "--engine", "spark", "--seed", 7, "--summary", "s.json"]
    assert sorted(ids_in(job(*flags, "-k", "3%", "--row-id", "id").out)) == BY_ID
    assert json.loads((here / "s.json").read_text())["k"] == 6


def test_units_escapes_and_nested_names_give_what_the_file_layer_gives(here, spark):
    columns = ["id", "id % 20 AS user", """'5"' AS size"""]
    rows = spark.range(0, 200, 1, 1).selectExpr(*columns)
    rows.write.csv(str(here / "csv"), header=True)
    nested = rows.selectExpr("id", "struct(user) AS meta")
    nested.write.json(str(here / "jsonl"))
    nested.createTempView("nested")
    flags = ["-k", 3, "--seed", 7]
    in_csv = ["csv", *flags, "--unit", "user", "--escape", "\\"]
    expected = job(*in_csv)
    ids = [int(line.partition(",")[0]) for line in expected.lines[1:]]
    assert len(ids) == 30

    result = job(*in_csv, "--spark-format", "csv", engine="spark")
    assert sorted(result.lines[1:]) == sorted(f'{i},{i % 20},"5"""' for i in ids)
    assert result.err == expected.err
    result = job("--table", "nested", *flags, "--unit", "meta.USER", engine="spark")
    assert sorted(ids_in(result.out)) == ids
    result = job("jsonl", "--spark-format", "jsonl", *flags, "--unit", "meta.user", engine="spark")
    assert sorted(json.loads(line)["id"] for line in result.lines) == ids
    assert "give --escape" in job("csv", "--spark-format", "csv", *flags, engine="spark").err


def test_orc_to_a_folder(here, spark, rows):
    rows.write.orc(str(here / "in"))
    job("in", "--spark-format", "orc", *FLAGS, "-o", "out")
    sample = spark.read.orc(str(here / "out"))
    assert sorted(row.id for row in sample.collect()) == BY_ID
    assert sample.schema == spark.read.orc(str(here / "in")).schema
    assert "folder" in refusal("in", "--spark-format", "orc", *FLAGS, "-o", "out")
    assert len(job("in", "-k", 1).lines) == 2  # The file layer reads what Spark wrote.


@pytest.fixture
def hadoop(here, spark):
    """A Hadoop file system other than the local one, which needs no server."""
    spark.conf.set(f"fs.viewfs.mounttable.{here.name.replace('_', '')}.link./data", here.as_uri())
    return f"viewfs://{here.name.replace('_', '')}/data"


def test_hadoop_urls_give_the_rows_of_the_file_layer(here, hadoop):
    write("a.csv", numbered(IDS))
    write("sample.csv", "old")
    flags = [*FLAGS, "--weight", "weight"]
    job(f"{hadoop}/a.csv", *flags, "-o", f"{hadoop}/sample.csv", "--summary", f"{hadoop}/s.json")
    assert sorted(ids_in((here / "sample.csv").read_bytes())) == ids_in(job("a.csv", *flags).out)
    assert json.loads((here / "s.json").read_text())["seen"] == 200
    write("a.jsonl", "".join(f'{{"id":  {i}}}\n\n' for i in IDS))
    assert sorted(job(f"{hadoop}/a.jsonl", *FLAGS).lines) == sorted(job("a.jsonl", *FLAGS).lines)


# As S3A does, it throws where the local file system would replace the target. It will not delete
# one run's files, and says so only by returning false, as the local one does of another user's.
STRICT_FILE_SYSTEM = """
import java.io.IOException;
import org.apache.hadoop.fs.*;
public class Strict extends RawLocalFileSystem {
    public String getScheme() { return "strict"; }
    public java.net.URI getUri() { return java.net.URI.create("strict:///"); }
    public boolean rename(Path source, Path target) throws IOException {
        if (exists(target)) throw new FileAlreadyExistsException(target.toString());
        if (target.getName().equals("locked.csv")) throw new IOException("access denied");
        return super.rename(source, target);
    }
    public boolean delete(Path path, boolean recursive) throws IOException {
        return !path.getName().contains("-0123456789ab.") && super.delete(path, recursive);
    }
}
"""


@pytest.fixture(scope="module")
def strict(spark):
    jvm = spark._jvm
    compiler = jvm.org.codehaus.janino.SimpleCompiler()  # Spark's own, so no JDK is needed.
    compiler.cook(STRICT_FILE_SYSTEM)
    conf = jvm.org.apache.hadoop.conf.Configuration()
    conf.setClassLoader(compiler.getClassLoader())
    conf.set("fs.strict.impl", "Strict")
    jvm.org.apache.hadoop.fs.FileSystem.get(jvm.java.net.URI("strict:///"), conf)  # Now cached.
    return "strict://"


def test_a_rerun_replaces_its_output_where_rename_throws(here, strict, table):
    url = f"{strict}{here}"
    for name in ("sample.csv", "s.json"):
        write(name, "old")
    job("--table", table, *FLAGS, "-o", f"{url}/sample.csv", "--summary", f"{url}/s.json")
    assert sorted(ids_in((here / "sample.csv").read_bytes())) == BY_ID
    assert json.loads((here / "s.json").read_text())["seen"] == 200
    assert "access denied" in refusal("--table", table, *FLAGS, "-o", f"{url}/locked.csv")
    assert sorted(os.listdir()) == ["s.json", "sample.csv"]


def test_old_rows_that_cannot_be_removed_never_join_a_result(here, strict, table):
    old = write("out/part-00000-0123456789ab.parquet", "old")
    write("out/_UNFINISHED", "0123456789ab")
    line = refusal("--table", table, *FLAGS, "-o", f"{strict}{here}/out/")
    assert f"{old.name}: cannot remove" in line
    assert sorted(os.listdir("out")) == ["_UNFINISHED", old.name]


def test_rows_that_vanish_once_they_are_counted_leave_no_result(here, table, monkeypatch):
    def lose_the_rows_and_claim(to, claim=Destination.claim):
        [staged] = here.glob(".shardsample-*")
        shutil.rmtree(staged)  # As a run does that takes the folder above for its own output.
        claim(to)

    monkeypatch.setattr(Destination, "claim", lose_the_rows_and_claim)
    assert "cannot put it in place" in refusal("--table", table, *FLAGS, "-o", "out")
    assert os.listdir() == []


def test_a_folder_that_lacks_some_rows_is_not_kept(here, table, monkeypatch):
    save = DataFrameWriter.save

    def save_and_lose_a_part(writer, path):
        save(writer, path)
        parts = sorted(here.glob(".shardsample-*/part-*"))
        if len(parts) > 1:  # As if one executor of several had a disk of its own.
            parts[-1].unlink()

    def write_in_two_parts(parts, *others, write=writing.write):
        write([parts[0].repartition(2)], *others)

    monkeypatch.setattr(DataFrameWriter, "save", save_and_lose_a_part)
    monkeypatch.setattr(writing, "write", write_in_two_parts)
    assert "rows, not 6" in refusal("--table", table, *FLAGS, "-o", "out")
    assert os.listdir() == []


def test_awkward_rows_all_arrive_under_an_awkward_name(here, spark):
    values = ["a\rb", None, "", " ", "#c", 'd"\n,', "\\"]
    spark.createDataFrame([(v,) for v in values], "`a.b` string").createTempView("awkward")
    job("--table", "awkward", "--engine", "spark", "-k", 9, "-o", "[x]{y}/sample.csv")
    with open("[x]{y}/sample.csv", newline="") as file:
        assert sorted(csv.reader(file)) == sorted([value or ""] for value in ["a.b", *values])


def test_mistakes(here, spark, table):
    spark_job = ["--engine", "spark", "-k", 1]
    assert "TABLE_OR_VIEW_NOT_FOUND" in refusal("--table", "missing", *spark_job)
    assert "Spark failed" in refusal("--table", f"{table}; DROP TABLE {table}", *spark_job)
    assert "no column 'x'" in refusal("--table", table, "--by", "x", *spark_job)
    inside = spark.table(table).inputFiles()[0].rpartition("/")[0] + "/sample.parquet"
    assert "would become part" in refusal("--table", table, "-o", inside, *spark_job)
    assert "--snapshot" in refusal("--table", table, "--snapshot", 0, *spark_job)
    assert "--snapshot" in refusal("t", "--spark-format", "delta", "--snapshot", 0, *spark_job)
    os.mkfifo("pipe")
    assert "a device or a pipe" in refusal("--table", table, "-o", "pipe", *spark_job)
    assert "--escape" in refusal("a.orc", "--spark-format", "orc", "--escape", "\\", *spark_job)
    write("a.csv", "id,w\n1,many\n")
    assert "bad weight" in refusal("a.csv", "--spark-format", "csv", "--weight", "w", *spark_job)
