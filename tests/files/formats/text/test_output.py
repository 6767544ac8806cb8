"""Writing text records in bulk, with chosen and added columns, and as Parquet."""

import csv
import io
import json
import pickle
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import InputError
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding
from shardsample.files.formats.text.dialects import delimited
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.packed import Packed
from shardsample.files.formats.text.scan_records import Scanner
from shardsample.files.formats.text.shape_records import extend_records
from tests.command import write
from tests.files.formats.text.test_scanner import DIALECTS, random_text, reference
from tests.files.formats.text.test_values import selected

pytestmark = pytest.mark.usefixtures("here")

ADDED = {"w": float, "n": int, "f": str}


def read(name, data, **reading):
    selection = selected(write(name, data).parts[0], **reading)
    return selection.layout, selection.items()


def shaped(name, data, columns, added=None, **reading):
    """The layout and the records of the output."""
    layout, items = read(name, data, **reading)
    output = layout.shaped(columns, {key: ADDED[key] for key in added or ()})
    return output, layout.shape(items, columns, added or {})


def written(*arguments, **reading):
    layout, items = shaped(*arguments, **reading)
    return layout.write(items, layout.format)


@pytest.mark.parametrize("gap", [b"", b"\n"])
def test_taken_records_equal_cut_ones_and_outlive_their_block(gap):
    data = b"".join(b'%d,"a\n%b"\r\n%b' % (i, b"x" * (i % 70), gap) for i in range(9000))
    rng, taken, cut = np.random.default_rng(1), [], []
    for block in Scanner(io.BytesIO(data), delimited(","), None, False, 1 << 17):
        for share in (0, 0.1, 0.9, 1):
            index = np.flatnonzero(rng.random(len(block)) < share)
            taken.append(block.take(index))
            cut.append(block.copy(index))
    assert len(cut) > 8
    assert [list(pickle.loads(pickle.dumps(records))) for records in taken] == cut
    assert (taken[1][-1], taken[1][5:1:-2]) == (cut[1][-1], cut[1][5:1:-2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "iso2022_jp"])
def test_a_writer_streams_one_header_and_ends_every_line(encoding):
    word = "表" if "jp" in encoding else "é"
    text = f"sep=;\r\na;b\r\n1;{word}\r\n2;{word}"
    layout, items = read("a.csv", text.encode(encoding), encoding=encoding)
    writer = layout.writer(sink := io.BytesIO(), "csv")
    for some in (items, [], Packed.of(items[::-1])):
        writer.write(some)
    writer.close()
    assert sink.getvalue() == f"{text}\r\n2;{word}\r\n1;{word}\r\n".encode(encoding)
    assert layout.write([], "csv") == "sep=;\r\na;b\r\n".encode(encoding)


@pytest.mark.parametrize("name", DIALECTS)
def test_shaped_rows_hold_the_cells_that_the_csv_module_reads(name):
    checked = 0
    for number in range(100):
        rng = random.Random(seed := f"{name} {number}")
        dialect = {"delimiter": rng.choice(",;\t|"), **DIALECTS[name]}
        if not (rows := reference(random_text(rng, **dialect), **dialect)):
            continue
        quoted, spaced = "quoting" not in dialect, "skipinitialspace" in dialect
        spelling = (dialect["delimiter"], quoted, dialect.get("escapechar"), spaced)
        layout = TextLayout(0, "", "csv", tuple("abc"), (), *spelling)
        items = [record for record, _ in rows]
        columns = rng.choice([None, rng.sample("abc", rng.randint(1, 3))])
        added = rng.choice([{}, {"f": rng.choices(['é,;\t|"\\^\n', "x"], k=len(rows))}])
        output = layout.shaped(columns, dict.fromkeys(added, str))
        found = output.dicts(layout.shape(items, columns, added))
        for index, (record, (_, cells)) in enumerate(zip(found, rows, strict=True)):
            expected = dict(zip("abc", [*cells, "", ""], strict=False))
            expected = {key: expected[key] for key in columns or "abc"}
            expected |= {key: values[index] for key, values in added.items()}
            assert record.pop(None, []) == ([] if columns else cells[3:]), seed
            assert [(k, v or "") for k, v in record.items()] == list(expected.items()), seed
        checked += len(rows)

        layout = TextLayout(0, "", "csv", tuple("abc"), ("d",), *spelling)
        in_bulk = extend_records(Packed.of(items), layout, {"d": "1,2"})
        assert [row["d"] for row in layout.dicts(in_bulk)] == ["1,2"] * len(items), seed
        one_by_one = extend_records(items, layout, {"d": "1,2"})
        assert layout.dicts(one_by_one) == layout.dicts(in_bulk), seed
    assert checked > 200


def test_kept_cells_stay_as_they_were_typed():
    data = 'id,"Note",n\r\n007,"a,""b""\n", 1.50 \r\n"8",5" pipe,\r\n9\r\n10,x,2,more'
    assert written("d=1/a.csv", data, ["n", "note", "d", "id"]) == (
        b'n,"Note",d,id\r\n 1.50 ,"a,""b""\n",1,007\r\n,5" pipe,1,"8"\r\n,,1,9\r\n2,x,1,10\r\n'
    )
    assert written("a.csv", data, ["n"]) == b'n\r\n 1.50 \r\n""\r\n""\r\n2\r\n'
    assert written("a.csv", "1,a\n2,b\n", ["2"], {"n": np.arange(2)}, header=False) == b"a,0\nb,1\n"
    spaced = 'id, name, kind\n1, "Doe, J", a\n'
    assert written("a.csv", spaced, ["name", "id"], {"n": [5]}) == b'name, id, n\n"Doe, J", 1, 5\n'


@pytest.mark.parametrize("last", ["x\\", "x\\\n"])
def test_an_escaped_line_end_does_not_glue_two_files(last):
    layout, items = read("a.csv", f"a,b\n1,{last}", quotes=False, escape="\\")
    assert layout.write(items * 2, "csv") == b"a,b\n" + b"1,x\\\n\n" * 2


def test_a_declared_delimiter_stays_a_line_of_its_own():
    assert written("d=1/a.csv", "sep=;\na;b\n1;2\n", ["d", "a"]) == b"sep=;\nd;a\n1;1\n"
    assert written("d=1/a.csv", "sep=;\n1;2\n", None, header=False) == b"sep=;\n1;2;1\n"


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
@pytest.mark.parametrize("columns", [None, ["a"], []])
def test_added_columns_keep_their_values_and_types(name, columns):
    data = "a,b\n" + "1,x\n" * 3 if name == "a.csv" else '{"a": 1, "b": "x"}\n' * 3
    kinds = [pa.float64(), pa.int64(), pa.string()]
    for weights in (np.array([0.1 + 0.2, 1e22, 1 / 3e7]), np.full(3, 2.0)):
        added = {"w": weights, "n": np.array([0, 7, 2**62]), "f": ["007", "1", "1"]}
        layout, items = shaped(name, data, columns, added)
        for count in (3, 0):
            table = pq.read_table(io.BytesIO(layout.write(items[:count], "parquet")))
            assert table.schema.types[-3:] == kinds
            assert table.select([*added]).to_pydict() == {k: [*v[:count]] for k, v in added.items()}
        text = io.StringIO(layout.write(items, layout.format).decode())
        rows = csv.DictReader(text) if name == "a.csv" else map(json.loads, text)
        assert [str(row["w"]) for row in rows] == [repr(weight) for weight in weights.tolist()]


def test_a_chosen_folder_column_stays_text():
    layout, items = shaped("d=1/a.csv", "a\n2\n", ["d", "a"])
    assert layout.table(items).to_pylist() == [{"d": "1", "a": 2}]


def test_parquet_gets_a_name_for_every_column():
    layout, items = read("a.csv", "a,a,a_2,,\n1,2,3,x,y\n")
    table = pq.read_table(io.BytesIO(layout.write(items, "parquet")))
    assert table.to_pylist() == [{"a": 1, "a_2_": 2, "a_2": 3, "4": "x", "5": "y"}]


@pytest.mark.parametrize("has_msgspec", [True, False])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_kept_json_values_stay_as_they_were_typed(monkeypatch, has_msgspec, encoding):
    if not has_msgspec:
        monkeypatch.setattr(decoding, "quick_parser", lambda *_: None)
    lines = [
        '{"Id":1.50,"u" : {"n":1E3, "x":"}"},"t":"é\\u00e9\\"","secret":1}\r\n',
        '{ "t":[1 ,NaN], "Id":0 }\r\n',
        "{ }\r\n",
        "null\r\n",
        '{"u":7,"late":null}',
    ]
    data = "".join(lines).encode(encoding)
    assert written("a.jsonl", data, ["t", "id", "U.n", "late"]).decode(encoding).split("\r\n") == [
        '{"t": "é\\u00e9\\"", "Id": 1.50, "u.n": 1E3}',
        '{"t": [1 ,NaN], "Id": 0}',
        *("{}", "{}", '{"late": null}', ""),
    ]
    assert written("a.jsonl", data, None, {"n": range(5)}).decode(encoding).split("\r\n") == [
        lines[0][:-3] + ', "n": 0}',
        '{ "t":[1 ,NaN], "Id":0 , "n": 1}',
        *('{"n": 2}', '{"n": 3}', '{"u":7,"late":null, "n": 4}', ""),
    ]


def test_a_json_field_that_no_record_has_gets_a_note():
    layout, items = read("a.jsonl", '{"a": 1}\n' * 30 + '{"late": {"b": 0}}\n')
    columns = ["A", "late.b", "typo"]
    [note] = layout.column_notes(columns, items)
    assert "'typo'" in note
    assert len(layout.column_notes(columns, [])) == 2
    [note] = layout.audit(items, [], Query(optional=tuple(columns)))
    assert "'typo'; check it in --where" in note
    table = layout.shaped(columns, {}).table(layout.shape(items, columns, {}))
    assert table.slice(30).to_pylist() == [{"a": None, "late.b": 0, "typo": None}]


MANY = '{"a": 1}\n' * 30


@pytest.mark.parametrize(
    ("name", "data", "columns", "added", "words"),
    [
        ("a.csv", "a,b\n1,2\n", ["c"], {}, "no column 'c'; the columns are 'a', 'b'"),
        ("a.csv", "a,b\n1,2\n", ["a", "A"], {}, "names 'a' twice"),
        ("a.jsonl", MANY, ["a", "A"], {}, "names 'a' twice"),
        ("a.csv", "a,N\n1,2\n", None, {"n": [0]}, "already a column 'n'"),
        ("n=1/a.csv", "a\n1\n", None, {"n": [0]}, "already a column 'n'"),
        ("a.jsonl", MANY + '{"n": 1}\n', None, {"n": range(31)}, "already a column 'n'"),
        ("a.jsonl", MANY + "[1]\n", ["a"], {}, "'.1.' is not a JSON object"),
        ("a.jsonl", MANY + "oops\n", None, {"n": range(31)}, "'oops' is not JSON"),
        ("a.txt", "a\n", ["text"], {}, "plain text has no columns"),
        ("a.tsv", "a\tb\n\t2\n", ["a"], {}, "would be a blank line"),
        ("a.tsv", "a\tb\n1\t2\n", None, {"f": ["x\ty"]}, "cannot be added to rows without quotes"),
    ],
)
def test_what_cannot_be_shaped_is_refused(name, data, columns, added, words):
    with pytest.raises(InputError, match=words):
        written(name, data, columns, added, quotes=name != "a.tsv")


@pytest.mark.parametrize(
    ("data", "reading", "warns"),
    [
        ("name,n\n1,Иван\n".encode("cp1251"), {}, True),
        ("имя,n\nx,1\n".encode("cp1251"), {}, True),
        (("name,n\n" + f"{'x' * 99},1\n" * 900 + "1,Иван\n").encode("cp1251"), {}, True),
        ("name,n\n1,Иван\n".encode("cp1251"), {"encoding": "cp1251"}, False),
        ("name,n\nZoë,1\n".encode("cp1252"), {"encoding": "cp1252"}, False),
        ("name,n\n1,Иван\n".encode(), {}, False),
        ("name,n\n1,Иван\n".encode("utf-16"), {}, False),
    ],
    ids=range(7),
)
def test_decoding_by_a_guess_gets_a_note(data, reading, warns):
    write("in/0.csv", data.partition(b"\n")[0] if data.startswith(b"name") else data)
    layout, items = read("in/1.csv", data, **reading)
    assert ["encoding" in note for note in layout.decoding_notes(items)] == [True] * warns
