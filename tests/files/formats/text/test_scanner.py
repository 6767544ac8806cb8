"""The block scanner against Python's `csv` module, which is the reference."""

import csv
import io
import random
from itertools import pairwise

import numpy as np
import pytest

from shardsample.design.design import Design
from shardsample.files import splits, storage
from shardsample.files.errors import InputError
from shardsample.files.formats.query import Reading
from shardsample.files.formats.text import dialects, scan_bitmaps, scan_columns, scan_records
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.run.request import Request
from shardsample.files.run.select import Selection
from tests.command import write
from tests.files.run.scanning import scanned
from tests.shrinking import shrink


def scan(path, reading, by=(), guess=None):
    request = Request(Design.of(10**6, 1, grouped=bool(by)), by, reading, guess)
    part = scanned(request)
    for split in splits.divide(storage.find([str(path)]), reading.split_size):
        part.merge(scanned(request, [split]))
    return Selection(part)


def scan_as(path, split_size, by=(), header=True, **dialect):
    """With nothing left to guess. `dialect` is as the `csv` module takes it."""
    delimiter, escape = dialect["delimiter"], dialect.get("escapechar")
    quoted = dialect.get("quoting") != csv.QUOTE_NONE
    reading = Reading("csv", delimiter, None, header, 0, split_size, quoted, escape or '"')
    spaced = dialect.get("skipinitialspace", False)
    guess = TextLayout(0, "", "csv", ("p", "q"), (), delimiter, quoted, escape, spaced)
    return scan(path, reading, by, guess)


def is_open(data, **dialect):
    return list(csv.reader(io.StringIO(data + "\n\nend", newline=""), **dialect))[-1] != ["end"]


def reference(data, **dialect):
    """Each record's bytes and fields, or None if a quote is never closed.

    The `csv` module honours an escape outside quotes too, so those are hidden from it.
    """
    shown, escape = data, dialect.get("escapechar")
    if escape and dialect.get("quoting") != csv.QUOTE_NONE:
        shown = ""
        for char in data:
            shown += "□" if char == escape and not is_open(shown, **dialect) else char
    stream = io.StringIO(shown, newline="")
    found, start = [], 0
    for row in csv.reader(iter(stream.readline, ""), **dialect):
        record, start = data[start : stream.tell()], stream.tell()
        if record.strip(dialect["delimiter"] + " \t\r\n"):
            found.append((record.encode(), [cell.replace("□", escape or "") for cell in row]))
    return None if is_open(shown, **dialect) else found


def random_text(rng, **dialect):
    delimiter, escape = dialect["delimiter"], dialect.get("escapechar") or "\\"
    if rng.random() < 0.6 or "quoting" in dialect:
        alphabet = ["a", "bc", " ", '"', '""', delimiter, "\n", "\r\n", "\r", ",", "é"]
        alphabet += [escape, escape + '"', f'{delimiter} "', f'{delimiter}"']
        weights = [rng.random() ** 2 for _ in alphabet]
        text = "".join(rng.choices(alphabet, weights, k=rng.randrange(100)))
        return text + "a\n" * ("quoting" in dialect)  # So that no escape is left hanging.
    out = io.StringIO()
    writer = csv.writer(
        out,
        **dialect,
        doublequote=not dialect.get("escapechar"),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    cells = ["", "x", "long " * 9, '"', "a\nb", "\r\n", delimiter, f'{delimiter}"\n', "\n" * 30]
    cells += [escape, f'{escape}"\n', f"{delimiter}  "]
    width = rng.randint(1, 4)
    writer.writerows(rng.choices(cells, k=width) for _ in range(rng.randrange(15)))
    return out.getvalue().replace(delimiter, delimiter + " " * dialect.get("skipinitialspace", 0))


DIALECTS = {
    "standard": {},
    "backslash": {"escapechar": "\\"},
    "spaces": {"skipinitialspace": True},
    "spaces and another escape": {"skipinitialspace": True, "escapechar": "^"},
    "backslash without quotes": {"escapechar": "\\", "quoting": csv.QUOTE_NONE},
}


@pytest.mark.parametrize("name", DIALECTS)
def test_records_and_fields_equal_those_of_the_csv_module(tmp_path, monkeypatch, name):
    for number in range(300 if name == "standard" else 120):
        rng = random.Random(seed := f"{name} {number}")
        dialect = {"delimiter": rng.choice(",;\t|"), **DIALECTS[name]}
        data = random_text(rng, **dialect)
        shrink(monkeypatch, block_bytes=rng.choice([1, 2, 3, 7, 16, 64, 4096]))
        shrink(monkeypatch, near_bytes=rng.choice([1, 5, 1 << 16]))
        shrink(monkeypatch, first_quote_step=rng.choice([1, 2, 9, 4096]))
        path = write(tmp_path / "a.csv", dialect["delimiter"].join("pq") + "\n" + data)
        size = rng.choice([1, 3, 8, 21, 55, 1000] if len(data) < 100 else [8, 21, 55, 1000])
        by = ("q",) if number % 2 else ()
        expected = reference(data, **dialect)
        if expected is None:
            with pytest.raises(InputError, match="never closed"):
                scan_as(path, size, by, **dialect)
            continue
        found = scan_as(path, size, by, **dialect)
        assert found.items() == [record for record, _ in expected], seed
        if by:
            keys = [found.keys[number][0] for number in found.held.group]
            assert keys == [[*row, "", ""][1] or None for _, row in expected], seed


@pytest.mark.parametrize("seed", range(12))
def test_the_fast_path_equals_the_csv_module(tmp_path, monkeypatch, seed):
    rng, out = random.Random(seed), io.StringIO()
    escape, spaced = "\\" if seed % 2 else None, seed % 3 == 0
    writer = csv.writer(
        out,
        lineterminator=rng.choice(["\n", "\r\n"]),
        escapechar=escape,
        doublequote=not escape,
        quoting=csv.QUOTE_NONNUMERIC if escape else csv.QUOTE_MINIMAL,
    )
    cells = ["", "x", "long " * 20, '"', 'a"b"', "a\nb", ",", '",\n"', "\n" * 70, "\\", '\\"']
    odd = ['5" pipe\n', "\n", ",,\n", "a\rb\n", "  \n"]
    for number in range(2000):
        writer.writerow([number, *rng.choices(cells, k=rng.randrange(3))])
        out.write(rng.choice(odd) if rng.random() < 0.01 else "")
    data = "p,q\n" + out.getvalue().replace(",", ", " if spaced else ",")
    # Every backslash is inside quotes, so the `csv` module needs none hidden from it.
    dialect = {"delimiter": ",", "escapechar": escape, "skipinitialspace": spaced}
    stream = io.StringIO(data, newline="")
    ends = [stream.tell() for _ in csv.reader(iter(stream.readline, ""), **dialect)]
    expected = [data[a:b].encode() for a, b in pairwise(ends) if data[a:b].strip(", \r\n")]
    shrink(monkeypatch, block_bytes=rng.choice([64, 200, 1024]))
    shrink(monkeypatch, few_bits=rng.choice([0, 200]))
    blocks, real = [], scan_bitmaps.record_ends
    monkeypatch.setattr(
        scan_bitmaps, "record_ends", lambda *a: blocks.append(real(*a)) or blocks[-1]
    )
    assert scan_as(write(tmp_path / "a.csv", data), 20_000, **dialect).items() == expected
    assert any(blocks)
    with pytest.raises(InputError, match=f"line {len(data.splitlines()) + 1}:"):
        scan_as(write(tmp_path / "a.csv", data + '"open'), 20_000, **dialect)


@pytest.mark.parametrize("escape", [None, "\\"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_the_columns_of_a_block_equal_those_of_the_csv_module(escape, ending, monkeypatch):
    rng = random.Random(1)
    cells = ["", '""', "é", " x ", "long " * 30, '"a,b"', '"\r\n"', '"a\nb,"'] * 9
    cells += ['"\\""', '"\\\\"', '"a"b'] if escape else ['""""', '"a""b"""', '"a"b', '"a" ']
    rows = (["id", *rng.choices(cells, k=rng.choice([0, 2, 2, 2, 4]))] for _ in range(2000))
    data = "".join(",".join(row) + ending for row in rows)
    layout = TextLayout(0, "", "csv", delimiter=",", escape=escape)
    found, parsed, parse = [], [], scan_columns.csv_columns
    monkeypatch.setattr(scan_columns, "csv_columns", lambda *a: parsed.append(a[1]) or parse(*a))
    for block in scan_records.Scanner(io.BytesIO(data.encode()), layout.dialect, None, False, 500):
        columns = scan_columns.block_columns(block, layout, [2, 0, 1])
        found += zip(*(column.to_pylist() for column in columns), strict=True)
    expected = csv.reader(io.StringIO(data, newline=""), escapechar=escape)
    assert found == [tuple([*row, "", ""][i] or None for i in (2, 0, 1)) for row in expected]
    assert 0 < sum(parsed) < 1400  # The other records' cells were cut out.


@pytest.mark.parametrize("density", [0.002, 0.1, 0.9, 1])
@pytest.mark.parametrize("few", [0, 10**6])
def test_set_bits_are_counted_and_found(monkeypatch, density, few):
    shrink(monkeypatch, few_bits=few)
    flags = np.random.default_rng(1).random(64 * 200) < density
    bits, places = scan_bitmaps.Ranks(scan_bitmaps.bitmap(flags, 1)), np.flatnonzero(flags)
    assert bits.places(np.arange(len(bits))).tolist() == places.tolist()
    assert bits.before(np.arange(len(flags) + 1)).tolist() == [0, *flags.cumsum()]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("kind", ["text", "jsonl"])
def test_lines_at_any_block_and_split_size(tmp_path, monkeypatch, kind, ending):
    lines = ['{"a": "5\\" pipe"}', "", "1", " \t", '"x"', "", "", '{"b": [1, 2]}']
    path = write(tmp_path / "a", ending.join(lines))
    expected = [line for line in lines if line.strip() or kind == "text"]
    for size in (1, 2, 3, 5, 11, 999):
        for block in (1, 4, 4096):
            shrink(monkeypatch, block_bytes=block)
            found = scan(path, Reading(kind, split_size=size)).items()
            assert [record.decode().rstrip("\r\n") for record in found] == expected


def test_a_stray_carriage_return_does_not_end_a_line_of_text(tmp_path):
    path = write(tmp_path / "a.log", "one\n1%\r2%\r3%\r4%\r5%\r6%\ntwo\n")
    assert scan(path, Reading()).items() == [b"one\n", b"1%\r2%\r3%\r4%\r5%\r6%\n", b"two\n"]


@pytest.mark.parametrize("size", [50_000, 150_000, 10**7])
def test_splits_deep_inside_a_field_that_looks_like_rows(tmp_path, size):
    field = '"' + "7,looks like a row\n" * 30_000 + '"'
    path = write(tmp_path / "a.csv", f"id,note\n1,a\n2,{field}\n3,b\n")
    found = scan(path, Reading(split_size=size), by=("id",))
    assert found.keys == [("1",), ("2",), ("3",)]


def test_a_file_without_quotes_is_read_about_once(tmp_path, monkeypatch):
    shrink(monkeypatch, record_bytes=1 << 19)
    reaches, real = [], dialects.quoted_at

    def watched(file, first, position, *arguments):
        answer = real(file, first, position, *arguments)
        reaches.append(position - file.tell())
        return answer

    monkeypatch.setattr(dialects, "quoted_at", watched)
    path = write(tmp_path / "a.csv", "id,note\n" + "1,some words\n" * 600_000)
    assert scan(path, Reading(split_size=1 << 20)).seen == 600_000
    assert 0 < max(reaches) < 1 << 17


@pytest.mark.parametrize("size", [700, 10**6])
@pytest.mark.parametrize(("opening", "problem"), [("", "longer than"), ('"', "not closed within")])
def test_the_record_limit_names_the_line(tmp_path, monkeypatch, opening, problem, size):
    shrink(monkeypatch, record_bytes=1000)
    rows = 'id,note\r\n1,"a\r\nb"\r\n' + "2,x\r\n" * 500
    fits = write(tmp_path / "fits.csv", f"{rows}3,{opening}{'y' * 990}{opening}\r\n4,z\r\n")
    assert scan(fits, Reading(split_size=size)).seen == 503
    path = write(tmp_path / "a.csv", f"{rows}3,{opening}{'y' * 3000}{opening}\r\n")
    with pytest.raises(InputError, match=rf"a\.csv, line 504: .*{problem}"):
        scan(path, Reading(split_size=size))
