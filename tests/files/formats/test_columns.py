"""Groups, weights and row ids, read from each format."""

import datetime as dt
import json
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import PriorityReservoir
from shardsample.files.formats.text.columns import TextColumns
from tests.command import ids_in, job, numbered, refusal, write

pytestmark = pytest.mark.usefixtures("here")


def save(name, rows):
    if name.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(rows), name, row_group_size=17)
    elif name.endswith(".jsonl"):
        write(name, "".join(json.dumps(row) + "\n" for row in rows))
    else:
        cells = [rows[0], *(["" if v is None else str(v) for v in row.values()] for row in rows)]
        write(name, "".join(",".join(row) + "\n" for row in cells))
    return name


def chosen(result):
    if result.out.startswith(b"{"):
        return sorted(json.loads(line)["id"] for line in result.lines)
    return sorted(ids_in(result.out))


def groups(*arguments):
    job(*arguments, "--summary", "summary.json")
    found = json.loads(Path("summary.json").read_text())["groups"]
    return {tuple(group["key"].values()): (group["seen"], group["sampled"]) for group in found}


FORMATS = ["a.csv", "a.jsonl", "a.parquet"]


@pytest.mark.parametrize("name", FORMATS)
def test_row_ids_give_the_rows_of_plain_python(engine, name):
    rows = [{"id": i, "city": f"Zürich {i % 3}", "w": i % 4 * 1e300} for i in range(100)]
    ids, weights = [(row["city"], row["id"]) for row in rows], [row["w"] for row in rows]
    save(name, rows[::-1])
    flags = [name, "--seed", -7, "--row-id", "city,id", "--split-size", 900]
    for k, weighted in ((10, False), (4, True)):
        plain = PriorityReservoir(k, seed=-7).extend(range(100), weights if weighted else None, ids)
        result = job(*flags, "-k", k, *(["--weight", "w"] * weighted), engine=engine)
        assert chosen(result) == sorted(plain.sample())


@pytest.mark.parametrize("name", FORMATS)
def test_sizes_per_group(name):
    keys = ["a"] + [None] * 5 + ["c"] * 1000
    save(name, [{"id": i, "key": key, "two": i % 2} for i, key in enumerate(keys)])

    def sizes(*flags):
        found = groups(name, "--by", "key", *flags)
        assert {key: seen for (key,), (seen, _) in found.items()} == Counter(keys)
        assert len(chosen(job(name, "--by", "key", *flags))) == sum(n for _, n in found.values())
        return [found[key,][1] for key in ("a", None, "c")]

    assert sizes("-k", 3) == [1, 3, 3]
    assert sizes("-k", 0) == [0, 0, 0]
    assert sizes("-k", 10**15) == [1, 5, 1000]
    assert sizes("-k", 3, "--replace") == [3, 3, 3]
    assert sizes("-k", 3, "--allocate", "balanced") == [1, 1, 1]
    assert sizes("-k", 300, "--allocate", "proportional") == [0, 2, 298]
    assert sizes("-k", 300, "--allocate", "proportional", "--weight", "two") == [0, 2, 298]
    assert sizes("--config", write("k.toml", '[k]\nc = 7\n"" = 2\n')) == [0, 2, 7]
    assert (
        "do not list every group, such as 'a'" in job(name, "--by", "key", "--config", "k.toml").err
    )
    write("k.toml", 'by = ["key", "two"]\n[k.c]\n0 = 1\n1 = 4\n')
    assert Counter(i % 2 for i in chosen(job(name, "--config", "k.toml"))) == {0: 1, 1: 4}


@pytest.mark.parametrize("name", FORMATS[1:])
def test_null_and_nan_are_groups(name):
    save(name, [{"key": key} for key in (1.5, None, float("nan"), -float("nan"), 0.0, -0.0)])
    expected = {("1.5",): (1, 1), (None,): (1, 1), ("NaN",): (2, 1), ("0",): (2, 1)}
    assert groups(name, "-k", 1, "--by", "key") == expected


def test_typed_keys_are_named_as_csv_would_spell_them():
    row = {"day": dt.date(2026, 1, 2), "price": Decimal("1.50"), "ok": True, "n": 2**62, "l": [1]}
    save("a.parquet", [row])
    found = groups("a.parquet", "-k", 1, "--by", "day,price,ok,n")
    assert list(found) == [("2026-01-02", "1.50", "true", str(2**62))]
    assert "cannot group by 'l'" in refusal("a.parquet", "-k", 1, "--by", "l")
    assert "not decimal128" in refusal("a.parquet", "-k", 1, "--row-id", "price")
    assert "not a number" in refusal("a.parquet", "-k", 1, "--weight", "day")


def test_json_of_mixed_types_and_late_fields():
    rows = [{"other": 1}] * 50 + [
        {"key": key} for key in (1, 1.0, "1", True, 2**53 + 1, 0.5, 10**30)
    ]
    found = groups(save("a.jsonl", rows), "-k", 1, "--by", "key")
    expected = {None: 50, "1": 3, "true": 1, str(2**53 + 1): 1, "0.5": 1, str(10**30): 1}
    assert {key: seen for (key,), (seen, _) in found.items()} == expected
    assert "no record has a value for 'kye'" in refusal("a.jsonl", "-k", 1, "--by", "kye")
    write("b.jsonl", '{"a": 1}\n\n{"a": \n')
    assert "b.jsonl, line 3" in refusal("b.jsonl", "-k", 1, "--by", "a")


@pytest.mark.parametrize("name", FORMATS[:2])
def test_ordinary_text_is_parsed_in_bulk(name, monkeypatch):
    save(name, [{"id": i, "key": "é", "w": i / 2} for i in range(500)])
    monkeypatch.setattr(TextColumns, "_json_texts", None)
    monkeypatch.setattr(TextColumns, "_parse_ragged", None)
    assert "of 500" in job(name, "-k", 1, "--by", "key", "--weight", "w", "--row-id", "id").err


@pytest.mark.parametrize(
    ("name", "place"), [("a.csv", "line 62"), ("a.jsonl", "line 61"), ("a.parquet", "row 61")]
)
@pytest.mark.parametrize(
    ("weight", "shown"), [(-2.5, "-2.5"), (None, "missing"), (float("inf"), "inf")]
)
def test_a_bad_weight_names_its_value_and_place(name, place, weight, shown):
    save(name, [{"id": i, "w": weight if i == 60 else 1.0} for i in range(80)])
    message = refusal(name, "-k", 1, "--weight", "w", "--split-size", 200)
    assert f"{name}, {place}: " in message
    assert shown in message
    if weight is None:
        save(name, [{"id": None if i == 60 else i, "w": 1} for i in range(80)])
        assert f"{place}: column 'id' is empty" in refusal(name, "-k", 1, "--row-id", "id")


@pytest.mark.parametrize(
    ("delimiter", "typed", "meant"),
    [
        (";", ["1,5", "1,234", "1.234,5", " 2 "], [1.5, 1.234, 1234.5, 2]),
        ("\t", ["1,5", "1,234", "1e-310"], [1.5, 1.234, 1e-310]),
        (",", ['"1,234.5"', "+2", "1.234"], [1234.5, 2, 1.234]),
        (",", ['"1,234"', "2"], "decimals or thousands"),
        (";", ["1,5", "1.234"], "a point could mark thousands"),
        (";", ["3.645", "126"], "a point could mark thousands"),
        (";", ["3.645", "0.5", "2"], [3.645, 0.5, 2]),
        (",", ["n/a", "2"], "bad weight 'n/a'"),
    ],
)
def test_weights_as_people_type_them(delimiter, typed, meant):
    rows = [f"{i}{delimiter}{typed[i % len(typed)]}\n" for i in range(60)]
    write("a.csv", f"id{delimiter}w\n" + "".join(rows))
    flags = ["a.csv", "-k", 25, "--seed", 1, "--weight", "w", "--row-id", "id"]
    if isinstance(meant, str):
        assert meant in refusal(*flags)
        return
    ids = range(60)
    expected = PriorityReservoir(25, seed=1).extend(ids, [meant[i % len(meant)] for i in ids], ids)
    assert [int(line.split(delimiter)[0]) for line in job(*flags).lines[1:]] == sorted(
        expected.sample()
    )


def test_zero_weights_and_warnings():
    write("a.csv", "id,w,city\n1,0,Rome\n1,1,rome \n")
    assert job("a.csv", "-k", 2, "--weight", "w").lines[1:] == ["1,1,rome "]
    assert "0 of 1 records" in job(write("b.csv", "id,w\n1,0\n"), "-k", 2, "--weight", "w").err
    assert "row id more than once" in job("a.csv", "-k", 2, "--row-id", "id").err
    assert (
        "'Rome' and 'rome ' in 'city' are two groups" in job("a.csv", "-k", 2, "--by", "city").err
    )
    write("c.csv", numbered(range(5)))
    assert "no column 'x'; the columns are 'id', 'group'" in refusal("c.csv", "-k", 1, "--by", "x")
