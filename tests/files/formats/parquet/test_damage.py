"""A damaged file gives the right rows or one line."""

import os
import random
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files.formats.parquet import footer, thrift
from shardsample.files.formats.parquet.footer import File, Group
from tests.command import ROOT, job, process, refusal, write
from tests.files.formats.parquet.files import SMALL_PAGES, as_bytes, edited, random_table

pytestmark = pytest.mark.usefixtures("here")
TABLE = pa.table({"id": range(10), "name": [{"inner": "x"}] * 10})


def test_damaged_footers_and_indexes_never_end_in_a_signal_or_a_wrong_row():
    paths = os.pathsep.join([str(ROOT), *sys.path])
    script = "tests.files.formats.parquet.damage"
    result = process(sys.executable, "-m", script, 300, env=os.environ | {"PYTHONPATH": paths})
    assert result.code == 0, (result.lines[-1:], result.err[-3000:])


@pytest.mark.parametrize("seed", range(5))
def test_thrift_is_written_as_it_was_read_and_bad_bytes_raise(seed):
    file = as_bytes(random_table(seed, 20), **SMALL_PAGES)
    data, tree = footer.take_apart(file)
    assert footer.put_together(tree, data) == file
    r, good = random.Random(seed), thrift.write(tree)
    for bad in (b"\x1c" * 9999, b"\x19\xf9" + b"\xff" * 9, b"\x18\xff\xff\x7f", b"\x1b"):
        with pytest.raises(thrift.ERRORS):
            thrift.read(bad)
    for _ in range(20):
        with pytest.raises(thrift.ERRORS):
            thrift.read(good[: r.randrange(len(good))])


@pytest.mark.parametrize("count", [-1, 0, 9, 11, 2**62])
def test_a_row_group_with_a_wrong_count(count):
    with edited(write("a.parquet", as_bytes(TABLE))) as tree:
        tree[File.GROUPS][0][Group.ROWS] = count
    assert "a.parquet: cannot read its footer" in refusal("a.parquet", "-k", 1)


@pytest.mark.parametrize("name", [b"name", b"inner"])
def test_a_column_name_that_is_not_utf8(name):
    bad = name[:-1] + b"\xe9"
    write("a.parquet", as_bytes(TABLE, store_schema=False).replace(name, bad))
    assert f"a name in it is not UTF-8: {bad!r}" in refusal("a.parquet", "-k", 1)


def test_a_file_name_that_is_not_utf8():
    write(os.fsdecode(b"in/caf\xe9.parquet"), as_bytes(TABLE))
    job("in", "-k", 10, "--by", "id", "-o", "out.parquet", "--state", "state")
    assert pq.read_table("out.parquet").equals(TABLE)


def test_an_encrypted_file_is_called_so():
    write("a.parquet", b"PARE" + bytes(50) + b"PARE")
    assert "it is encrypted" in refusal("a.parquet", "-k", 1)
