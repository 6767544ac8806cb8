"""Packed input gives the plain file's records, or one clear line."""

import bz2
import gzip
import io
import lzma
import random
import sys
import tarfile
import threading
import tracemalloc
import zipfile
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import InputError, storage
from tests.command import job, numbered, refusal, shell_job, write

pytestmark = pytest.mark.usefixtures("here")
PLAIN = numbered(range(400)).encode()


def arrow(codec):
    return lambda data: pa.compress(data, codec, asbytes=True)


def hadoop(codec, block=3000, chunk=1100):
    """As Hadoop frames a write that is larger than its buffer: several chunks to a block."""

    def pieces(data, size):
        return [data[start : start + size] for start in range(0, len(data), size)]

    def framed(data):
        chunks = map(arrow(codec), pieces(data, chunk))
        return len(data).to_bytes(4) + b"".join(len(c).to_bytes(4) + c for c in chunks)

    return lambda data: b"".join(map(framed, pieces(data, block))) + bytes(4)


def tarred(*members):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        for name, data in members:
            member = tarfile.TarInfo(name)
            member.size, member.type = len(data), tarfile.DIRTYPE if name[-1] == "/" else b"0"
            archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def zipped(name, data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return packed.getvalue()


def long_window(data):
    """A frame as `zstd --long=31` writes it from a pipe: a 2 GiB window, then one raw block."""
    return b"\x28\xb5\x2f\xfd\x00\xa8" + (len(data) << 3 | 1).to_bytes(3, "little") + data


def unpacked(name):
    [source] = storage.find([name])
    with storage.open_content(source) as content:
        return content.stream.read()


SKIPPED = b"\x50\x2a\x4d\x18\x02\x00\x00\x00hi"
CODECS = {
    "a.csv.gz": gzip.compress,
    "a.csv.bz2": bz2.compress,
    "a.csv.xz": lzma.compress,
    "a.csv.zst": arrow("zstd"),
    "a.csv.lz4": arrow("lz4"),
    "a.csv.deflate": zlib.compress,
    "hadoop.csv.snappy": hadoop("snappy"),
    "hadoop.csv.lz4": hadoop("lz4_raw"),
}
PACKERS = CODECS | {
    "a.csv.gzip": gzip.compress,
    "twice.csv.gz": lambda data: gzip.compress(gzip.compress(data)),
    "a.csv.lzma": lambda data: lzma.compress(data, lzma.FORMAT_ALONE),
    "long.csv.zst": long_window,
    "skips.csv.zst": lambda data: SKIPPED + arrow("zstd")(data),
    "skips.csv.lz4": lambda data: SKIPPED + arrow("lz4")(data),
    "fast.csv.deflate": lambda data: zlib.compress(data, 3),
    "best.csv.deflate": lambda data: zlib.compress(data, 9),
    "zlib.csv": zlib.compress,
    "lz4.csv": arrow("lz4"),
    "not-packed.csv.snappy": bytes,
    "a.tar": lambda data: tarred(("a.csv", data)),
    "a.tar.gz": lambda data: gzip.compress(
        tarred(("d/", b""), ("d/._a.csv", b"x"), ("d/a.csv", data), ("d/_SUCCESS", b""))
    ),
    "a.tgz": lambda data: gzip.compress(tarred(("a.csv.bz2", bz2.compress(data)))),
    "a.zip": lambda data: zipped("a.csv.gz", gzip.compress(data)),
}


@pytest.mark.parametrize("name", PACKERS)
def test_packed_files_give_the_plain_file(name):
    write(name, PACKERS[name](PLAIN))
    result = job(name, "-k", 999, "--split-size", 1000, "--workers", 1)
    assert result.out == PLAIN
    assert "400 of 400 records" in result.err


@pytest.mark.parametrize("name", CODECS)
def test_parts_joined_end_to_end_and_empty_ones(name):
    write(name, b"".join(map(CODECS[name], [b"", PLAIN[:99], b"", PLAIN[99:]])))
    assert unpacked(name) == PLAIN
    write(name, CODECS[name](b""))
    assert "0 of 0" in job(name, "-k", 1).err


@pytest.mark.parametrize(
    ("name", "module"), [("a.csv.gz", "isal.igzip"), ("a.csv.zst", "backports.zstd")]
)
def test_a_worker_without_the_better_library(monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert unpacked(str(write(name, CODECS[name](PLAIN)))) == PLAIN
    assert "cut off" in refusal(write(name, CODECS[name](PLAIN)[:-9]), "-k", 1)


def test_a_packed_pipe():
    assert shell_job("-", "-k", 999, input=PACKERS["a.tar.gz"](PLAIN)).out == PLAIN


@pytest.mark.parametrize("suffix", [".deflate", ".lz4", ".snappy"])
def test_output_is_packed_as_its_name_says(suffix):
    data = numbered(range(20_000)).encode()
    job(write("a.csv", data), "-k", 10**6, "-o", f"b.csv{suffix}")
    assert unpacked(f"b.csv{suffix}") == data
    assert storage.find([f"b.csv{suffix}"])[0].size < len(data) / 2


def test_a_suffix_or_first_letters_alone_do_not_make_a_file_packed():
    pq.write_table(pa.table({"id": [7]}), "a.parquet.snappy")
    assert job("a.parquet.snappy", "-k", 1).lines[1] == "7"
    assert job(write("a.txt", "x^2\n"), "-k", 1).out == b"x^2\n"


REFUSED = {
    "two.tar.gz": (gzip.compress(tarred(("a.csv", PLAIN), ("b.csv", PLAIN))), "several files"),
    "none.tar": (tarred(("d/", b"")), "tar archive does not begin with a file"),
    "joined.tar": (tarred(("a.csv", PLAIN)) * 2, "tar data is cut off or damaged"),
    "a.csv.br": (arrow("brotli")(PLAIN), "packed with Brotli"),
    "a.csv.Z": (b"\x1f\x9d\x90abc", "packed with Unix compress"),
    "a.csv.snappy": (b"\xff\x06\x00\x00sNaPpY\x01", "not Hadoop's"),
    "a.7z": (b"7z\xbc\xaf\x27\x1cabc", "packed with 7-Zip"),
    "huge.csv.snappy": (b"\0\0\0\x09\x7f\xff\xff\xff", "claims 2,147,483,647 bytes"),
    "deep.gz": (gzip.compress(gzip.compress(PACKERS["twice.csv.gz"](PLAIN))), "4 times over"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_read_is_named(name):
    data, problem = REFUSED[name]
    assert problem in refusal(write(name, data), "-k", 1)


@pytest.mark.parametrize("name", [*CODECS, "a.tar", "a.tar.gz", "a.zip"])
def test_damage_gives_the_data_or_one_line(name):
    """Formats without a checksum cannot see a changed letter, but they do see a changed size."""
    rng, packed = random.Random(name), PACKERS[name](PLAIN)
    checked = not name.endswith((".zst", ".lz4", ".snappy", ".tar"))
    refusals = []
    for trial in range(150):
        at = rng.randrange(265 if name == "a.tar" else 10, len(packed))
        flipped = packed[:at] + bytes([packed[at] ^ 1 << rng.randrange(8)]) + packed[at + 1 :]
        is_cut = trial % 2
        write(name, packed[:at] if is_cut else flipped)
        try:
            data = unpacked(name)
        except InputError as error:
            refusals.append(str(error))
            continue
        if is_cut and name.startswith("hadoop"):  # It has no end mark, so a whole block may end it.
            assert data == PLAIN or (len(data) % 3000 == 0 and PLAIN.startswith(data))
        elif is_cut or checked:
            assert data == PLAIN
        elif name.startswith("hadoop"):
            assert len(data) == len(PLAIN)
    assert len(refusals) > 50
    assert all(line.startswith(name) and "\n" not in line for line in refusals)


@pytest.mark.parametrize("name", CODECS)
def test_a_later_part_that_begins_badly_is_not_taken_for_the_end(name):
    packed = CODECS[name](PLAIN)
    for rest in (b"?" + packed[1:], packed[:1], packed[:9]):
        assert "cut off or damaged" in refusal(write(name, packed + rest), "-k", 1)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.xz"])
def test_parts_with_padding_between_them(name):
    write(name, (CODECS[name](PLAIN) + bytes(70_000)) * 2)
    assert unpacked(name) == PLAIN * 2


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.zst", "a.csv.lz4", "a.csv.deflate"])
def test_memory_stays_flat_and_late_damage_leaves_no_thread(name):
    size, threads = 36 << 20, threading.active_count()
    packed = CODECS[name](b"a\n" * (size // 2))
    [source] = storage.find([str(write(name, packed))])
    tracemalloc.start()
    with storage.open_content(source) as content:
        total = sum(map(len, iter(lambda: content.stream.read(1 << 16), b"")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == size
    assert peak < size / 3
    assert "cut off" in refusal(write(name, packed[:-30]), "-k", 1)
    assert threading.active_count() <= threads
