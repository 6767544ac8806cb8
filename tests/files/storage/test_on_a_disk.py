"""Which local files an input stands for, and where an output goes."""

import dataclasses
import glob
import io
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack

import pytest

from shardsample.files import InputError, storage
from shardsample.files.storage.content import spool
from tests.command import job, refusal, write
from tests.files.storage.test_writing import files_of_at_most

pytestmark = pytest.mark.usefixtures("here")


def partitioned(name="a.csv", data="id\n1\n"):
    for folder in ("year=1/day=1", "year=1/day=2", "year=2/day=1"):
        write(f"t/{folder}/{name}", data)
    return sorted(glob.glob(f"t/*/*/{name}"))


def test_only_the_folders_from_the_input_on_give_columns():
    assert job(*partitioned(), "-k", 9).lines[0] == "id"
    for given in ("t/", "t/*/*/*.csv", "t/year=1"):
        assert job(given, "-k", 9).lines[0] == "id,year,day"


@pytest.mark.parametrize("given", ["in", "in/*.csv"])
def test_a_state_outlives_its_files(given):
    write("in/a.csv", "id\n1\n")
    first = job(given, "-k", 9, "--state", "state").out
    os.remove("in/a.csv")
    assert job(given, "-k", 9, "--state", "state").out == first
    assert "matches no file" in refusal("in/*.tsv", "-k", 9, "--state", "state")


@pytest.mark.parametrize("flag", ["-o", "--summary", "--state"])
def test_a_read_only_file_is_not_replaced(here, flag):
    words = [write("a.csv", "id\n1\n"), "-k", 1, flag, "kept"]
    job(*words)
    before = os.stat("kept").st_ino
    os.chmod("kept", 0o444)
    assert "kept: this file is read-only" in refusal(*words)
    assert os.stat("kept").st_ino == before


@pytest.mark.parametrize("prefix", ["file:", "file://", "FILE://", "file://localhost"])
def test_a_file_url_is_that_absolute_path(here, prefix):
    write("a.csv", "id\n1\n")
    write("job.toml", "k = 1")
    url = f"{prefix}{here}"
    job(f"{url}/a.csv", "--config", f"{url}/job.toml", "-o", f"{url}/b.csv")
    assert sorted(os.listdir()) == ["a.csv", "b.csv", "job.toml"]
    assert "would replace an input" in refusal("a.csv", "-k", 1, "-o", f"{url}/a.csv")


def test_a_url_that_lost_a_slash_is_not_a_local_folder():
    assert "two slashes" in refusal(write("a.csv", "id\n1\n"), "-k", 1, "-o", "s3:/bucket/b.csv")
    assert os.listdir() == ["a.csv"]


def read(source):
    with storage.open_content(source) as content:
        return content.stream.read()


def replace_with_a_lookalike(path, data):
    shutil.copystat(path, write("new", data))
    while os.stat("new").st_ctime_ns == os.stat(path).st_ctime_ns:  # The clock ticks coarsely.
        shutil.copystat(path, "new")
    os.replace("new", path)


def test_a_file_of_the_same_size_and_time_is_not_taken_for_the_listed_one():
    [source] = storage.find([str(write("a.csv", "id\n1\n"))])
    os.chmod("a.csv", 0o600)
    assert read(source) == b"id\n1\n"
    replace_with_a_lookalike("a.csv", "id\n2\n")
    with pytest.raises(InputError, match=r"a\.csv changed or vanished"):
        read(source)
    listed_elsewhere = source.inode._replace(machine="one with a copy of its own")
    assert read(dataclasses.replace(source, inode=listed_elsewhere)) == b"id\n2\n"


def test_a_state_accepts_a_file_that_was_restored_from_a_backup():
    words = [write("a.csv", "id\n1\n"), "-k", 9, "--state", "state"]
    job(*words)
    replace_with_a_lookalike("a.csv", "id\n1\n")
    assert "1 file already counted" in job(*words).err


def test_a_pipe_is_copied_to_a_file_that_goes_away(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"id\n1\n")))
    with ExitStack() as cleanup:
        copy = storage.copied(*storage.find(["-"]), cleanup)
        assert (copy.name, copy.size) == ("standard input", 5)
        assert read(copy) == read(copy) == b"id\n1\n"
    assert not os.path.exists(copy.path)


@pytest.mark.parametrize("size", [200, 200_000])
def test_a_copy_that_does_not_fit_names_the_temporary_folder(here, monkeypatch, size):
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(bytes(size))))
    for copy in (
        lambda cleanup: storage.copied(*storage.find(["-"]), cleanup),
        lambda cleanup: spool(io.BytesIO(bytes(size)), cleanup, "standard input"),
    ):
        problem = f"standard input: cannot keep a copy in {here}: File too large; set TMPDIR"
        with files_of_at_most(100), pytest.raises(InputError, match=problem), ExitStack() as stack:
            copy(stack)
    assert os.listdir() == []
