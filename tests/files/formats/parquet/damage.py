"""Run as a script, so that a signal or a want of memory ends only this process.

It damages a file's footer or page index many times over, and samples it each time.
"""

import faulthandler
import random
import resource
import sys
from collections import Counter

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.formats.parquet import footer, reader
from shardsample.files.formats.parquet.footer import Chunk, File, Group
from tests.command import attempt, job, one_line, write
from tests.files.formats.parquet.files import SMALL_PAGES, as_bytes

ROWS = 120
TABLE = pa.table(
    {
        "id": range(ROWS),
        "text": [None if i % 9 == 0 else f"row {i}" for i in range(ROWS)],
        "list": [[{"x": i}] * (i % 3) for i in range(ROWS)],
        "at": pa.array(range(ROWS), pa.timestamp("us")),
    }
)
ODD_NUMBERS = (0, 1, -1, 2, 3, 7, 59, 61, 2**31 - 1, 2**40, 2**63 - 1, -(2**63))


def with_bad_bytes(r, file, start, stop):
    data, at = bytearray(file), r.randrange(start, stop)
    size = min(r.choice([1, 1, 1, 2, 8]), stop - at)
    flipped = bytes([data[at] ^ 1 << r.randrange(8)]) * size
    data[at : at + size] = r.choice(
        [flipped, flipped, r.randbytes(size), b"\xff" * size, bytes(size)]
    )
    return bytes(data)


def with_a_bad_field(r, file):
    """The footer is still good Thrift, so the damage gets past the first parser."""
    data, tree = footer.take_apart(file)
    places, nodes = [], [tree]
    for node in nodes:
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            places.append((node, key))
            if isinstance(value, dict | list):
                nodes.append(value)
    node, key = r.choice(places)
    if type(node[key]) is int:
        node[key] = r.choice(ODD_NUMBERS)
    elif isinstance(node[key], bytes) and r.random() < 0.7:
        node[key] = r.choice([b"", b"\xff", b"id"])
    else:
        del node[key]
    return footer.put_together(tree, data)


def main(trials):
    faulthandler.enable()
    reader._SPARSE_BYTES = reader._SPARSE_ROWS = 0
    options = SMALL_PAGES | {"row_group_size": 60, "use_dictionary": ["text"]}
    files = [
        as_bytes(TABLE, **options, write_statistics=["id"]),
        as_bytes(TABLE, **options, store_schema=False, use_deprecated_int96_timestamps=True),
    ]
    flags = ["a.parquet", "-k", 9, "--seed", 1, "--workers", 1]
    right = [job(write("a.parquet", file), *flags[1:]).out for file in files]
    job(*flags, "--by", "text")
    cap = psutil.Process().memory_info().vms + (3 << 30)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    outcomes = Counter()
    for seed in range(trials):
        print("seed", seed, flush=True)
        faulthandler.dump_traceback_later(30, exit=True)
        r = random.Random(seed)
        file, expected = r.choice(list(zip(files, right, strict=True)))
        data, tree = footer.take_apart(file)
        if seed % 3 == 0:
            start = tree[File.GROUPS][0][Group.CHUNKS][0][Chunk.INDEX_START]
            write("a.parquet", with_bad_bytes(r, file, start, 4 + len(data)))
            assert job(*flags).out == expected
            continue
        bad = with_bad_bytes(r, file, 4 + len(data), len(file))
        write("a.parquet", bad if seed % 3 == 1 else with_a_bad_field(r, file))
        extra = r.choice([[], [], ["--by", "text"], ["-o", "out.parquet"]])
        result = attempt(*flags, *extra)
        if result.code:
            assert "a.parquet" in one_line(result), result.err
        else:
            assert f" of {ROWS} records" in result.err, result.err
            # No reader can tell that a schema has changed. Otherwise the rows must be the same.
            if not extra and pq.ParquetFile("a.parquet").schema.equals(footer.opened(file).schema):
                assert _ids(result.out) == _ids(expected), result.out
        outcomes[result.code] += 1
    assert min(outcomes[0], outcomes[1]) > trials / 10, outcomes


def _ids(text):
    return [line.split(b",")[0] for line in text.splitlines()]


if __name__ == "__main__":
    main(int(sys.argv[1]))
