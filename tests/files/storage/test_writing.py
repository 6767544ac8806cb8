"""Streams that appear whole or not at all, on a disk. `any_store.py` has the same for stores."""

import bz2
import gzip
import io
import lzma
import os
import random
import resource
import zipfile
import zlib
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import InputError, storage
from shardsample.files.storage import codecs
from tests.command import numbered, write
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")
TEXT = numbered(range(3000)).encode()


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_library_that_closes_the_stream_does_not_commit_it():
    table = pa.table({"id": range(99)})
    with storage.Staged("out/a.parquet") as file:
        with pa.PythonFile(file, mode="w") as sink:
            pq.write_table(table, sink)
        file.finish()
        assert not os.path.exists("out/a.parquet")
        file.commit()
    assert pq.read_table("out/a.parquet") == table
    assert (os.listdir("out"), file.tell()) == (["a.parquet"], os.path.getsize("out/a.parquet"))


def test_what_is_not_committed_leaves_the_old_file(here):
    write("a", "old")
    with storage.Staged("a") as file:
        file.write(b"new")
    with pytest.raises(ValueError, match="was discarded"):
        file.commit()
    assert (os.listdir(), (here / "a").read_text()) == (["a"], "old")


@pytest.mark.parametrize("size", [200, 200_000], ids=["when finished", "when written"])
def test_a_file_that_did_not_fit_cannot_be_committed(size):
    file = storage.Staged("a")
    with files_of_at_most(100), pytest.raises(InputError, match="a: cannot write: File too large"):
        (file.write(bytes(size)), file.finish())
    with pytest.raises(ValueError, match="was discarded"):
        file.commit()
    assert os.listdir() == []


def test_a_pipe_gets_nothing_before_the_commit():
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    with open(reader, "rb", 0) as out, open(writer, "wb"):
        file = storage.Staged(f"/dev/fd/{writer}")
        file.write(b"rows")
        file.finish()
        assert out.read(9) is None
        file.commit()
        assert out.read(9) == b"rows"


@pytest.mark.parametrize("data", [TEXT, b""], ids=["text", "empty"])
@pytest.mark.parametrize("suffix", codecs.WRITTEN)
def test_packed_bytes_do_not_depend_on_the_writes(monkeypatch, suffix, data):
    shrink(monkeypatch, packed_at_once=5000)
    name, rng, rest = f"a.csv{suffix}", random.Random(1), io.BytesIO(data)
    with storage.compressing(packed := io.BytesIO(), name) as stream:
        while piece := rest.read(rng.choice([1, 70, 5000, 12_000])):
            stream.write(piece)
    assert packed.getvalue() == storage.compress(data, name)
    with storage.open_content(*storage.find([str(write(name, packed.getvalue()))])) as content:
        assert content.stream.read() == data


def test_small_files_are_packed_as_each_library_does_at_once():
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a"), TEXT, zipfile.ZIP_DEFLATED)
    for name, packed in {
        "a.gz": zlib.compress(TEXT, 6, wbits=31),
        "a.bz2": bz2.compress(TEXT),
        "a.xz": lzma.compress(TEXT),
        "a.zst": pa.compress(TEXT, "zstd", asbytes=True),
        "a.lz4": pa.compress(TEXT, "lz4", asbytes=True),
        "a.zip": zipped.getvalue(),
    }.items():
        assert storage.compress(TEXT, name) == packed, name
    assert gzip.decompress(storage.compress(TEXT, "a.gz")) == TEXT


def test_files_are_listed_and_removed_without_following_links():
    for name in ("out/a", "out/.b", "out/_c/d/e", "other/f"):
        write(name, "")
    os.symlink("../other", "out/link")
    assert storage.files_below("out/") == [".b", "_c/d/e", "a", "link"]
    storage.remove(f"out/{name}" for name in [*storage.files_below("out"), "missing"])
    assert storage.files_below("out") == storage.files_below("missing") == []
    assert storage.files_below("other") == ["f"]


def test_a_folder_that_cannot_be_listed_is_not_an_empty_one():
    os.symlink("loop", "loop")
    assert storage.names_in("loop") == storage.names_in("missing", strict=True) == []
    for listing in (storage.files_below, lambda folder: storage.names_in(folder, strict=True)):
        with pytest.raises(InputError, match="loop: cannot list"):
            listing("loop")
