"""The least that fetching k random Parquet rows costs, on two threads, without any start-up."""

import random
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import data
from shardsample.files.formats.parquet import footers


def groups(k):
    """Decode each row group that was hit."""

    def decode(path, metadata, group):
        pq.ParquetFile(path, metadata=metadata).read_row_group(group, use_threads=False)

    return _on_two_threads(decode, [hit[:3] for hit in _hits(k)])


def pages(k):
    """Only decompress each page that was hit, and its dictionary, already in memory."""
    found = []
    for path, metadata, group, rows in _hits(k):
        with open(path, "rb") as file:
            for index in range(metadata.num_columns):
                column = metadata.row_group(group).column(index)
                file.seek(column.dictionary_page_offset or column.data_page_offset)
                found += _pages_hit(file.read(column.total_compressed_size), rows)
    return _on_two_threads(pa.Codec("snappy").decompress, found)


def _hits(k):
    files = [(path, pq.read_metadata(path)) for path in sorted(data.PARQUET.glob("*.parquet"))]
    every = [(path, m, group) for path, m in files for group in range(m.num_row_groups)]
    sizes = [metadata.row_group(group).num_rows for _, metadata, group in every]
    rows = defaultdict(list)
    for hit in random.choices(range(len(every)), sizes, k=k):
        rows[hit].append(random.randrange(sizes[hit]))
    return [(*every[hit], rows[hit]) for hit in rows]


def _pages_hit(chunk, rows):
    at = row = 0
    while row <= max(rows):
        walk, header = footers._walk(chunk, at, 12, ()), {}
        try:
            while True:
                path, start, _ = next(walk)
                header[path] = footers._read_varint(chunk, start)[0] >> 1
        except StopIteration as end:
            at = end.value
        # A page header's fields 2 and 3 are its sizes, and 5.1 the rows of a data page.
        size, packed, count = header[2,], header[3,], header.get((5, 1), 0)
        if not count or any(row <= hit < row + count for hit in rows):
            yield chunk[at : at + packed], size
        at, row = at + packed, row + count


def _on_two_threads(work, tasks):
    def half(start):
        for task in tasks[start::2]:
            work(*task)

    def run():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(half, (0, 1)))
        return 0

    return run
