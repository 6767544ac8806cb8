"""Drawing from a log's counts: each row has one place, and only what was hit is read."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from deltalake import DeltaTable

from shardsample.design.design import Design
from shardsample.files import Plan, Reading, Request, run_locally, storage, tables
from shardsample.files.errors import InputError
from shardsample.files.formats.query import Query
from shardsample.files.run import plan
from shardsample.files.splits import FileSplit
from shardsample.files.tables import log, pool
from shardsample.files.tables.reader import TableReader
from shardsample.files.where import parse
from tests.command import ids_in
from tests.files.tables.building import (
    KINDS,
    LIVE,
    IcebergDeletes,
    data_files,
    in_four_commits,
    local,
    read_avro,
    with_deletes,
    write_avro,
)
from tests.uniformity import assert_rates, assert_uniform, rejected

pytestmark = pytest.mark.usefixtures("here")


def find(table, places=None, where=None, **reading):
    """The files, if the rows at these places of the pool win. A draw is ten times its place."""

    def choose(_, count):
        won = np.array(range(count) if places is None else places, np.int64)[::-1]
        return won, 10 * won

    where = where and parse(where)
    return tables.find([str(table)], Reading(**reading), False, (), where, choose).sources


def winners(files):
    """The id of the row that has each draw."""
    found = {}
    for file in files:
        if file.hits:
            rows, draws = zip(*file.hits, strict=True)
            with ExitStack() as cleanup:
                taken = TableReader(file, FileSplit(file, 0), Query(), cleanup).take(np.array(rows))
            found |= zip(draws, taken["id"].to_pylist(), strict=True)
    return found


@pytest.fixture
def manifests_read(monkeypatch):
    paths, read_all = [], storage.read_all

    def counted(path):
        paths.extend([path] * path.endswith("-m0.avro"))
        return read_all(path)

    monkeypatch.setattr(storage, "read_all", counted)
    return paths


@pytest.mark.parametrize("kind", KINDS)
def test_every_live_row_has_one_place_whatever_else_wins(kind, here):
    (here / "made").mkdir()
    table = with_deletes(kind, here / "made")
    every = winners(find(table))
    uncounted = [3] * (kind == "delta")
    assert sorted([*every.values(), *uncounted]) == LIVE
    for places in ([], [0], [1, 3], [0, 2, 3]):
        files = find(table, places)
        assert winners(files) == {10 * place: every[10 * place] for place in places}
        assert sum(f.rows - f.deleted for f in files if f.hits is not None) == len(every)
        assert [file.is_stand_in for file in files if file.hits == ()] == [True]
        assert sum(file.rows is None and file.hits is None for file in files) == len(uncounted)


@pytest.mark.parametrize("kind", KINDS)
def test_places_outlast_later_commits_and_checkpoints(kind, here):
    root, table = in_four_commits(kind, here)
    before = winners(files := find(root))
    assert sorted(before.values()) == list(range(40))
    assert [winners(find(root, [place])) for place in range(0, 40, 3)] == [
        {10 * place: before[10 * place]} for place in range(0, 40, 3)
    ]
    assert winners(find(root, [0, 5, 9])) == {draw: before[draw] for draw in (0, 50, 90)}
    if kind == "delta":
        DeltaTable(root).create_checkpoint()
    (table or DeltaTable(root)).delete("id < 15")
    assert winners(find(root, snapshot=files[0].snapshot.number)) == before
    assert sorted(winners(find(root)).values()) == list(range(15, 40))


@pytest.mark.parametrize("kind", KINDS)
def test_only_files_that_match_whole_are_pooled(kind, here):
    root, _ = in_four_commits(kind, here)
    files = find(root, where="month = 1 or id >= 26")
    assert sorted(winners(files).values()) == [*range(10, 20), *range(30, 40)]
    [partly] = [file for file in files if file.hits is None]
    assert (partly.rows, partly.matches) == (6, False)


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_files_that_were_hit_become_objects(kind, here, monkeypatch):
    root, _ = in_four_commits(kind, here)
    made, init = set(), log.DataFile.__init__

    def counted(self, *arguments, **keywords):
        init(self, *arguments, **keywords)
        made.add(self.path)

    monkeypatch.setattr(log.DataFile, "__init__", counted)
    assert {file.path for file in find(root, [17])} == made
    assert len(made) == 2


@pytest.mark.iceberg
def test_only_the_manifests_that_were_hit_or_have_deletes_are_read(here, manifests_read):
    root, table = in_four_commits("iceberg", here)
    find(root, [11, 18])
    assert len(manifests_read) == 1
    manifests_read.clear()
    assert sorted(winners(find(root, where="month = 2 and shop = 'b'")).values()) == [21, 22, 23]
    assert len(manifests_read) == 1
    IcebergDeletes(table).positions({data_files(table)[4]: [1]}, sequence=1)
    manifests_read.clear()
    assert [file.rows for file in find(root, [])] == [39]
    assert len(manifests_read) == 2
    assert sorted(winners(find(root)).values()) == [id for id in range(40) if id != 5]


@pytest.mark.iceberg
def test_counts_that_the_snapshots_total_does_not_bear_out_are_not_used(here):
    root, table = in_four_commits("iceberg", here)
    listing = local(table.current_snapshot().manifest_list)
    schema, manifests = read_avro(listing)
    manifests[0]["added_rows_count"] -= 3
    write_avro(listing, schema, manifests)
    assert sorted(winners(find(root)).values()) == list(range(40))
    manifests[1]["added_rows_count"] += 3
    write_avro(listing, schema, manifests)
    with pytest.raises(InputError, match="its files do not have 7 rows"):
        find(root)


@pytest.mark.iceberg
@pytest.mark.parametrize("codec", ["null", "deflate", "zstandard", "bzip2"])
def test_manifests_with_many_entries_in_a_block(here, codec):
    """As Java writes them. The bounds that must be skipped are short and long."""
    root, table = in_four_commits("iceberg", here)
    expected = winners(find(root))
    for manifest in table.current_snapshot().manifests(table.io):
        schema, entries = read_avro(path := Path(local(manifest.manifest_path)))
        entries[0]["data_file"]["upper_bounds"].append({"key": 300, "value": b"\n\xff" * 40})
        write_avro(path, schema, [entries[1] | {"status": 2}, *entries], codec=codec)
    assert winners(find(root)) == expected
    assert sorted(winners(find(root, where="id between 11 and 19")).values()) == [*range(11, 20)]


def trials(table, count):
    """The ids that a plain sample of two draws, by the route that the command takes."""
    for seed in range(count):
        yield ids_in(run_locally(Plan([table], Request(Design.of(2, seed))), 1).write(None))


@pytest.mark.deployment
@pytest.mark.parametrize("kind", KINDS)
def test_subsets_are_uniform_over_pooled_files_and_others(kind, here, monkeypatch):
    (here / "made").mkdir()
    table = str(with_deletes(kind, here / "made"))
    assert_uniform(trials(table, 300), LIVE, 2)
    hit = pool.hit  # The wrong sampler gives the first row's wins to the second.
    monkeypatch.setattr(pool, "hit", lambda parts, at, draws: hit(parts, at.clip(1), draws))
    with rejected():
        assert_uniform((ids for ids in trials(table, 400) if len({*ids}) == 2), LIVE, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_every_row_has_the_same_chance(kind, here):
    """Which row has a place is found once, and the plan's own choice of places is tallied."""
    root, _ = in_four_commits(kind, here)
    ids, runs = winners(find(root)), 2000
    assert sorted(ids.values()) == list(range(40))

    def check(choose):
        designs = (Design.of(3, seed) for seed in range(runs))
        drawn = [ids[10 * place] for design in designs for place in choose(design, 3, 0, 40)[0]]
        assert_rates(np.bincount(drawn, minlength=40), runs, 3 / 40)

    check(plan._choose)
    with rejected():
        check(lambda design, k, table, count: plan._choose(design, k, table, count - 1))
