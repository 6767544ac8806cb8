"""The `shardsample` command against other commands, whole process against whole process."""

import sys

from benchmarks import data
from benchmarks.contest import Contest, Entry

K = 1000
CSV_FILES = [str(data.CSV / f"lineitem.{part}.csv") for part in range(1, 5)]
CSV = f"'{data.CSV}/*.csv'"
WHERE = "l_shipmode = 'AIR' and l_quantity > 25"
ROW_ID = "l_orderkey,l_linenumber"
# The growth chart draws these: so many copies of the 30M rows that Spark wrote.
COPIES = (1, 3, 10)
SPARK_WRITTEN = "{}M Parquet rows from Spark, k = {:,}"


def ours(size, *arguments, name="shardsample"):
    return Entry(name, size, command=[str(word) for word in (data.BIN / "shardsample", *arguments)])


def duckdb(name, size, query):
    code = (
        "import duckdb, sys; duckdb.execute('SET enable_progress_bar = false');"
        "print(*duckdb.execute(sys.argv[1]).fetchall(), sep='\\n')"
    )
    return Entry(f"DuckDB {name}", size, command=[sys.executable, "-c", code, query])


def chdb(size, files, format, order="rand64()", by=None, groups=1, where=None):
    """ClickHouse, which reads the other columns only of the rows that won."""
    code = "import chdb, sys; sys.stdout.buffer.write(chdb.query(sys.argv[1], 'CSV').bytes())"
    query = (
        f"SELECT * FROM file('{files}', '{format}') {f'WHERE {where}' if where else ''} "
        f"ORDER BY {order} LIMIT {size} {f'BY {by}' if by else ''} "
        "SETTINGS query_plan_max_limit_for_lazy_materialization = 10000"
    )
    return Entry("chdb", size * groups, command=[sys.executable, "-c", code, query])


def shuf(k):
    return Entry("shuf -n", k, command=["shuf", "-n", str(k), str(data.LINES)])


def min_by(files):
    query = f"SELECT unnest(min_by(t, random(), {K})) FROM {files} t GROUP BY l_shipmode"
    return duckdb("min_by", 7 * K, query)


def spark_written(copies, k):
    folders = [data.LARGE / str(copy) for copy in range(copies)]
    names = "{" + ",".join(folder.name for folder in folders) + "}" if copies > 1 else "0"
    return Contest(
        SPARK_WRITTEN.format(30 * copies, k),
        ours(k + 1, *folders, "-k", k),
        [chdb(k, f"{data.LARGE}/{names}/*.parquet", "Parquet")],
    )


def fetch_alone(folder):
    """A plain sample scans nothing, so its time is that of fetching the chosen rows."""
    return [ours(K + 1, folder, "-k", K, name="fetching k rows")]


PLAIN = ours(K + 1, data.CSV, "-k", K)
BY_GROUP = ours(7 * K + 1, data.CSV, "-k", K, "--by", "l_shipmode")
WC = [Entry("wc -l", 5, command=["wc", "-l", *CSV_FILES])]
CONTESTS = [
    Contest(
        "731 MB of CSV",
        PLAIN,
        [
            duckdb("reservoir", K, f"FROM {CSV} USING SAMPLE reservoir({K} ROWS)"),
            chdb(K, data.CSV / "*.csv", "CSVWithNames"),
        ],
        WC,
    ),
    Contest(
        "The same, by 7 groups",
        BY_GROUP,
        [min_by(CSV), chdb(K, data.CSV / "*.csv", "CSVWithNames", by="l_shipmode", groups=7)],
        WC,
    ),
    Contest(
        "The same, with --where",
        ours(K + 1, data.CSV, "-k", K, "--where", WHERE),
        # Without the subquery, DuckDB would sample first and filter afterwards.
        [
            duckdb(
                "reservoir", K, f"FROM (FROM {CSV} WHERE {WHERE}) USING SAMPLE reservoir({K} ROWS)"
            )
        ],
        WC,
    ),
    Contest("The same, k = 1,000,000", ours(10**6 + 1, data.CSV, "-k", 10**6), [shuf(10**6)], WC),
    Contest(
        "The same as plain lines",
        ours(K, data.LINES, "-k", K),
        [chdb(K, data.LINES, "LineAsString"), shuf(K)],
        [Entry("wc -l", 1, command=["wc", "-l", str(data.LINES)])],
    ),
    Contest(
        "One gzip file, 183 MB of lines",
        ours(K, data.GZIP, "-k", K),
        [chdb(K, data.GZIP, "LineAsString")],
    ),
    Contest(
        "544 MB of JSON Lines, by 7 groups",
        ours(7 * K, data.JSON_LINES, "-k", K, "--by", "l_shipmode"),
        [
            min_by(f"'{data.JSON_LINES}'"),
            chdb(K, data.JSON_LINES, "JSONEachRow", by="l_shipmode", groups=7),
        ],
    ),
    *(spark_written(c, k) for c in COPIES for k in ((100,) if c == 3 else (10, 100, 1000))),
    Contest(
        "30M Parquet rows from Spark, by row id",
        ours(K + 1, data.SPARK_WRITTEN, "-k", K, "--row-id", ROW_ID),
        [chdb(K, data.SPARK_WRITTEN / "*.parquet", "Parquet", f"cityHash64({ROW_ID})")],
        fetch_alone(data.SPARK_WRITTEN),
    ),
    Contest(
        "30M Parquet rows from Spark, with --where",
        ours(K + 1, data.SPARK_WRITTEN, "-k", K, "--where", WHERE),
        [chdb(K, data.SPARK_WRITTEN / "*.parquet", "Parquet", where=WHERE)],
        fetch_alone(data.SPARK_WRITTEN),
    ),
    # DuckDB's reservoir is left out: at k = 10 it draws only from the table's first rows.
    *(
        Contest(
            f"30M Parquet rows from tpchgen, k = {k:,}",
            ours(k + 1, data.PARQUET, "-k", k),
            [chdb(k, data.PARQUET / "*.parquet", "Parquet")],
        )
        for k in (10, K)
    ),
    Contest(
        "30M Parquet rows from tpchgen, with --where",
        ours(K + 1, data.PARQUET, "-k", K, "--where", WHERE),
        [chdb(K, data.PARQUET / "*.parquet", "Parquet", where=WHERE)],
        fetch_alone(data.PARQUET),
    ),
]
