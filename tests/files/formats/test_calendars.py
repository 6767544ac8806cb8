"""Spark's old dates and its timestamps without a zone, against what Spark itself shows."""

import calendar
import datetime as dt
import glob

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from shardsample import sample_files
from shardsample.files.formats.arrow import calendars
from shardsample.files.formats.parquet.layout import ParquetLayout
from tests.command import job, refusal, write
from tests.files.formats.parquet.files import SMALL_PAGES, as_bytes, reader_of

pytestmark = pytest.mark.usefixtures("here")
DAYS = ["0001-01-01", "1000-02-28", "1500-03-01", "1582-10-04", "1582-10-15", "1890-06-01"]
LEGACY = {"org.apache.spark.version": "2.4.8"}
STORED, SHOWN = dt.date(1500, 3, 11), dt.date(1500, 3, 1)


def frame(spark, *columns):
    days = spark.sql(f"SELECT explode(array({', '.join(map(repr, DAYS))})) AS text")
    return days.selectExpr("text", "date(text) AS day", *columns).coalesce(1)


def shown(rows):
    return sorted(map(tuple, rows.selectExpr(*(f"string({c})" for c in rows.columns)).collect()))


@pytest.mark.parametrize(
    ("kind", "zone"), [("INT96", "America/Los_Angeles"), ("TIMESTAMP_MICROS", "UTC")]
)
def test_spark_legacy_parquet_beside_corrected(spark, here, kind, zone):
    session = spark.newSession()
    session.conf.set("spark.sql.session.timeZone", zone)
    session.conf.set("spark.sql.parquet.outputTimestampType", kind)
    time = "concat(text, ' 23:58:59.123456')"
    rows = frame(
        session, f"map(1, array(timestamp({time}))) AS at", f"to_timestamp_ntz({time}) AS n"
    )
    for mode in ("LEGACY", "CORRECTED"):
        for what in ("datetime", "int96"):
            session.conf.set(f"spark.sql.parquet.{what}RebaseModeInWrite", mode)
        rows.write.parquet(str(here / "in" / mode))
    job("in", "-k", 99, "-o", "out.parquet")
    assert shown(session.read.parquet(str(here / "out.parquet"))) == sorted(shown(rows) * 2)
    assert f"in {len(DAYS)} groups" in job("in", "-k", 1, "--by", "day").err
    assert all(line[1:11] == line[13:23] for line in job("in", "-k", 99).lines[1:])


def test_spark_orc(spark, here):
    local = "to_timestamp_ntz(concat(text, ' 07:08:09'))"
    rows = frame(spark, "array(date(text)) AS days", f"{local} AS n", f"map(1, {local}) AS m")
    rows.write.orc(str(here / "in"))
    table = sample_files("in", 99).to_arrow().sort_by("text")
    assert table["day"].cast("string").to_pylist() == DAYS
    assert table["days"].to_pylist() == [[day] for day in table["day"].to_pylist()]
    assert table["n"].to_pylist() == [dt.datetime.fromisoformat(f"{d} 07:08:09") for d in DAYS]
    job("in", "-k", 99, "-o", "out.orc")
    again = spark.read.orc(str(here / "out.orc"))
    assert (again.dtypes, shown(again)) == (rows.dtypes, shown(rows))
    assert sample_files("out.orc", 99).to_arrow().sort_by("text").equals(table)
    assert orc.read_table("out.orc")["day"].cast("string").to_pylist() == DAYS
    frame(spark, "timestamp(text) AS at").write.orc(str(here / "far"))
    assert "'at' has timestamps, in the Julian calendar" in refusal("far", "-k", 1)
    with reader_of(glob.glob("far/*.orc")[0], columns=("day",)) as reader:
        assert reader.fetch(np.array([2])).table.to_pylist() == [{"day": SHOWN}]


def test_every_julian_day_keeps_its_name():
    """Counting back from the last one, 4 October 1582."""
    names = [
        (year, month, day + 1)
        for year in range(1, 1583)
        for month in range(1, 13)
        for day in range(calendar.monthrange(2000 + year % 4, month)[1])
        if (year, month, day) < (1582, 10, 4)
    ]
    stored = pa.array(np.arange(-len(names), 0, dtype=np.int32) - 141_427).view(pa.date32())
    years, months, days = np.array(names).T
    firsts = ((years - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")
    assert np.array_equal(calendars.rebased(stored).to_numpy(False), firsts + days - 1)


def test_pages_are_rebased_and_julian_bounds_are_not_used():
    table = pa.table({"day": [STORED, None] * 20_000, "id": range(40_000)}, metadata=LEGACY)
    write("a", as_bytes(table, **SMALL_PAGES | {"data_page_size": 999}))
    with reader_of("a", named=("day", "id")) as reader:
        reader.batches = None
        assert reader.fetch(np.array([2, 3])).table["day"].to_pylist() == [SHOWN, None]
        count, bounds = reader.bounds(["day", "id"])
    assert (count, list(bounds), bounds["id"].high.to_pylist()) == (1, ["id"], [39_999])


def test_the_julian_dates_of_an_older_state_are_rebased_once():
    table = pa.table({"day": [STORED]}, metadata=LEGACY)
    layout = ParquetLayout(
        *(0, "a", "parquet", ("day",)),
        schema=bytes(table.schema.serialize()),
        pairs=tuple(table.schema.metadata.items()),
    )
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as stream:
        stream.write_table(table)
    items = layout.unpack(layout.pack(layout.unpack([sink.getvalue()])))
    write("out.parquet", layout.write(items, "parquet"))
    assert pq.read_table("out.parquet")["day"].to_pylist() == [SHOWN]
    assert job("out.parquet", "-k", 1).lines[1] == str(SHOWN)
