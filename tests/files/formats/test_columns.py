"""Groups, weights and row ids, read from each format."""

import datetime as dt
import json
import os
import sys
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import PriorityReservoir
from shardsample.files.formats.text import scan_columns
from tests.command import ROOT, ids_in, job, numbered, process, refusal, write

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
    assert list(groups("a.parquet", "-k", 1, "--by", "l")) == [('["1"]',)]
    assert "not decimal128" in refusal("a.parquet", "-k", 1, "--row-id", "price")
    assert "not a number" in refusal("a.parquet", "-k", 1, "--weight", "day")


@pytest.mark.parametrize("kind", [pa.decimal128(38, 0), pa.decimal256(50, 0), pa.large_string()])
def test_a_whole_decimal_id_is_its_integer(kind):
    ids = [(-1) ** i * 10**i for i in range(38)] + [0]
    column = pa.array(list(map(str, ids))).cast(kind)
    pq.write_table(pa.table({"id": range(39), "big": column}), "a.parquet")
    for k in (1, 5, 20):
        found = chosen(job("a.parquet", "-k", k, "--seed", 3, "--row-id", "big"))
        for spelling in (ids, list(map(Decimal, ids))):
            plain = PriorityReservoir(k, seed=3).extend(range(39), row_ids=spelling)
            assert found == sorted(plain.sample())
    for other in ("1.5", "NaN", "sNaN", "Infinity"):
        with pytest.raises(TypeError, match="a row id must be"):
            PriorityReservoir(1, seed=3).add("a", row_id=Decimal(other))


@pytest.mark.parametrize("name", FORMATS[1:])
def test_dotted_names_reach_nested_fields(name):
    metas = [{"Src": "ab"[i % 2], "in": {"id": i, "w.kg": i % 3}} for i in range(40)]
    save(name, [{"id": i, "meta": meta} for i, meta in enumerate(metas)])
    assert groups(name, "-k", 1, "--by", "meta.src") == {("a",): (20, 1), ("b",): (20, 1)}
    flags = ["-k", 5, "--seed", 2, "--row-id", "meta.in.id", "--weight", "meta.in.w.kg"]
    plain = PriorityReservoir(5, seed=2).extend(range(40), [i % 3 for i in range(40)], range(40))
    assert chosen(job(name, *flags)) == sorted(plain.sample())
    assert "'meta.source'" in refusal(name, "-k", 1, "--by", "meta.source")
    assert "'meta.in'" in refusal(name, "-k", 1, "--weight", "meta.in", "--by", "meta.in.id")
    save(name, [{"meta": meta} for meta in ({"src": "a"}, None, {"src": None})])
    assert groups(name, "-k", 1, "--by", "meta.src") == {("a",): (1, 1), (None,): (2, 1)}
    save(name, [{"meta": {"src": "nested"}, "meta.src": own} for own in ("own", None)])
    assert groups(name, "-k", 1, "--by", "meta.src") == {("own",): (1, 1), (None,): (1, 1)}


@pytest.mark.parametrize("name", ["a.avro", "a.orc"])
def test_dotted_names_work_in_every_typed_format(name):
    save("a.parquet", [{"meta": meta} for meta in ({"src": "a", "n": 1}, None, {"n": 2})])
    job("a.parquet", "-k", 3, "-o", name)
    assert groups(name, "-k", 1, "--by", "meta.src") == {("a",): (1, 1), (None,): (2, 1)}


def test_json_is_read_without_msgspec(monkeypatch):
    monkeypatch.setitem(sys.modules, "msgspec", None)
    save("a.jsonl", [{"only": {"here": key}} for key in (1, "1", None)])
    assert groups("a.jsonl", "-k", 1, "--by", "only.here") == {("1",): (2, 1), (None,): (1, 1)}


def test_a_dotted_json_field_may_first_appear_late():
    rows = [{"m": 1}] * 50 + [{"m": {"k": "nested"}}, {"m.k": "own", "m": {"k": "nested"}}]
    expected = {(None,): (50, 1), ("nested",): (1, 1), ("own",): (1, 1)}
    assert groups(save("a.jsonl", rows), "-k", 1, "--by", "m.k") == expected
    assert groups(save("a.jsonl", [{}] * 50 + rows[50:]), "-k", 1, "--by", "m.k") == expected


def test_only_the_named_leaf_of_a_parquet_struct_is_scanned():
    save("a.parquet", [{"meta": {"src": "a", "text": "b"}}])
    other = pq.read_metadata("a.parquet").row_group(0).column(1)
    with open("a.parquet", "r+b") as file:
        file.seek(other.dictionary_page_offset)
        file.write(b"\xff" * other.total_compressed_size)
    assert groups("a.parquet", "-k", 0, "--by", "meta.src") == {("a",): (1, 0)}
    assert "damaged" in refusal("a.parquet", "-k", 0, "--by", "meta.text")


@pytest.mark.newest
def test_narrow_decimals_are_keys():
    pq.write_table(pa.table({"x": pa.array([Decimal("1.5")], pa.decimal32(5, 2))}), "a.parquet")
    assert list(groups("a.parquet", "-k", 1, "--by", "x")) == [("1.50",)]


def test_typed_values_that_cannot_be_read_are_one_line():
    text, time = pa.array([b"\xff"]).view(pa.string()), pa.array([1], pa.timestamp("ms", "Mars/X"))
    pq.write_table(pa.table({"text": text, "time": time}), "a.parquet")
    for flag, name in (("--by", "text"), ("--weight", "text"), ("--by", "time")):
        assert f"cannot use the values of '{name}'" in refusal("a.parquet", "-k", 1, flag, name)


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


@pytest.mark.parametrize(
    "lines", ['null\n{"k":"a"}\n', '{"k":"a"}\nnull', '{"k":"a"}\r\n null \r\n']
)
@pytest.mark.parametrize("split_size", [1, 5, 1000])
def test_a_null_line_has_null_fields(lines, split_size):
    flags = ["-k", 1, "--by", "k", "--split-size", split_size, "--workers", 1]
    assert groups(write("a.jsonl", lines), *flags) == {(None,): (1, 1), ("a",): (1, 1)}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("[1]", "is not a JSON object"),
        ('{"k": 1} null', "is not JSON (Extra data at character 10)"),
        ('\ufeff{"k": 1}', "begins with a byte-order mark"),
        ('{"k": ' + "[" * 50_000 + "]" * 50_000 + "}", "is nested too deeply"),
        ('{"k": ' + "1" * 5000 + "}", "holds an integer with too many digits"),
    ],
    ids=range(5),
)
def test_a_line_without_columns_is_refused_with_its_cause(line, cause):
    write("a.jsonl", '{"k": 1}\n' * 30 + line + "\n")
    assert f"a.jsonl, line 31: this line {cause}" in refusal("a.jsonl", "-k", 1, "--by", "k")


def test_deep_json_under_a_folder_column_is_one_line():
    write("t/day=1/a.jsonl", '{"k": 1}\n{"k": ' + "[" * 50_000 + "]" * 50_000 + "}\n")
    assert "a.jsonl: a line is nested too deeply" in refusal("t", "-k", 2)
    assert len(job("t", "-k", 2, "--format", "text").lines) == 2


def test_odd_values_give_the_right_result_or_one_line():
    paths = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    words = [sys.executable, "-m", "tests.files.formats.odd_values", 1, 120]
    result = process(*words, env=os.environ | {"PYTHONPATH": paths})
    assert result.code == 0, result.err
    tallies = json.loads(result.out)
    assert tallies["json_case"]["refused"] > 10
    for tally in tallies.values():
        assert min(tally["in bulk"], tally["slowly"]) > 10


@pytest.mark.parametrize("name", FORMATS[:2])
def test_ordinary_text_is_parsed_in_bulk(name, monkeypatch):
    key = {"key.in": "é"} if name == "a.csv" else {"key": {"in": "é"}}
    save(name, [{"id": i, **key, "w": i / 2} for i in range(500)])
    monkeypatch.setattr(scan_columns, "json_object", None)
    monkeypatch.setattr(scan_columns, "_transposed", None)
    assert "of 500" in job(name, "-k", 1, "--by", "key.in", "--weight", "w", "--row-id", "id").err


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
