"""Files as they come from spreadsheets, Windows and other jobs.

Every kind of input is read locally. Beam and Spark use the same reader, so they get one input for
each way in which a guess, a split, a note or an error travels between processes.
"""

import bz2
import codecs
import gzip
import io
import json
import lzma
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.command import job, refusal, write

pytestmark = pytest.mark.usefixtures("here")

VALUES = ["007", "1e3", "NA", "=1+1", "03/04/2021", '5" pipe', '"a\nb"', "café"]
CLEAN = "région,id,prix,note\n" + "".join(
    f"{['Nord', 'Süd'][i % 2]},{i},{i}.5,{VALUES[i % 8]}\n" for i in range(40)
)
FLAGS = ["-k", 6, "--seed", 1, "--by", "région", "--weight", "prix"]


def zipped(*members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members:
            archive.writestr(name, content)
    return data.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), data := io.BytesIO())
    return data.getvalue()


def japanese(text):
    # The second byte of ポ is that of `|`.
    return text.replace("région", "地域").replace("Süd", "ポ").replace("café", "カフェ")


# Each of these turns the clean file into another, and the clean sample into the one expected.
DRESSES = {
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-16 mark": lambda t: t.encode("utf-16"),
    "utf-16-be mark": lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"),
    "windows-1252": lambda t: t.encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "bare cr": lambda t: t.replace("\n", "\r").encode(),
    "semicolons and decimal commas": lambda t: t.replace(",", ";").replace(".5", ",5").encode(),
    "tabs": lambda t: t.replace(",", "\t").encode(),
    "bars": lambda t: t.replace(",", "|").encode(),
    "sep line": lambda t: b"sep=;\n" + t.replace(",", ";").encode(),
    "spaced header": lambda t: t.replace("région", " Région").encode(),
}
# Each of these must give exactly the clean sample.
WRAPPINGS = {
    "no-final-line-end.csv": CLEAN.rstrip("\n").encode(),
    "blank.csv": ("\n" + CLEAN.replace("\nSüd", "\n\n,,,\nSüd") + ",,,\n\n").encode(),
    "DATA.CSV": CLEAN.encode(),
    "my report [1].csv": CLEAN.encode(),
    "a.csv.gz": gzip.compress(CLEAN[:99].encode()) + gzip.compress(CLEAN[99:].encode()),
    "a.csv.bz2": bz2.compress(CLEAN.encode()),
    "a.csv.xz": lzma.compress(CLEAN.encode()),
    "a.csv.zst": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "a.zip": zipped(("data/a.csv", CLEAN), ("__MACOSX/._a.csv", "x")),
    "secretly-packed.csv": gzip.compress(CLEAN.encode()),
}


def on_engines(argument, cases, everywhere):
    """Run each of these cases locally, and some of them on the other engines too."""
    pairs = [("local", case) for case in cases]
    pairs += [(engine, case) for engine in ("beam", "spark") for case in everywhere]
    return pytest.mark.parametrize(("engine", argument), pairs, indirect=["engine"])


@pytest.fixture
def clean(here):
    sample = job(write("clean.csv", CLEAN), *FLAGS).out.decode()
    assert sample.count("Nord") == sample.count("Süd") == 6
    return sample


@on_engines("dress", DRESSES, ["utf-16 mark", "semicolons and decimal commas"])
def test_the_same_records_in_the_same_dress(engine, clean, dress):
    path = write("a.csv", DRESSES[dress](CLEAN))
    assert job(path, *FLAGS, engine=engine).out == DRESSES[dress](clean)


@on_engines("delimiter", ",|", "|")
def test_shift_jis(engine, clean, delimiter):
    def dress(text):
        return japanese(text).replace(",", delimiter).encode("shift_jis")

    result = job(write("a.csv", dress(CLEAN)), *FLAGS, "--by", "地域", engine=engine)
    assert result.out == dress(clean)
    assert "read as Shift-JIS" in result.err


@on_engines("name", WRAPPINGS, ["my report [1].csv", "a.csv.zst", "secretly-packed.csv"])
def test_the_same_sample_through_any_wrapping(engine, clean, name):
    assert job(write(name, WRAPPINGS[name]), *FLAGS, engine=engine).out.decode() == clean


@on_engines(
    "title", ["Sales\n\n", "Sales,,,\n,,,\n", "Sales, 2026\nQ1\n\n", "Sales\n"], ["Sales\n"]
)
def test_a_title_is_skipped_with_a_note(engine, clean, title):
    result = job(write("a.csv", title + CLEAN), *FLAGS, engine=engine)
    assert result.out.decode() == clean
    assert "above the header" in result.err


@pytest.mark.parametrize(
    "data",
    [
        "price\n1,5\n2,5\n3,5\n",
        "tags\na;b\nc;d\ne;f\n",
        ",value\n0,1\n1,2\n",
        ",score\nalice,NA\nbob,3\ncy,4\n",
        "# x,y\n1,2\n3,4\n",
        "#id,name\na,b\nc,d\n",
        "name,n\n\nAda,NA\nBob,2\nCy,3\n",
        "name\n\nAda\nBob\n",
        "name,kind,\nAnn,a,\n\nBob,b,x\nCy,c,y\nDi,c,y",
        "name,n,,\nAnn,1,,\n\nBob,2,x,y\nCy,3,y,z\n",
        "name,kind\nAnn,a\n\nBob,b,x\nCy,c,y\nDi,c,y\n",
        "a,b\nrow1,1,2\nrow2,3,4\n",
        "a,b\r\r\nx,y,z\r\r\nu,v,w\r\r\np,q,r\r\r\n",
    ],
)
def test_a_header_is_not_mistaken_for_a_title(data):
    assert job(write("a.csv", data), "-k", 9).out.split() == data.encode().split()


@pytest.mark.parametrize(
    ("title", "table"),
    [
        ("Report,,\nMade:,2026-01-01,\n,,\n", "name,city,n\nAda,London,1\nBob,Paris,2\n"),
        ("Sales, Q1 2026\n\n", "name,n\nAda,1\nBob,2\n"),
        ("Staff,,\n", "name,city,job\nAda,London,eng\nBob,Paris,ops\n"),
        ("GDP,,\n", "country,2019,2020\nFR,1,2\nDE,3,4\n"),
        ("# by a tool, v2\n# rows: 2\n", "name,n\nAda,1\nBob,2\n"),
    ],
)
def test_other_titles(title, table):
    assert job(write("a.csv", title + table), "-k", 9).out.decode() == table


def test_a_doubtful_header_gets_a_note():
    for data in ("Staff,list\n\nname,job\nAda,eng\n", "Staff\nname,job\nAda,eng\n"):
        assert "if it is a title, give --skip-rows" in job(write("a.csv", data), "-k", 9).err


def test_tsv_without_quoting(engine):
    rows = 'id\ttext\n1\t"Weird\n\t\n2\tb\n3\t5" pipe\n'
    assert "give --no-quotes" in job(write("a.tsv", rows), "-k", 9, engine=engine).err
    result = job("a.tsv", "-k", 1, "--by", "text", "--no-quotes", "--split-size", 9, engine=engine)
    assert result.out.decode() == rows.replace("\n\t\n", "\n")


def test_a_named_folder_gives_its_value_too():
    write("in/day=1/a.csv", "id\n7\n")
    assert job("in/day=1/", "-k", 1).lines == job("in", "-k", 1).lines == ["id,day", "7,1"]
    assert job("in/day=1/a.csv", "-k", 1).lines == ["id", "7"]


def test_values_are_copied_as_typed_and_files_are_not_glued(engine):
    header, _, rows = CLEAN.partition("\n")
    write("in/a.csv", CLEAN.rstrip("\n"))
    write("in/b.csv", CLEAN)
    result = job("in", "-k", 80, "--split-size", 100, engine=engine)
    assert result.out.decode() == f"{header}\n{rows}{rows}"


def test_empty_lines_are_records_only_in_plain_text():
    assert job(write("a.jsonl", '{"a":1}\n\n \n[2]\n'), "-k", 9).out == b'{"a":1}\n[2]\n'
    assert job(write("a.txt", "a\n\nb"), "-k", 9).out == b"a\n\nb\n"


def test_a_first_row_of_data_gets_a_warning():
    write("a.csv", "1,x\n2,y\n3,x\n")
    assert "--no-header" in job("a.csv", "-k", 9).err
    result = job("a.csv", "-k", 1, "--no-header", "--by", 2)
    assert "2 of 3 records in 2 groups" in result.err


@pytest.mark.parametrize(
    ("suffix", "content", "expected"),
    [
        ("csv", "id,x\n7\n", 'id,x,day\n7,,2026-01-01\n7,,"a,b"\n'),
        ("jsonl", '{"id": 7}\n', '{"id": 7, "day": "2026-01-01"}\n{"id": 7, "day": "a,b"}\n'),
        ("parquet", parquet(id=[7]), '"id","day"\n7,"2026-01-01"\n7,"a,b"\n'),
    ],
    ids=["csv", "jsonl", "parquet"],
)
def test_a_folder_that_spark_wrote(engine, suffix, content, expected):
    for junk in ("_SUCCESS", ".part-0.crc", "_temporary/0/part-9.csv", "day=2026-01-01/.part.crc"):
        write(f"in/{junk}", "junk\njunk\n")
    write(f"in/day=2026-01-01/part-0.{suffix}", content)
    write(f"in/day=2026-01-01/part-1.{suffix}", "")
    write(f"in/day=a%2Cb/part-0.{suffix}", content)
    inputs = ["in", "in/*/part-0.*", "in/**"]
    assert job(*inputs, "-k", 1, "--by", "day", engine=engine).out.decode() == expected


BAD = {
    "array": ({"a.json": json.dumps([{"a": 1}] * 3, indent=2)}, "a.json: this is one JSON array"),
    "array on a line": ({"a.jsonl": "[1, 2, 3]"}, "one JSON array"),
    "indented object": ({"a.json": json.dumps({"a": 1}, indent=2)}, "not JSON Lines"),
    "workbook": ({"a.csv": zipped(("[Content_Types].xml", ""), ("xl/a.xml", ""))}, "workbook"),
    "old workbook": ({"a.xls": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99)}, "workbook"),
    "two in a zip": ({"a.zip": zipped(("a.csv", "a"), ("b.csv", "b"))}, "holds 2 files"),
    "cut json": ({"a.jsonl": '{"a": 1}\n{"a":'}, "a.jsonl, line 2: the JSON is cut off"),
    "stream": ({"t/a.csv": CLEAN, "t/_spark_metadata/0": "v1"}, "only a log says which files"),
    "binary": ({"a.bin": bytes(range(256))}, "binary data"),
    "open quote": ({"a.csv": CLEAN + 'x,1,2,"oops\ny\n'}, "a.csv, line 47: a quote opened here"),
    "open header": ({"a.csv": 'a,"b\n1,2\n'}, "a.csv, line 1: a quote opened here"),
    "cut gzip": ({"a.csv.gz": WRAPPINGS["a.csv.gz"][:-20]}, "a.csv.gz: the gzip data is cut off"),
    "cut zstd": ({"a.csv.zst": WRAPPINGS["a.csv.zst"][:-9]}, "a.csv.zst: the zstd data is cut off"),
    "cut utf-16": ({"a.csv": CLEAN.encode("utf-16")[:-1]}, "a.csv, near byte"),
    "cut parquet": ({"a.parquet": parquet(a=[1])[:-9]}, "a.parquet: cannot read its footer"),
    "headers": (
        {"a.csv": "x,y\n1,2\n", "b.csv": "y,x\n1,2\n"},
        "a.csv and in/b.csv differ in header",
    ),
    "schemas": (
        {"a.parquet": parquet(x=[1]), "b.parquet": parquet(x=["1"])},
        "a.parquet and in/b.parquet differ in schema (x: int64 and x: string)",
    ),
    "encodings": ({"a.csv": CLEAN, "b.csv": CLEAN.encode("cp1252")}, "differ in encoding"),
    "formats": ({"a.csv": CLEAN, "notes.txt": "hello\n"}, "differ in format"),
    "nothing": ({}, "in/*: matches no file"),
}


@on_engines("case", BAD, ["array", "open quote", "cut gzip", "headers", "nothing"])
def test_a_bad_file_is_named_and_the_old_output_stays(engine, here, case):
    files, message = BAD[case]
    for name, content in files.items():
        write(f"in/{name}", content)
    old = write("out/sample", "old")
    assert message in refusal("in/*", "-k", 5, "-o", old, "--split-size", 300, engine=engine)
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


def test_a_name_that_fits_two_columns_is_refused(engine):
    write("a.csv", " Region,REGION\na,b\n")
    assert "could be ' Region'" in refusal("a.csv", "-k", 1, "--by", "region", engine=engine)
    assert job("a.csv", "-k", 1, "--by", "REGION", engine=engine).lines[1] == "a,b"


def test_given_settings_override_detection():
    write("a.dat", "junk,junk\nnom:prix\n€:1\n".encode("iso8859_15"))
    flags = ["--skip-rows", 1, "--delimiter", ":", "--encoding", "latin9", "--summary", "s.json"]
    job("a.dat", "-k", 1, "--by", "nom", *flags)
    with open("s.json") as summary:
        assert json.load(summary)["groups"][0]["key"] == {"nom": "€"}


def test_accents_after_a_long_ascii_start_and_a_stray_byte():
    write("late.csv", ("name,n\n" + "plain,1\n" * 9000 + "Süd,1\n").encode("cp1252"))
    write("late.toml", 'by = "name"\n[k]\n"Süd" = 1\n')
    assert job("late.csv", "--config", "late.toml").out == "name,n\nSüd,1\n".encode("cp1252")
    write("stray.csv", CLEAN.encode() + b"Nord,1,1,\xff\0\n")
    assert "of 41 records in 2 groups" in job("stray.csv", *FLAGS).err
