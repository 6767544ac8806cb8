"""Samples and folds of a frame against pandas, Polars and scikit-learn, from a frame to frames."""

from collections.abc import Callable
from functools import partial

import shardsample
from benchmarks import data
from benchmarks.contest import Contest, Entry

K, GROUPS, BY = 1000, 7, "l_shipmode"
FOLDS, ROWS, USERS = 5, 1_000_000, 50_000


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


def _numbered(frame, pl):
    """Give each row the number of its group, with Arrow, and draw nothing."""
    column = frame[BY].to_arrow(compat_level=pl.CompatLevel.newest())
    return column.dictionary_encode().dictionary


def _on_users(fold: Callable):
    """Users differ in their number of rows, and in their mix of two labels."""
    import numpy as np
    import pandas as pd
    import sklearn.model_selection  # noqa: F401  Imports are not timed.

    rng = np.random.default_rng(0)
    activity = rng.lognormal(size=USERS)
    others = rng.choice(USERS, ROWS - USERS, p=activity / activity.sum())
    user = rng.permutation(np.append(np.arange(USERS), others))
    label = rng.random(ROWS) < rng.beta(1, 6, USERS)[user]
    frame = pd.DataFrame({"user": user, "label": label.astype(int)})
    return lambda: sum(map(len, fold(frame)))


def _our_folds(frame):
    options = {"unit": "user", "by": "label", "count": "rows", "native": True}
    return shardsample.split_frame(frame, shardsample.Folds(FOLDS), **options).values()


def _their_folds(frame):
    from sklearn.model_selection import StratifiedGroupKFold

    folds = StratifiedGroupKFold(FOLDS).split(frame, frame["label"], frame["user"])
    return [frame.iloc[test] for _, test in folds]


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
        [Entry("numbering the groups", GROUPS, partial(_on_polars, _numbered))],
    ),
    Contest(
        "split_frame, five folds of 1M rows, by 50,000 units and a label",
        Entry('count="rows"', ROWS, partial(_on_users, _our_folds)),
        [Entry("StratifiedGroupKFold", ROWS, partial(_on_users, _their_folds))],
    ),
]
