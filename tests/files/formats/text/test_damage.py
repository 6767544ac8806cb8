"""Damaged and odd bytes give the right records or one clear line, in little memory and time."""

import codecs
import dataclasses
import gzip
import random
import signal
import tracemalloc
from contextlib import contextmanager, suppress

import pytest

from shardsample.design.design import Design
from shardsample.files import InputError, Plan, Reading, Request, run_locally, splits, storage
from shardsample.files.formats.text.guess_schema import TextFile
from tests.command import attempt, one_line, write
from tests.files.formats.text.test_scanner import reference
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")

SEEDS = 250
WHOLE = {
    "a.csv": 'id,t,w\n1,"a,b",2\n2,"say ""hi""\nnow",1.5\n3,é,1\n4,5" pipe,7\n',
    "b.csv": 'Sales\r\n\r\nid; t; w\r\n1; "5\\""; 2,5\r\n2; "C:\\\\"; 1\r\n',
    "c.tsv": "##meta\n#id\tt\tw\n1\t表\t2\n2\tカフェ\t3\n",
    "d.jsonl": '{"id": 1, "t": "a\\"b", "w": 2}\n\n{"id": 2, "t": null, "w": 1}\n',
    "e": "sep=|\nid|t|w\n1|a|2\n2|b|3\n",
}
PIECES = [
    *(bytes([byte]) for byte in b'"\\,;\t|\r\n #[]{}\0\x1a\x81\xff'),
    *(b'\\"', b', "', b"\r\n", b"sep=;\n", b"null", codecs.BOM_UTF8, codecs.BOM_UTF16_LE),
]
ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp932", "cp1252"]
FLAGS = [
    *(["--by", "t"], ["--weight", "w"], ["--row-id", "id"], ["--no-header"], ["--no-quotes"]),
    *(["--escape", "\\"], ["--escape", ","], ["--delimiter", " "], ["--delimiter", "\\"]),
    *(["--skip-rows", 1], ["--skip-rows", 10**12], ["--split-size", 9]),
    *(["--format", name] for name in ("csv", "tsv", "jsonl")),
    *(["--encoding", name] for name in ("gbk", "utf-16", "cp037", "iso2022_jp", "idna", "utf-7")),
]


def damaged(rng, data):
    for _ in range(rng.choice([0, 1, 1, 2, 5, 30])):
        at = rng.randint(0, len(data)) if rng.random() < 0.8 else 0
        piece = rng.choice([*PIECES, b"", rng.randbytes(3), data[:at][-20:]])
        data = data[:at] + piece * rng.choice([1, 1, 1, 2, 70]) + data[at + rng.choice([0, 0, 2]) :]
    return data[: rng.randint(0, len(data))] if rng.random() < 0.2 else data


@contextmanager
def capped(seconds=10, megabytes=60):
    """The time is this process's own, so a busy machine does not use it up."""
    previous = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("this takes too long"))
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def read(path, reading):
    """The sample of all the records, or None if the file is refused."""
    with suppress(InputError):
        plan = Plan([str(path)], Request(Design.of(10**6, 1), reading=reading))
        return run_locally(plan, 1)


def test_any_bytes_and_flags_give_a_sample_or_one_line(monkeypatch):
    codes = []
    for seed in range(SEEDS):
        rng = random.Random(seed)
        shrink(monkeypatch, head_bytes=rng.choice([8, 32, 1 << 16]))
        name = rng.choice(list(WHOLE))
        data = WHOLE[name].encode(rng.choice(ENCODINGS), "replace")
        folder = rng.choice([f"{seed}", f"{seed}/day=1"])
        for part in range(rng.choice([1, 1, 2])):
            write(f"{folder}/{part}{name}", damaged(rng, data))
        flags = [word for flag in rng.sample(FLAGS, rng.randrange(3)) for word in flag]
        result = attempt(seed, "-k", 99, "--workers", 1, *flags)
        if result.code:
            one_line(result)
        codes.append(result.code)
    assert min(codes.count(0), codes.count(1)) > len(codes) / 5


def test_damaged_csv_is_read_as_its_layout_says_at_any_split_size(monkeypatch):
    compared = 0
    for seed in range(SEEDS):
        rng = random.Random(seed)
        shrink(monkeypatch, head_bytes=rng.choice([8, 32, 1 << 16]))
        name = rng.choice(["a.csv", "b.csv", "c.tsv"])
        path = write(name, data := damaged(rng, WHOLE[name].encode()))
        reading = Reading("csv", encoding="latin-1", header=rng.random() < 0.8)
        found = read(path, reading)
        with monkeypatch.context() as patch:
            shrink(patch, block_bytes=64)
            again = read(path, dataclasses.replace(reading, split_size=len(data) // 3 + 1))
        assert (found and found.selection.items()) == (again and again.selection.items()), seed
        layout = found and found.layout
        if not layout or layout.recoded or len(layout.columns) < 2:
            continue
        [split] = splits.divide(storage.find([name]), len(data))
        with storage.open_content(split.source) as content:
            text = TextFile(content, split, found.plan.request.query)
        top, rest = data[: text.first].removeprefix(layout.mark), data[text.first :]
        blank = b",;|\t \r\n"
        only_header = top.translate(None, blank) == layout.header.translate(None, blank)
        assert only_header or "skipped" in " ".join(found.notes), seed
        dialect = {"escapechar": layout.escape, "skipinitialspace": layout.spaced}
        rows = reference(rest.decode("latin-1"), delimiter=layout.delimiter, **dialect)
        assert [
            record.decode().encode("latin-1") for record, _ in rows
        ] == found.selection.items(), seed
        compared += 1
    assert compared > SEEDS / 3


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
@pytest.mark.parametrize(
    "piece", ['"', '\\"', '"\\"\n', "\\", ", ", "1", "1,", "#", "#\n", "#,\n", "\r", "[", "[ "]
)
def test_a_flood_of_one_thing(monkeypatch, name, piece):
    shrink(monkeypatch, record_bytes=1 << 17)
    shrink(monkeypatch, comment_bytes=1 << 16)
    for start, size in (("", 70_000), ('t,w\n"', 70_000), ("", 400_000)):
        write(
            f"{name}.gz", gzip.compress((start + piece * (size // len(piece)) + "x\n").encode(), 1)
        )
        with capped():
            result = attempt(f"{name}.gz", "-k", 3)
        if result.code:
            one_line(result)
