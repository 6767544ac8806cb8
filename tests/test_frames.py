"""`sample_frame` and `split_frame`, on everything that speaks Arrow."""

import os
import pickle
import tempfile

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from shardsample import (
    Balanced,
    Folds,
    Percent,
    Proportional,
    sample_files,
    sample_frame,
    split_files,
    split_frame,
)

pytestmark = pytest.mark.usefixtures("here")
N = 3000
TABLE = pa.table(
    {
        "id": range(N),
        "kind": [None if i % 50 == 0 else "abc"[i // 10 % 3] for i in range(N)],
        "user": [i // 10 for i in range(N)],
        "n": [1 + i % 4 for i in range(N)],
        "place": [{"x": i % 5} for i in range(N)],
    }
)
DESIGNS = [
    (9, {"row_id": "id"}),
    (Percent(1), {"row_id": "id", "where": "place.x > 2"}),
    (Proportional(50, at_least=3), {"row_id": "id", "by": "kind", "rounding": "random"}),
    (Balanced(4), {"row_id": "id", "by": "place.x", "weight": "n"}),
    ({"a": 30, "b": 9, "c": 0, None: 0}, {"row_id": "id", "by": "kind", "cost": "n"}),
    (3, {"unit": "user", "columns": ["user", "id"]}),
    (Percent(5), {"unit": "user", "stable": True}),
    (5, {"replace": True, "by": "kind"}),
]


@pytest.mark.filterwarnings("ignore:.*budget")
@pytest.mark.parametrize(("k", "options"), DESIGNS)
def test_every_design_gives_the_rows_of_files(k, options):
    pq.write_table(TABLE, "a.parquet")
    options = {**options, "seed": 5, "add": ["source_row", "sample_weight"]}
    expected, result = (
        sample_files("a.parquet", k, **options),
        sample_frame(TABLE.to_reader(170), k, **options),
    )
    assert result.to_arrow().equals(expected.to_arrow())
    assert (result.groups, result.total("id")) == (expected.groups, expected.total("id"))
    assert result.to_arrow()["source_row"].equals(result.to_arrow()["id"])
    assert len(result) > 0


def ids(data):
    return sample_frame(data, 20, seed=1, by="kind", row_id="id").to_arrow()["id"].to_pylist()


def test_duckdb_gives_a_query_and_a_cursor():
    pq.write_table(TABLE, "a.parquet")
    assert ids(duckdb.sql("FROM 'a.parquet' ORDER BY n")) != ids(TABLE)
    assert sorted(ids(duckdb.sql("FROM 'a.parquet' ORDER BY n"))) == ids(TABLE)
    assert ids(duckdb.connect().execute("FROM 'a.parquet'")) == ids(TABLE)


@pytest.mark.newest
def test_pandas_polars_and_adbc():
    import adbc_driver_duckdb.dbapi
    import polars

    frame = TABLE.to_pandas().astype({"kind": "category"})
    assert ids(frame) == ids(polars.from_arrow(TABLE)) == ids(TABLE)
    assert ids(polars.from_arrow(TABLE).cast({"kind": polars.Categorical})) == ids(TABLE)
    labelled = sample_frame(frame.set_index("id"), 5).to_pandas()
    assert (labelled.index // 10 == labelled["user"]).all()
    assert sample_frame(frame[frame.kind == "a"], 1, by="kind").groups.keys() == {"a"}
    pq.write_table(TABLE, "a.parquet")
    with adbc_driver_duckdb.dbapi.connect() as connection, connection.cursor() as cursor:
        cursor.execute("FROM 'a.parquet'")
        assert ids(cursor) == ids(TABLE)


@pytest.mark.parametrize(("k", "spills"), [(100, False), (Percent(0.1), True)])
def test_a_stream_is_read_once_in_memory_that_follows_k(monkeypatch, here, k, spills):
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    before, peaks, scratch = pa.total_allocated_bytes(), [], set()

    def batches():
        for _ in range(100):
            peaks.append(pa.total_allocated_bytes() - before)
            scratch.update(os.listdir())
            yield pa.record_batch([pa.repeat(pa.scalar("x" * 1000), 1000)], ["text"])

    stream = pa.RecordBatchReader.from_batches(pa.schema({"text": pa.string()}), batches())
    result = sample_frame(stream, k)
    assert (len(result), result.seen, len(peaks), bool(scratch)) == (100, 100_000, 100, spills)
    assert max(peaks) < 5 << 20
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ({"a/b": Percent(10), "c": 7}, {"by": "kind", "row_id": "id", "rounding": "random"}),
        (Folds(3), {"unit": "user", "where": "n > 1", "columns": ["id"], "add": "sample_weight"}),
        ({"none": Percent(0)}, {"row_id": "id", "stable": True}),
    ],
)
def test_a_split_has_the_parts_of_files(sizes, options):
    parts = split_frame(TABLE.to_reader(170), sizes, seed=2, **options)
    pq.write_table(TABLE, "a.parquet")
    plain = sizes if isinstance(sizes, Folds) else {n.replace("/", ""): s for n, s in sizes.items()}
    split_files("a.parquet", plain, "out/{part}.parquet", seed=2, **options)
    for name, part in parts.items():
        assert part.equals(pq.read_table(f"out/{name.replace('/', '')}.parquet"))
    everything = sorted(i for part in parts.values() for i in part["id"].to_pylist())
    assert everything == [i for i in range(N) if i % 4 or "where" not in options]


def test_an_empty_frame_keeps_its_columns():
    assert sample_frame(TABLE[:0], 5, by="kind").to_arrow().schema == TABLE.schema
    assert [part.schema for part in split_frame(TABLE[:0], Folds(2)).values()] == [TABLE.schema] * 2


@pytest.mark.parametrize(
    ("data", "options", "problem"),
    [
        ("a.csv", {}, "use sample_files"),
        (TABLE, {"by": "colour"}, "the Table: no column 'colour'"),
        (TABLE, {"where": "colour = 1"}, "no column 'colour'"),
        (TABLE, {"row_id": "kind"}, "the Table, row 1: column 'kind' is empty"),
        (TABLE, {"add": "source_file"}, "a frame has no source_file"),
    ],
)
def test_mistakes(data, options, problem):
    with pytest.raises((TypeError, ValueError), match=problem):
        sample_frame(data, 1, **options)


def test_a_stable_sample_of_units_needs_no_temporary_file(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/no/such/folder")
    assert len(sample_frame(TABLE.to_reader(), Percent(50), seed=1, unit="user", stable=True)) > 0
    with pytest.raises(ValueError, match="/no/such/folder"):
        sample_frame(TABLE.to_reader(), Percent(50), seed=1, unit="user")


def test_a_result_does_not_keep_its_input_and_checks_names_when_empty():
    assert len(pickle.dumps(sample_frame(pa.table({"id": range(10**6)}), 2))) < 10**6
    with pytest.raises(ValueError, match="no column 'nope'"):
        sample_frame(TABLE, 3, where="id < 0").total("nope")


def test_run_end_encoded_columns_give_their_values():
    plain = TABLE.select(["id", "kind", "user"]).combine_chunks()
    kind, user = (pc.run_end_encode(plain[name].chunk(0)) for name in ("kind", "user"))
    inside = pa.StructArray.from_arrays([user], ["user"])
    runs = pa.table({"id": plain["id"], "kind": kind, "in": inside})
    plain = pa.Table.from_pylist(runs.to_pylist())
    options = {"seed": 1, "by": "kind", "row_id": "id", "where": '"in".user > 5'}
    for k in (3, Percent(10)):
        result = sample_frame(runs[25:].to_reader(170), k, **options)
        assert result.to_arrow().equals(sample_frame(plain[25:], k, **options).to_arrow())
    result.write("s.parquet")
    assert pq.read_table("s.parquet").equals(result.to_arrow())
    assert split_frame(runs, Folds(2), **options) == split_frame(plain, Folds(2), **options)


ID = 1234567890123456789


def test_pandas_gets_every_digit_of_an_id_in_csv():
    with open("a.csv", "w") as file:
        file.write(f"n,id,whole\n1,{ID},{ID}\n,,2\n")
    frame = sample_files("a.csv", 2).to_pandas()
    assert [*map(str, frame.dtypes)] == ["float64", "Int64", "int64"]
    assert (int(frame.iloc[0, 1]), frame.iloc[:, 1].isna().tolist()) == (ID, [False, True])


def test_pandas_gets_every_digit_of_typed_and_nested_integers():
    table = pa.table(
        {
            "id": pa.array([2**64 - 1, None], pa.uint64()),
            "user": [{"id": ID}, {"id": None}],
            "ids": [[-ID, None], None],
        }
    )
    frame = sample_frame(table, 2).to_pandas()
    found = (frame["id"][0], frame["user"][0]["id"], frame["ids"][0][0])
    assert [*map(int, found)] == [2**64 - 1, ID, -ID]


def test_an_index_does_not_move_the_column_of_long_integers():
    import pandas

    frame = pandas.DataFrame({"id": [ID, None]}, pandas.Index(["a", "b"], name="key"), dtype=object)
    found = sample_frame(frame, 2, columns=["key", "id"]).to_pandas()
    assert (int(found["id"]["a"]), found["id"].isna()["b"]) == (ID, True)


@pytest.mark.parametrize("value", [2**70, 1j, "\ud800"], ids=["long", "complex", "surrogate"])
def test_a_pandas_column_that_arrow_cannot_hold_is_named(value):
    import pandas

    frame = pandas.DataFrame({"id": [1], "odd": pandas.Series([value], dtype=object)})
    with pytest.raises(ValueError, match=r"^the DataFrame: Arrow cannot hold the column 'odd' .*$"):
        sample_frame(frame, 1).to_arrow()
    with pytest.raises(ValueError, match="Arrow cannot hold the column 'odd'"):
        sample_frame(frame, 1, by="odd")
    result = sample_frame(frame, 1)
    assert (result.to_native()["odd"][0], result.total("id").value) == (value, 1)
    assert sample_frame(frame, 1, columns="id").to_arrow().to_pylist() == [{"id": 1}]
    with pytest.raises(ValueError, match="Arrow cannot hold the index"):
        split_frame(frame[["id"]].set_index(pandas.Index([value], dtype=object)), Folds(2))


@pytest.mark.newest
def test_a_polars_column_that_arrow_cannot_hold_is_named():
    import polars

    frame = polars.DataFrame({"id": [1], "odd": polars.Series([2**70], dtype=polars.Int128)})
    with pytest.raises(ValueError, match=r"cannot hold the column 'odd'.*cast it to text"):
        sample_frame(frame, 1).to_arrow()
    as_text = frame.cast({"odd": polars.String})
    assert sample_frame(as_text, 1).to_arrow()["odd"].to_pylist() == [str(2**70)]
