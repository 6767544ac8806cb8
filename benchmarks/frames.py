"""`sample_frame` by group against pandas and Polars, each from a frame and to a frame."""

from collections.abc import Callable
from functools import partial

import shardsample
from benchmarks import data
from benchmarks.contest import Contest, Entry

K, GROUPS, BY = 1000, 7, "l_shipmode"


def _on_pandas(sample: Callable):
    import pandas as pd

    frame = pd.read_parquet(data.EIGHTH)  # Its decimals and dates are Python objects.
    return lambda: len(sample(frame))


def _on_polars(sample: Callable):
    import polars as pl

    frame = pl.read_parquet(data.EIGHTH)
    return lambda: len(sample(frame, pl))


def _ours(frame):
    return shardsample.sample_frame(frame, K, by=BY).to_native()


def _by_shuffle(frame, pl):
    return frame.filter(pl.int_range(pl.len()).shuffle().over(BY) < K)


def _by_row_numbers(frame, pl):
    rows = frame.select(BY).with_row_index().group_by(BY).agg(pl.col("index").sample(K))
    return frame[rows["index"].explode()]


def _entry(name: str, on: Callable, sample: Callable) -> Entry:
    return Entry(name, GROUPS * K, partial(on, sample))


CONTESTS = [
    Contest(
        "sample_frame, 3.75M pandas rows by 7 groups",
        _entry("sample_frame", _on_pandas, _ours),
        [_entry("groupby().sample", _on_pandas, lambda frame: frame.groupby(BY).sample(K))],
    ),
    Contest(
        "sample_frame, 3.75M Polars rows by 7 groups",
        _entry("sample_frame", _on_polars, lambda frame, pl: _ours(frame)),
        [
            _entry("shuffle().over()", _on_polars, _by_shuffle),
            _entry("group_by().agg(sample)", _on_polars, _by_row_numbers),
        ],
    ),
]
