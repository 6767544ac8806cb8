"""Conditions on frames and files as pandas and spreadsheets make them."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import sample_files, sample_frame


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


def ids(result):
    return sorted(result.to_arrow()["id"].to_pylist())


@pytest.fixture(params=["frame", "parquet"])
def matching(request):
    """The ids of a frame's rows that meet a condition, in memory or by way of a file."""

    def run(frame, condition):
        frame = frame.assign(id=range(len(frame)))
        if request.param == "frame":
            return ids(sample_frame(frame, 9, where=condition, columns="id"))
        frame.to_parquet("a.parquet", row_group_size=1)
        return ids(sample_files("a.parquet", 9, where=condition, columns="id"))

    return run


def test_an_ordered_category_is_not_compared_as_text(matching):
    levels = ["low", "mid", "high"]
    frame = pd.DataFrame({"risk": pd.Categorical(levels, levels, ordered=True)})
    for condition in "risk >= 'mid'", "risk between 'low' and 'mid'", "not risk < 'high'":
        with pytest.raises(ValueError, match=r"'risk' is a category with an order .* with IN"):
            matching(frame, condition)
    assert matching(frame, "risk in ('mid', 'high')") == [1, 2]
    assert matching(frame, "risk <> 'mid'") == [0, 2]


@pytest.mark.parametrize(("levels", "bound"), [(["A", "B", "C"], "'B'"), ([1, 5, 10], 5)])
def test_a_category_in_the_usual_order_is_compared(matching, levels, bound):
    frame = pd.DataFrame({"grade": pd.Categorical(levels[::-1], levels, ordered=True)})
    assert matching(frame, f"grade >= {bound}") == [0, 1]


def test_a_period_takes_only_is_null(matching):
    frame = pd.DataFrame({"year": pd.PeriodIndex(["2020", "2022", None], freq="Y")})
    for condition in "year <= 2021", "year in (2020)", "year + 1 is null":
        with pytest.raises(ValueError, match=r"'year' is of the type 'pandas\.period'"):
            matching(frame, condition)
    assert matching(frame, "year is not null") == [0, 1]


def test_an_extension_type_whose_library_is_not_loaded():
    field = pa.field("cents", pa.int64(), metadata={"ARROW:extension:name": "shop.money"})
    pq.write_table(pa.table([[1, 2]], pa.schema([field])), "a.parquet")
    with pytest.raises(ValueError, match=r"'shop\.money'"):
        sample_files("a.parquet", 9, where="cents < 100")


def test_a_condition_without_columns_on_json_lines():
    write("a.jsonl", '{"id": 1}\n{"id": 2}\n')
    assert ids(sample_files("a.jsonl", 9, where="1 = 1")) == [1, 2]
    assert sample_files("a.jsonl", 9, where="1 = 0").seen == 0


FEBRUARY = "day >= DATE '2024-02-01'"


def test_a_date_format_says_which_day_a_cell_is():
    write("a.csv", "id,day\n1,01/02/2024\n2,02/01/2024\n3,NA\n4,2024-03-01\n")
    assert ids(sample_files("a.csv", 9, where=FEBRUARY, date_format="%d/%m/%Y")) == [1, 4]
    assert ids(sample_files("a.csv", 9, where=FEBRUARY, date_format="%m/%d/%Y")) == [2, 4]
    with pytest.raises(ValueError, match=r"line 2: '01/02/2024' .*--date-format"):
        sample_files("a.csv", 9, where=FEBRUARY)
    write("b.csv", "id,day\n1,31/01/2024\n")
    with pytest.raises(ValueError, match="nor does it fit --date-format '%m/%d/%Y'"):
        sample_files("b.csv", 9, where=FEBRUARY, date_format="%m/%d/%Y")


def test_a_date_format_reads_folders_and_json_numbers():
    write("in/day=01.02.2024/a.csv", "id,x\n1,a\n")
    write("in/day=02.01.2024/a.csv", "id,x\n2,a\n")
    assert ids(sample_files("in", 9, where=FEBRUARY, date_format="%d.%m.%Y")) == [1]
    write(
        "a.jsonl", "".join(json.dumps({"id": n, "day": 20240101 + 100 * n}) + "\n" for n in (0, 1))
    )
    assert ids(sample_files("a.jsonl", 9, where=FEBRUARY, date_format="%Y%m%d")) == [1]


def test_a_state_keeps_its_date_format():
    write("a.csv", "id,day\n1,01/02/2024\n")
    sample_files("a.csv", 9, where=FEBRUARY, date_format="%d/%m/%Y", state="s")
    with pytest.raises(ValueError, match="made with date_format = '%d/%m/%Y'"):
        sample_files("a.csv", 9, where=FEBRUARY, date_format="%m/%d/%Y", state="s")


@pytest.mark.parametrize(
    ("condition", "pattern", "said"),
    [
        (None, "%d/%m/%Y", "give --where too"),
        ("day >= '2024-02-01'", "%d/%m/%Y", "is only text"),
        *(
            (FEBRUARY, pattern, "must be a strptime pattern")
            for pattern in ["", "dd/MM/yyyy", "%d/%m", "%Y %Y", "%Q", "%Y/%d/%m", "%d/%m/%Y %Z"]
        ),
    ],
)
def test_a_date_format_that_could_mislead_is_refused(condition, pattern, said):
    with pytest.raises(ValueError, match=said):
        sample_files(write("a.csv", "id,day\n"), 9, where=condition, date_format=pattern)


@pytest.mark.parametrize(
    ("delimiter", "cells", "meant"),
    [
        ("\t", ["12,5", "3,5"], [12.5, 3.5]),
        ("\t", ["1,25", "1,250"], [1.25, 1.25]),
        ("\t", ["1 200,50", "1,250", "1\u00a0200", "\u00a07 "], [1200.5, 1.25, 1200, 7]),
        (",", ["1,200.50", "1,234,567", "1'200.25", "1.250"], [1200.5, 1234567, 1200.25, 1.25]),
        (";", ["1.200,50", "1.234.567", "1,250"], [1200.5, 1234567, 1.25]),
        ("\t", ["1,250", "5"], "could mark decimals or thousands"),
        ("\t", ["12,5", "1.250"], "could mark thousands"),
    ],
)
@pytest.mark.parametrize("other", ["2", "0,5"])
def test_a_cell_is_the_same_number_under_every_option(delimiter, cells, meant, other):
    lines = [("id", "x", "w"), *((str(n), f'"{x}"', f'"{other}"') for n, x in enumerate(cells))]
    write("a.csv", "".join(delimiter.join(line) + "\n" for line in lines))
    if isinstance(meant, str):
        for options in {"where": "x > 0", "weight": "w"}, {"weight": "x"}, {"cost": "x"}, {}:
            with pytest.raises(ValueError, match=meant):
                sample_files("a.csv", 9, **options).total("x" if not options else "id")
        return
    assert sample_files("a.csv", 9).total("x").value == sum(meant)
    each = " or ".join(f"(id = {n} and x = {x} and x + 0 = {x})" for n, x in enumerate(meant))
    assert len(sample_files("a.csv", 9, where=each)) == len(meant)
    assert len(sample_files("a.csv", 9, where=each, weight="w")) == len(meant)
    write("b.csv", "id,x\n" + "".join(f"{n},{x}\n" for n, x in enumerate(meant)))
    typed, plain = (
        sample_files(name, 1, seed=1, row_id="id", weight="x", add="sample_weight").to_arrow()
        for name in ("a.csv", "b.csv")
    )
    assert typed["sample_weight"] == plain["sample_weight"]
