"""`to_native()` and `native=True` give a frame's own rows, and the other outputs stay Arrow's."""

import datetime
import gc
import pickle
import warnings
import weakref
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shardsample import Folds, Percent, sample_files, sample_frame, split_frame

N = 24
ROWS = range(N)
# The designs name only these columns. A run on them as an Arrow table says which rows to expect.
KEYS = {"id": [*ROWS], "kind": ["abc"[i // 2 % 3] for i in ROWS], "user": [i // 2 for i in ROWS]}
MIXED = [1, "a", None, 2**70, 1j, (1, 2), {3: 4}, Decimal("inf")]
COLUMNS = [
    pd.Categorical([["low", "high"][i % 2] for i in ROWS], ["low", "mid", "high"], ordered=True),
    pd.cut([*ROWS], 5),
    pd.interval_range(0, N),
    pd.date_range("2024-03-20", periods=N, tz="Europe/Paris"),
    pd.period_range("2024-01", periods=N, freq="M"),
    pd.array([None, 2**60 + 1] * (N // 2), "Int64"),
    pd.arrays.SparseArray([0, 0, 1] * (N // 3)),
    pd.Series(MIXED * 3).to_numpy(),
    pd.Series(MIXED[::-1] * 3).to_numpy(),
    np.array([Decimal(i) / 8 for i in ROWS]),
    np.arange(N) * 1j,
]
LABELS = [0, 1.5, ("a", 1), "text", "text", None]
INDEXES = [
    pd.RangeIndex(N),
    pd.RangeIndex(2000, 2000 - 2 * N, -2, name="year"),
    pd.Index([i % 5 for i in ROWS]),
    pd.Index(MIXED[:6] * 4, dtype=object, tupleize_cols=False),
    pd.MultiIndex.from_product([["x", "y"], range(N // 2)], names=["side", None]),
    pd.Index(KEYS["kind"], name="kind"),
    *map(pd.Index, COLUMNS[:5]),
]
SHAPES = st.fixed_dictionaries(
    {"seed": st.integers(0, 99)},
    optional={
        "where": st.sampled_from(["id > 5", "id < 0"]),
        "by": st.just("KIND"),
        "columns": st.just(["user", "id"]),
        "add": st.just(["source_row", "sample_weight"]),
        "shuffle": st.just(True),
    },
)
DESIGNS = st.sampled_from(
    [
        (0, {}),
        (1, {}),
        (Percent(50), {"row_id": "id"}),
        (2, {"unit": "user"}),
        (4, {"weight": "user"}),
        (30, {"replace": True}),
    ]
)
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def outcomes(frame, design, options):
    """Pair a sample, and each part of a split, with what the same call picks from `KEYS`."""
    (k, more), keys = design, pa.table(KEYS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Some parts are empty, and weights biased.
        parts = [split_frame(d, Folds(2), native=True, **options).values() for d in (frame, keys)]
        samples = [sample_frame(d, k, **more, **options).to_native() for d in (frame, keys)]
    return [samples, *zip(*parts, strict=True)]


@quick
@given(
    st.lists(st.tuples(st.sampled_from(LABELS), st.integers(0, len(COLUMNS) - 1)), max_size=5),
    st.integers(0, len(INDEXES) - 1),
    DESIGNS,
    SHAPES,
)
def test_pandas_gets_its_own_rows(others, index, design, options):
    frame = pd.DataFrame(KEYS | {n: COLUMNS[column] for n, (_, column) in enumerate(others)})
    frame.columns = pd.Index([*KEYS, *(label for label, _ in others)], dtype=object)
    frame.index = INDEXES[index]
    for found, picked in outcomes(frame, design, options):
        expected = frame.iloc[picked["id"].to_pylist()]
        expected = expected[options["columns"]] if "columns" in options else expected
        added = {name: picked[name].to_numpy() for name in options.get("add", ())}
        pd.testing.assert_frame_equal(found, expected.assign(**added), check_freq=False)


@pytest.mark.newest
@quick
@given(DESIGNS, SHAPES)
def test_polars_gets_its_own_rows(design, options):
    import polars as pl

    frame = pl.DataFrame(KEYS).with_columns(
        pl.Series("object", MIXED * 3, pl.Object),
        pl.Series("^.*$", ROWS, pl.UInt8),
        pl.Series("array", [[i, i] for i in ROWS], pl.Array(pl.Int8, 2)),
        pl.Series("long", [2**70 + i for i in ROWS], pl.Int128),
        pl.col("kind").cast(pl.Enum(["c", "b", "a", "z"])).alias("enum"),
        pl.col("kind").cast(pl.Categorical).alias("category"),
        pl.col("id").cast(pl.Datetime("ms", "Asia/Tokyo")).alias("time"),
    )
    for found, picked in outcomes(frame, design, options):
        names, places = options.get("columns", frame.columns), picked["id"].to_pylist()
        rows = frame.to_dict(as_series=False)
        expected = {name: [rows[name][place] for place in places] for name in names}
        expected |= {name: picked[name].to_pylist() for name in options.get("add", ())}
        assert [*found.to_dict(as_series=False).items()] == [*expected.items()]
        assert found.dtypes[: len(names)] == [frame.schema[name] for name in names]


def test_labels_that_are_not_text_are_named_as_text():
    frame = pd.DataFrame(np.arange(12).reshape(6, 2) % 4)
    found = sample_frame(frame, 1, by="0", columns="1").to_native()
    pd.testing.assert_frame_equal(found, frame.loc[found.index, [1]])
    frame.columns = pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])
    found = sample_frame(frame, 1, by="('a', '1')").to_native()
    pd.testing.assert_frame_equal(found, frame.loc[found.index])
    assert len(found) == 2


def test_an_index_level_and_a_nested_field_can_be_named():
    frame = pd.DataFrame(KEYS | {"place": [{"x": i % 2} for i in ROWS]}).set_index(["kind", "id"])
    result = sample_frame(
        frame, 9, by="kind", where="place.x = 1 and id < 6", columns=["id", "user"]
    )
    pd.testing.assert_frame_equal(result.to_native(), frame.iloc[[1, 3, 5], [0]])
    assert result.to_arrow().to_pydict() == {"id": [1, 3, 5], "user": [0, 1, 2]}


def test_an_index_that_shares_its_label_with_a_dropped_column_can_be_named():
    frame = pd.DataFrame({"id": [7, 8], "x": [1, 2]}).set_index("id", drop=False)
    result = sample_frame(frame, 2, columns=["x", "__index_level_0__"])
    assert result.to_arrow().to_pydict() == {"x": [1, 2], "__index_level_0__": [7, 8]}
    pd.testing.assert_frame_equal(result.to_native(), frame[["x"]])


def test_dropping_the_test_rows_leaves_none_of_them_in_train():
    frame = pd.DataFrame({"id": range(1000)})
    test = sample_frame(frame, Percent(20), seed=1).to_native()
    assert sorted([*frame.drop(test.index)["id"], *test["id"]]) == [*range(1000)]
    parts = split_frame(frame, {"test": Percent(20), "valid": 50}, seed=1, native=True)
    assert pd.concat(parts.values()).sort_index().equals(frame)
    assert frame.drop(parts["test"].index).drop(parts["valid"].index).equals(parts["rest"])


def test_only_a_lost_default_index_warns():
    frame = pd.DataFrame(KEYS)
    with pytest.warns(UserWarning, match=r"numbered afresh.*to_native\(\)") as first:
        assert [*sample_frame(frame, 3).to_pandas().index] == [0, 1, 2]
    with pytest.warns(UserWarning, match="numbered afresh.*native=True") as second:
        parts = split_frame(frame, Folds(2), seed=1)
    assert [note.filename for note in (*first, *second)] == [__file__] * 2
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert split_frame(frame, Folds(2), seed=1, native=False) == parts
        sample_frame(frame, 3).to_arrow()
        for data in (frame[1:], frame.set_index("id"), pa.table(KEYS)):
            sample_frame(data, 3).to_pandas()
            split_frame(data, Folds(2))


def test_arrow_streams_and_files_give_arrow(here):
    table = pa.table(KEYS)
    pq.write_table(table, "a.parquet")
    assert sample_files("a.parquet", N).to_native() == table
    assert sample_frame(table.to_reader(), N).to_native() == table
    assert split_frame(table.to_reader(), {"all": N - 1}, native=True)["all"].schema == table.schema


class Cell:
    """A value whose end a test can see."""


def test_a_result_is_a_copy_and_does_not_keep_the_frame():
    frame = pd.DataFrame({"id": np.arange(1000), "cell": [Cell() for _ in range(1000)]})
    cells = [*map(weakref.ref, frame["cell"])]
    result = sample_frame(frame, 3, seed=1, row_id="id", add="source_row")
    frame.iloc[:, 0] = -1
    changed = result.to_native()
    changed.iloc[:, 0] = -2
    del frame, changed
    gc.collect()
    assert sum(cell() is not None for cell in cells) == 3
    found = pickle.loads(pickle.dumps(result)).to_native()
    assert [*found["id"]] == [*found["source_row"]] == [*found.index]


@pytest.mark.filterwarnings("ignore:.*interval")
@pytest.mark.parametrize(
    "options", [{}, {"where": "id < 0"}, {"columns": ["rare", "price", "id"], "add": "source_row"}]
)
def test_arrow_types_do_not_depend_on_the_rows_drawn(here, options):
    """The last row alone decides most of these types, and it is never drawn."""
    ends = {
        "rare": (None, "x"),
        "number": (1, 0.5),
        "price": (Decimal("1.5"), Decimal("1234.567")),
        "day": (None, datetime.date(2024, 1, 1)),
        "list": ([], [1]),
    }
    frame = pd.DataFrame(
        {name: pd.Series([a] * (N - 1) + [b], dtype=object) for name, (a, b) in ends.items()}
    ).assign(id=ROWS, level=COLUMNS[0])
    frame = frame.set_index("id")
    options = {"seed": 1, "where": "id < 20", **options}
    result, expected = (
        sample_frame(data, 3, **options)
        for data in (frame, pa.Table.from_pandas(frame, preserve_index=True))
    )
    assert result.to_arrow().equals(expected.to_arrow())
    assert repr(result.total("price")) == repr(expected.total("price"))
    assert result.summary["seen"] == expected.summary["seen"]
    result.write("a.jsonl")
    expected.write("b.jsonl")
    assert (here / "a.jsonl").read_bytes() == (here / "b.jsonl").read_bytes()


@pytest.mark.newest
def test_arrow_gets_all_of_the_categories_of_polars():
    import polars as pl

    frame = pl.DataFrame(KEYS).cast({"kind": pl.Categorical})
    result = sample_frame(frame, 1, where="id = 5")
    assert [*result.to_pandas()["kind"].cat.categories] == ["a", "b", "c"]
    assert result.total("id").value == 5


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"by": "colour"}, "the DataFrame: no column 'colour'; the columns are 'id', 'kind'"),
        ({"columns": "colour"}, "no column 'colour'"),
        ({"add": "source_row"}, "there is already a column 'source_row'"),
        ({"by": "user"}, "'user' could be"),
    ],
)
def test_mistakes_are_refused_at_the_call(options, problem):
    frame = pd.DataFrame([range(5)], columns=[*KEYS, "user", "Source_Row"])
    with pytest.raises(ValueError, match=problem):
        sample_frame(frame, 1, **options)
    with pytest.raises(ValueError, match=problem):
        split_frame(frame, Folds(2), native=True, **options)


def test_bins_and_periods_are_groups_by_their_text():
    frame = pd.DataFrame(
        {"n": range(40), "month": pd.period_range("2026-01", periods=2, freq="M").repeat(20)}
    )
    frame = frame.astype({"month": "category"}).assign(bin=pd.cut(frame.n, [-1, 9, 39]))
    before = frame.copy()
    result = sample_frame(frame, 2, by=["month", "bin"])
    assert [*result.groups] == [
        ("2026-01", "(-1, 9]"),
        ("2026-01", "(9, 39]"),
        ("2026-02", "(9, 39]"),
    ]
    assert result.to_native().equals(before.loc[result.to_native().index])
    assert result.to_arrow()["bin"].to_pylist() == ["(-1, 9]"] * 2 + ["(9, 39]"] * 4
    assert frame.equals(before)


def test_a_frame_with_no_columns_still_has_its_rows():
    frame = pd.DataFrame(index=range(5))
    assert sample_frame(frame, 9).to_native().index.tolist() == [*range(5)]
