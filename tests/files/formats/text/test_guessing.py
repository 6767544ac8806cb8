"""A flag, then the suffix, then one guess for all the inputs, and a check against the sample."""

import codecs
import csv
import gzip
import io
import json
import os
import random
import threading
import tracemalloc
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from shardsample import sample_files
from shardsample.beam import SampleFiles
from shardsample.design.design import Design
from shardsample.files import Plan, Request, storage
from tests.command import attempt, job, one_line, refusal, write
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")

SPARK = 'id,text\n1,"pipe 5\\""\n2,a\n3,b\n4,"pipe 6\\""\n'
FILLER = "id,text\n" + "0,plain\n" * 9000  # Longer than what a guess reads of one file.


def groups(*arguments, engine=None):
    """The population of each group of one column."""
    job(*arguments, "-k", 1, "--summary", "summary.json", engine=engine)
    found = json.loads(Path("summary.json").read_text())["groups"]
    return {next(iter(group["key"].values())): group["seen"] for group in found}


def notes(*arguments):
    return job(*arguments, "-k", 100_000).err.splitlines()[:-1]


# A file, the column to group by, other flags, and the groups' populations.
READ = {
    "backslashes": ("a.csv", SPARK, "text", [], {'pipe 5"': 1, "a": 1, "b": 1, 'pipe 6"': 1}),
    "one backslash": ("a.csv", 'i,t\n1,"5\\""\n2,a\n', "t", [], {'5"': 1, "a": 1}),
    "a backslash that ends a line": ("a.csv", 't\n"5\\"\nx"\n', "t", [], {'5"\nx': 1}),
    "backslashes, quoted or not": (
        "a.csv",
        't,u\n"a\\",b",1\nC:\\,2\n"C:\\\\,",3\n',
        "t",
        [],
        {'a",b': 1, "C:\\": 1, "C:\\,": 1},
    ),
    "a backslash in the header": ("a.tsv", '"5\\""\tu\nx\t1\n', '5"', [], {"x": 1}),
    "standard with backslashes": (
        "a.csv",
        't,u\n"C:\\","D:\\"\n"{""a"":""\\""""}",2\n5\\" pipe,3\n"C:\\",5" pipe\n',
        "t",
        [],
        {"C:\\": 2, '{"a":"\\""}': 1, '5\\" pipe': 1},
    ),
    "a given escape": ("a", 't\n"a^"b"\n', "t", ["--escape", "^"], {'a"b': 1}),
    "no escape": ("a.csv", 't\n"a\\"b"\n', "t", ["--escape", '"'], {'a\\b"': 1}),
    "an escape without quotes": (
        "a.tsv",
        't\tu\na\\\tb\\\nc\t1\n"d\\\\\t2\n',
        "t",
        ["--escape", "\\", "--no-quotes"],
        {"a\tb\nc": 1, '"d\\': 1},
    ),
    "tsv": ("a.tsv", "a\t1,2,3\nb\t4,5,6\na\t7,8,9\n", 1, ["--no-header"], {"a": 2, "b": 1}),
    "ragged tsv": ("a.tsv", "a\t1,2\nb\t4,5\tx\n", 1, ["--no-header"], {"a": 1, "b": 1}),
    "tsv by flag": (
        "a.csv",
        "a,b\na,c\n",
        1,
        ["--no-header", "--format", "tsv"],
        {"a,b": 1, "a,c": 1},
    ),
    "a header like a comment": ("a.csv", "#t|u\nc;d|1\nc;d|2\n", "#t", [], {"c;d": 2}),
    "a comma in a comment": ("a.csv", "# a, b\n# c\nt,u\nx,y\n", "t", [], {"x": 1}),
    "commas in a tsv": ("a.tsv", "t,u\na,1\n", "t", [], {"a": 1}),
    "csv": ("a.csv", "a,x;y;z\nb,u;v;w\n", 1, ["--no-header"], {"a": 1, "b": 1}),
    "decimal commas": ("a.csv", "a;1,5;2,5\nb;2,5;3,5\n", 1, ["--no-header"], {"a": 1, "b": 1}),
    "spaces": ("a.csv", 'id, name, kind\n1, "Doe, J", a\n2, Poe, a\n', "kind", [], {"a": 2}),
    "spaces in the rows": ("a.csv", 'i,n,t\n1,  "D, J", a\n2,P,a\n', "t", [], {"a": 2}),
    "spaces as typed": ("a.csv", 'i,t\n1, a\n2,a\n3, "b\n', "t", [], {" a": 1, "a": 1, ' "b': 1}),
    "spaces and backslashes": ("a.csv", 'i; t\n1; "5\\"; x"\n', "t", [], {'5"; x': 1}),
    "lines of spaces": (
        "a.csv",
        "  \nt,w\na,1\n   \n \t\n , \na,2\n ",
        "t",
        ["--weight", "w"],
        {"a": 2},
    ),
    "spaces in one column": ("a.csv", "t\na\n \n", "t", [], {"a": 1, " ": 1}),
    "a delimiter ends each row": ("a.csv", "t,u\na,1,\nb,2,\n", "t", [], {"a": 1, "b": 1}),
}


@pytest.mark.parametrize("case", READ)
def test_a_file_is_read_rightly_at_any_split_size(case):
    name, data, column, flags, expected = READ[case]
    for size in (1, 7, 1000):
        assert groups(write(name, data), "--by", column, *flags, "--split-size", size) == expected
    assert job(name, "-k", 9, *flags).err.count("the sampled") == (case == "ragged tsv")


ROWS = "".join(f"chr1\t{number}\t.\n" for number in range(100))
TOPS = {
    "meta lines": ("##meta\n" * 30, "#CHROM\tPOS\tID\n" + ROWS),
    "very many": ('##INFO=<ID=DP,Text="a, b>\n' * 3000, "#CHROM\tPOS\tID\n" + ROWS),
    "no rows": ("##meta\n" * 30, "#CHROM\tPOS\tID\n"),
    "above a plain header": ("# note\n" * 30, "name\tjob\nAda\teng\n"),
    "none": ("", "#chrom\tgene\tscore\nchr1\tg1\t.\nchr1\tg2\t5\nchr2\tg3\t6\n"),
    "none, with a space": ("", "# chrom\tgene\tscore\nchr1\tg1\t.\nchr1\tg2\t5\n"),
    "records that begin alike": ("", "#colour\tname\n#ff0000\tred\n#00ff00\tgreen\n"),
    "no header below": ("", "# note\n" + ROWS),
}


@pytest.mark.parametrize("case", TOPS)
def test_comments_are_skipped_and_a_header_is_not(case):
    comments, table = TOPS[case]
    result = job(write("a.tsv", comments + table), "-k", 200, "--split-size", 50_000)
    assert result.out.decode() == table
    assert (f"skipped {comments.count(chr(10))} rows" in result.err) == bool(comments)


@pytest.mark.deployment
def test_the_guess_is_made_once_on_every_engine(engine):
    write("in/a.csv", "Sales\nid,text\n1,x\n2,x\n")
    write("in/b.csv", SPARK)
    # By itself, this would have no escape, and its title would be its header.
    write("in/c.csv", 'Sales\nid,text\nNA,"C:\\\\"\n')
    expected = {"x": 2, 'pipe 5"': 1, "a": 1, "b": 1, 'pipe 6"': 1, "C:\\": 1}
    assert groups("in", "--by", "text", "--split-size", 20, engine=engine) == expected


def test_pipes_are_read_as_files_are():
    parts = [SPARK, 'id,text\n5,"C:\\\\"\n']
    expected = groups(*map(write, ("a.csv", "b.csv"), parts), "--by", "text")
    for name, data in zip(("c.csv", "d.csv"), parts, strict=True):
        os.mkfifo(name)
        threading.Thread(target=write, args=(name, data), daemon=True).start()
    assert groups("c.csv", "d.csv", "--by", "text") == expected
    assert "C:\\" in expected


def test_a_later_run_reads_as_the_saved_layout_says():
    write("in/a.csv", SPARK.replace(",", ", "))
    groups("in", "--by", "text", "--state", "state")
    os.remove("in/a.csv")
    write("in/b.csv", 'id,text\n5, "C:\\\\"\n')
    assert groups("in", "--by", "text", "--state", "state")["C:\\"] == 1
    flags = ["--by", "text", "--state", "state", "--escape", "\\"]
    assert "made with escape = None" in refusal("in", "-k", 1, *flags)


def test_the_guess_opens_only_a_few_files(monkeypatch):
    for number in range(100):
        write(f"in/{number}.csv", "id\n7\n")
    opened, real = [], storage.open_content
    monkeypatch.setattr(storage, "open_content", lambda s: opened.append(s) or real(s))
    assert Plan(["in"], Request(Design.of(1))).request.guess.columns == ("id",)
    assert 0 < len(opened) <= 16


def test_decimal_commas_are_guessed_once():
    write("in/a.csv", "id\tw\n1\t0,5\n")
    write("in/b.csv", "id\tw\n2\t1,234\n")
    assert "2 of 2 records" in job("in", "-k", 9, "--weight", "w").err


def test_parts_in_an_encoding_that_is_not_guessed():
    parts = ["city,n\n北京,1\n上海,2\n", "city,n\n北京,1\n郑州市金水区,2\n鹰潭,3\n"]
    for number, text in enumerate(parts):
        write(f"in/{number}.csv", text.encode("gbk"))
    result = job("in", "-k", 1, "--by", "city")
    assert "of 5 records in 4 groups" in result.err
    assert "give --encoding" in result.err
    assert groups("in", "--by", "city", "--encoding", "gbk")["北京"] == 2


def test_a_character_that_ends_in_a_backslash_escapes_nothing():
    write("in/a.csv", "t,u\nx,1\n")
    write("in/b.csv", 't,u\n"カフェの表",1\n"5\\"",2\n'.encode("cp932"))
    assert groups("in", "--by", "t") == {"x": 1, "カフェの表": 1, '5"': 1}


def test_folder_values_are_escaped_as_the_records_are():
    write("in/day=a%22%5C/a.csv", 't\n"5\\""\n')
    assert job("in", "-k", 1).lines == ["t,day", '"5\\"","a\\"\\\\"']


@pytest.mark.parametrize("seed", range(4))
def test_a_late_backslash_gives_the_right_count_or_a_stop(monkeypatch, seed):
    rng, stops = random.Random(seed), 0
    values = ["x", "", "a,b", '5"', 'say "hi" now', '"', "a\nb", '"\n', '5"\nx', "C:\\,"]
    for _ in range(12):
        shrink(monkeypatch, block_bytes=rng.choice([512, 1 << 20]))
        rows = [[number, rng.choice(values)] for number in range(rng.randint(1, 5))]
        out = io.StringIO()
        options = {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_NONNUMERIC}
        csv.writer(out, **options).writerows(rows)
        write("a.csv", FILLER + out.getvalue() + "0,plain\n" * 500)
        flags = ["a.csv", "-k", 1, "--split-size", rng.choice([36_010, 10**6])]
        right = f"of {9500 + len(rows):,} records"
        if (result := attempt(*flags)).code:
            stops += 1
            assert "--escape '\\'" in one_line(result)
            result = job(*flags, "--escape", "\\")
        assert right in result.err
    assert stops


STOPS = {
    "a late backslash": (
        {"a.csv": FILLER + SPARK[8:]}, [], ["a.csv, line 9002: ", "--escape '\\'"]
    ),
    "a late lack of one": (
        {"a.csv": SPARK + FILLER[8:] + '5,"C:\\"\n6,"b"\n'}, [], ["line 9006: ", "--escape '\"'"]
    ),
    "row names": (
        {"a.tsv": '"mpg"\t"cyl"\n"A"\t21\t6\n"B"\t22\t6\n'},
        ["--by", "cyl"],
        ["the rows are wider than the header"],
    ),
    "parts without a header": ({"a.csv": "1,x\n2,y\n", "b.csv": "3,x\n"}, [], ["--no-header"]),
    "two delimiters": (
        {"a.csv": "i,t\n1,x\n", "b.csv": "i;t\n3;x\n"}, [], ["differ in delimiter"]
    ),
    "two encodings": (
        {"a.csv": "t\né\n", "b.csv": "t\né\n".encode("cp1252")}, [], ["give --encoding"]
    ),
    "joined files": (
        {"a.csv": "t,w\na,1\nt,w\nb,2\n"}, ["--weight", "w"], ["line 3: ", "repeats the header"]
    ),
    "joined JSON Lines": (
        {"a.jsonl": '{"t":1}\n\ufeff{"t":2}\n'}, ["--by", "t"], ["line 2: ", "byte-order mark"]
    ),
    "a stray byte in JSON": (
        {"a.jsonl": '{"t":"ééé"}\n'.encode() + b'{"t":"\xe9"}\n'}, ["--by", "t"], ["--encoding"]
    ),
    "a log's first line": (
        {"a.jsonl": '\nStarting\n{"t":1}\n'}, [], ["line 2: ", "give --skip-rows 2"]
    ),
    "the same, unnamed": (
        {"a.log": '[INFO] up\n{"t":1}\n{"t":2}\n'}, ["--by", "t"], ["give --skip-rows 1"]
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", STOPS)
def test_a_stop_names_the_cause_and_the_way_out(case):
    files, flags, words = STOPS[case]
    for name, data in files.items():
        write(f"in/{name}", data)
    for size in (20_000, 10**6):
        message = refusal("in", "-k", 1, *flags, "--split-size", size)
        assert all(word in message for word in words), message


NOTES = {
    "joined files": ("a.csv", "t,u\na,1\nt,u\nb,2\n", "'t,u' repeats the header"),
    "joined, with marks": ("a.csv", "t,u\r\na,1\r\n".encode("utf-8-sig") * 2, "repeats the header"),
    "joined, in a folder": ("d=1/a.csv", "t,u\na,1\nt,u\n", "repeats the header"),
    "joined without a line end": ("a.csv", "t,u\na,1t,u\nb,2\n", "'a,1t,u' is not 2 fields"),
    "totals": ("a.csv", "t,u,v,w\na,b,c,99\nTotal,,,99\n", "'Total,,,99' looks like a row of"),
    "totals, further right": ("a.csv", "t;u;w\na;b;9\n;Grand Total:;9\n", "a row of totals"),
    "a footer": ("a.csv", "t,u\na,1\nb,2\n(2 rows)\n", "'(2 rows)' is not 2 fields"),
    "row names": ("a.tsv", '"m"\t"c"\n"A"\t21\t6\n"B"\t22\t6\n', "are not 2 fields"),
    "no header": ("a.csv", "Ada,eng\nBob,eng\n", "--no-header"),
    "a late code page": ("a.csv", (FILLER + "1,Süd\n").encode("cp1252"), "--encoding"),
    "not JSON": ("a.jsonl", '{"t":1}\nTraceback\n{"t":2}\n', "'Traceback' is not JSON"),
    "a mark in JSON": ("a.jsonl", (codecs.BOM_UTF8 + b'{"t":1}\n') * 2, "byte-order mark"),
}


@pytest.mark.parametrize("case", NOTES)
def test_the_sample_shows_what_is_misread(case):
    name, data, words = NOTES[case]
    write(f"in/{name}", data)
    [note] = notes("in")
    assert words in note


def test_an_ordinary_sample_gets_no_note():
    assert notes(write("a.csv", 't,u,\nTotal,France\ntotally,1,\n"a\nb",2,\n')) == []


@pytest.mark.parametrize(
    ("name", "blank", "records"),
    [("a.csv", "\n", "t,u\na,1\n"), ("a.csv", " ,\r\n", "t,u\na,1\n"), ("a.jsonl", "\n", "{}\n")],
)
def test_blank_lines_take_the_memory_of_one_block(name, blank, records):
    blanks = blank * (4_000_000 // len(blank))
    write(f"{name}.gz", gzip.compress((blanks + records.replace("\n", "\n" + blanks)).encode(), 1))
    tracemalloc.start()
    try:
        assert job(f"{name}.gz", "-k", 9).out.decode() == records
        assert tracemalloc.get_traced_memory()[1] < 150 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("flags", [[], ["--format", "csv"], ["--format", "tsv"]])
def test_a_vcf_file(flags):
    meta = '##fileformat=VCFv4.2\n##INFO=<ID=DP,Text="a; \\"b\\", c">\n' * 15
    write("a.vcf", meta + "#CHROM\tPOS\tINFO\n" + ROWS.replace(".", "DP=1;AF=0.5,0.2"))
    assert groups("a.vcf", "--by", "#CHROM", *flags) == {"chr1": 100}


def test_the_escape_is_also_a_config_key_and_a_keyword():
    write("a.csv", 't\n"a^"\nb"\n')
    assert groups("a.csv", "--config", write("a.toml", 'by = "t"\nescape = "^"')) == {'a"\nb': 1}
    assert sample_files("a.csv", 9, escape="^").to_arrow().to_pylist() == [{"t": 'a"\nb'}]
    with beam.Pipeline(FnApiRunner()) as pipeline:
        sample = pipeline | SampleFiles("a.csv", 9, escape="^", as_dicts=True)
        assert_that(sample, equal_to([[{"t": 'a"\nb'}]]))


@pytest.mark.parametrize(
    "flags", [["--escape", "ab"], ["--escape", "x"], ["--escape", ";", "--delimiter", ";"]]
)
def test_a_bad_escape_is_refused(flags):
    assert "the escape must be one" in refusal(write("a.csv", "t\n"), "-k", 1, *flags)
