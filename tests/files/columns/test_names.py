"""Columns are found by name in every format, whatever the script and however many are named."""

import csv
import json
import unicodedata
from collections import Counter
from pathlib import Path
from random import Random
from types import SimpleNamespace

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from shardsample import sample_files, sample_frame
from shardsample.files.columns import names

pytestmark = pytest.mark.usefixtures("here")

SCRIPTS = [
    "région",
    "Größe",
    "область",
    "περιοχή",
    "地域",
    "지역",
    "منطقة",
    "אזור",
    "क्षेत्र",
    "🌍🙂",
    "ab",
]
FLAT = ["csv", "tsv"]
NESTED = ["jsonl", "escaped.jsonl", "parquet", "orc", "avro", "frame"]


def avro_type(value, name="row"):
    if not isinstance(value, dict):
        return "long" if isinstance(value, int) else "string"
    fields = [{"name": key, "type": avro_type(inner, "inner")} for key, inner in value.items()]
    return {"type": "record", "name": name, "fields": fields}


def sampler(rows, suffix):
    """A function that samples these rows, as another library has written them in that format."""
    path, table = Path(f"a.{suffix}"), pa.Table.from_pylist(rows)
    if suffix == "frame":
        return lambda k, **options: sample_frame(table, k, seed=1, **options)
    if suffix in FLAT:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, rows[0], delimiter="," if suffix == "csv" else "\t")
            writer.writeheader()
            writer.writerows(rows)
    elif suffix.endswith("jsonl"):
        lines = (json.dumps(row, ensure_ascii=suffix != "jsonl") + "\n" for row in rows)
        path.write_text("".join(lines), encoding="utf-8")
    elif suffix == "avro":
        with path.open("wb") as file:
            fastavro.writer(file, avro_type(rows[0]), rows)
    else:
        (orc if suffix == "orc" else pq).write_table(table, path)
    return lambda k, **options: sample_files(path, k, seed=1, workers=1, **options)


def random_name(random, ending):
    return "".join(random.choices(random.choice(SCRIPTS), k=random.randint(1, 5))) + ending


@pytest.mark.parametrize("suffix", FLAT + NESTED)
def test_names_in_any_script_work_under_every_option(suffix):
    random = Random(suffix)
    for _ in range(5):
        key, unit, weight = (random_name(random, ending) for ending in "xyz")
        rows = [{"id": i, key: "abb"[i % 3], unit: i // 4, weight: i % 2} for i in range(12)]
        draw = sampler(rows, suffix)
        assert draw(20, where=f"\"{key}\" = 'a'").to_arrow().to_pylist() == rows[::3]
        assert draw(1, by=key).groups == {"a": (4, 1), "b": (8, 1)}
        assert draw(6, weight=weight).to_arrow().to_pylist() == rows[1::2]
        assert [*Counter(draw(2, unit=unit).to_arrow()[unit].to_pylist()).values()] == [4, 4]
        chosen = draw(20, columns=[weight, key])
        assert chosen.to_arrow().to_pylist() == [{weight: r[weight], key: r[key]} for r in rows]
        assert chosen.total(weight).value == 6


@pytest.mark.parametrize("suffix", NESTED)
@pytest.mark.parametrize(("outer", "inner"), [("lieu", "région"), ("場所", "id"), ("場所", "地域")])
def test_nested_names_may_be_in_any_script(suffix, outer, inner):
    draw = sampler([{outer: {"n": i, inner: "abb"[i % 3]}} for i in range(6)], suffix)
    assert draw(1, by=f"{outer}.{inner}").groups == {"a": (2, 1), "b": (4, 1)}
    assert len(draw(9, where=f"{outer}.{inner} = 'b'")) == 4


def test_a_json_line_must_be_an_object_whatever_the_name():
    Path("a.jsonl").write_text('{"région": "a"}\n[1]\n', encoding="utf-8")
    with pytest.raises(ValueError, match="line 2: this line is not a JSON object"):
        sample_files("a.jsonl", 1, by="région")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "orc", "avro", "frame"])
def test_many_names_are_matched_without_comparing_every_pair(monkeypatch, suffix):
    count, normalize, calls = 300, unicodedata.normalize, []
    draw = sampler([{f"C{n}": n for n in range(count)}], suffix)
    counting = SimpleNamespace(normalize=lambda *given: calls.append(1) or normalize(*given))
    monkeypatch.setattr(names, "unicodedata", counting)
    table = draw(1, columns=[f"c{n}" for n in reversed(range(count))]).to_arrow()
    assert [*table.to_pylist()[0].items()] == [(f"C{n}", n) for n in reversed(range(count))]
    assert count <= len(calls) < 50 * count


@pytest.mark.parametrize("suffix", ["jsonl", "parquet", "frame"])
def test_a_column_with_a_dot_comes_before_a_nested_field(suffix):
    sample = sampler([{"a": {"b": 0}, "A.b": number} for number in range(4)], suffix)
    assert sample(1, by="a.b").to_arrow().num_rows == 4
