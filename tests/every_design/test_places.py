"""For every format and table: the rows drawn, their chances by place, and their independence.

Half of the rows are drawn each time, so a few runs give every part of a file thousands of trials.
"""

import dataclasses
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from shardsample import Percent, sample_files, split_files
from shardsample.core.priorities import id_draw
from tests.every_design import places
from tests.every_design.places import MILLION, places_in, side
from tests.uniformity import assert_no_echo, assert_rates, rejected

SPLIT_SIZES = [None, 300_000]
COUNTED_RUNS = 4


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return cache(lambda kind: places.build(kind, tmp_path_factory.mktemp(kind)))


@pytest.fixture(params=places.KINDS)
def source(request, built):
    return built(request.param)


@pytest.fixture(params=places.KINDS[1:])
def with_columns(request, built):
    return built(request.param)


def drawn(source, k, seed, **options):
    """Whether each live row is in the sample."""
    options = {"split_size": SPLIT_SIZES[seed % 2], "workers": 1} | options
    result = sample_files(source.path, k, seed=seed, format=source.format, **options)
    assert result.seen == len(source.places)
    if source.kind != "lines":
        return marks(source, result.to_arrow())
    result.write(out := source.path.parent / "lines.txt")
    return marks(source, source.read(out))


def marks(source, table):
    found = places_in(table)
    assert (np.diff(found) > 0).all(), "the rows are in input order, each once"
    marked = np.isin(source.places, found)
    assert marked.sum() == len(found), "every row is a live one"
    return marked


def assert_fair(everyone, runs, chance=0.5):
    """By file, by fiftieth of each file, and by fiftieth of all the files together."""
    files = everyone // MILLION
    counts = np.bincount(files)
    within = np.arange(len(files)) - (np.cumsum(counts) - counts)[files]
    fiftieth, hits = 50 * within // counts[files], np.sum(runs, axis=0)
    classes = np.concatenate([fiftieth, 50 + files, 100 + 50 * files + fiftieth])
    found = np.bincount(classes, np.tile(hits, 3)).astype(int)
    assert_rates(found, np.bincount(classes) * len(runs), chance)


def assert_fair_halves(everyone, runs):
    assert_fair(everyone, runs)
    for run in runs:
        assert_no_echo(run)


@cache
def id_draws(seed):
    """Of every place, worked out one at a time."""
    draws = np.zeros(len(places.CHUNKS) * MILLION, np.int64)
    for file, chunks in enumerate(places.CHUNKS):
        first, count = file * MILLION, sum(chunks)
        draws[first : first + count] = [id_draw(seed, first + row) for row in range(count)]
    return draws


def test_rows_that_are_only_counted(source):
    half = len(source.places) // 2
    runs = [drawn(source, half, seed) for seed in range(COUNTED_RUNS)]
    assert [run.sum() for run in runs] == [half] * COUNTED_RUNS
    assert_fair_halves(source.places, runs)


def test_rows_whose_columns_are_read(with_columns):
    sides = side(with_columns.places)
    sizes = {0: int((sides == 0).sum()) // 2}
    sizes[1] = len(sides) // 2 - sizes[0]
    runs = [drawn(with_columns, sizes, seed, by="side") for seed in range(2)]
    assert [np.bincount(sides[run]).tolist() for run in runs] == [[*sizes.values()]] * 2
    assert_fair_halves(with_columns.places, runs)


def test_row_ids_give_the_smallest_hashes(with_columns):
    draws = id_draws(1)[with_columns.places]
    expected = draws <= np.sort(draws)[len(draws) // 4 - 1]
    assert np.array_equal(drawn(with_columns, Percent(25), 1, row_id="place"), expected)


def test_a_split_to_folders(source, tmp_path):
    out = f"{tmp_path}/{{part}}/"
    options = {"seed": 1, "split_size": SPLIT_SIZES[1], "workers": 1, "format": source.format}
    counts = split_files(source.path, {"half": Percent(50)}, out, **options)
    half, rest = (marks(source, source.read(tmp_path / name)) for name in ("half", "rest"))
    assert (half != rest).all(), "every row is in exactly one part"
    assert counts.rows == {"half": half.sum(), "rest": rest.sum()}
    assert_fair_halves(source.places, [half])


def test_rows_that_match_a_condition(with_columns):
    everyone = with_columns.places
    # The first file's first chunk can be skipped, and the last file matches whole.
    where = f"place >= 1500 and (side = 1 or place >= {3 * MILLION})"
    matching = everyone[(everyone >= 1500) & ((side(everyone) == 1) | (everyone >= 3 * MILLION))]
    source = dataclasses.replace(with_columns, places=matching)
    assert_fair_halves(matching, [drawn(source, len(matching) // 2, 1, where=where)])


@pytest.mark.parametrize(
    "options", [{}, {"by": "side"}, {"where": "side = 1"}], ids=["counted", "by", "where"]
)
def test_the_source_of_a_row_is_the_place_that_it_holds(with_columns, options):
    add, split_size = ["source_file", "source_row"], SPLIT_SIZES[1]
    result = sample_files(
        with_columns.path, 400, seed=1, add=add, split_size=split_size, workers=1, **options
    ).to_arrow()
    files = np.array([int(Path(name).name[0]) for name in result["source_file"].to_pylist()])
    assert np.array_equal(files * MILLION + result["source_row"].to_numpy(), places_in(result))


def test_a_few_rows_by_pages_are_those_by_row_groups(built, monkeypatch):
    from shardsample.files.formats.parquet import pages

    taken, take = [], pages.take
    monkeypatch.setattr(pages, "take", lambda *given: taken.append(take(*given)) or taken[-1])
    runs = [drawn(built("pages"), 800, seed) for seed in range(8)]
    assert sum(map(len, taken)) > 4 * 800, "the large files are read by pages"
    assert np.array_equal(runs, [drawn(built("parquet"), 800, seed) for seed in range(8)])
    assert_fair(built("pages").places, runs, 800 / len(runs[0]))


def halves(everyone, change):
    """Runs of a sampler whose uniform keys are changed in place."""
    keys = np.random.default_rng(0).random((COUNTED_RUNS, len(everyone)))
    change(keys.T)
    return keys.argsort().argsort() < len(everyone) // 2


def test_wrong_samplers_are_rejected(built):
    everyone = built("parquet").places
    file, row = np.divmod(everyone, MILLION)

    def slighted_ends(keys):
        keys[row >= 0.98 * np.bincount(file)[file]] /= 0.92

    def twin_files(keys):
        keys[file == 2] = keys[file == 0]

    def twin_chunks(keys):
        keys[-8000:] = keys[-16000:-8000]

    def repeated_batch(keys):
        for first in np.flatnonzero(row == 1000)[:2]:
            keys[first + 62_000 : first + 68_000] = keys[first : first + 6_000]

    assert_fair_halves(everyone, halves(everyone, lambda keys: None))
    for change in (slighted_ends, twin_files, twin_chunks, repeated_batch):
        with rejected():
            assert_fair_halves(everyone, halves(everyone, change))
