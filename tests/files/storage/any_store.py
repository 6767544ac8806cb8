"""What must hold on every object store. A subclass gives the fixtures `bucket` and `where`."""

import gzip
import random
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import InputError, run_locally, storage
from shardsample.files.storage import reading, writing
from shardsample.files.storage.content import PART
from shardsample_jobs import arguments
from shardsample_jobs.job import Job
from tests.command import ids_in, job, numbered, refusal, shell_job, write
from tests.files.run.test_state import race

LARGE = numbered(range(80_000)).encode()  # Too large to be fetched whole.


def parquet(ids, **options):
    pq.write_table(pa.table({"id": ids}), sink := pa.BufferOutputStream(), **options)
    return sink.getvalue().to_pybytes()


def ids_of(url, *flags):
    return ids_in(job(url, "-k", 99, "--workers", 1, *flags).out)


class AnyStore:
    BUCKET = "bucket"

    def test_input_output_and_state_give_what_local_files_do(self, bucket, where):
        files = {
            "in/day=1/a [1].csv": numbered(range(2000)).encode(),
            "in/day=2/b+%20#?é.csv.gz": gzip.compress(numbered(range(2000, 2500)).encode()),
            "in/_SUCCESS": b"junk",
        }
        for key, data in files.items():
            write(key, data)
            bucket.put(key, data)
        bucket.put("in/day=1/", b"")
        bucket.put("input-of-another-job.csv", b"junk")
        flags = ["-k", 9, "--seed", 1, "--by", "day", "--split-size", 20_000]
        stored = ["-o", f"{bucket.url}/sample.csv", "--state", f"{bucket.url}/state"]
        first = shell_job(f"{bucket.url}/in", *flags, *stored, *where)
        assert "18 of 2,500 records" in first.err
        assert bucket.get("sample.csv") == job("in", *flags).out
        assert "2 files already counted" in job(f"{bucket.url}/in/*/*.csv*", *flags, *stored).err
        bucket.put("in/day=1/a [1].csv", b"")
        assert "has changed" in refusal(f"{bucket.url}/in/", *flags, *stored)

    def test_rows_of_many_files_are_those_of_local_files(self, bucket):
        for part in range(20):
            data = parquet(range(part * 1000, part * 1000 + (150_000 if part == 19 else 1000)))
            bucket.put(str(write(f"in/{part:02}.parquet", data)), data)
        flags = ["-k", 900, "--seed", 1, "--workers", 1]
        assert job(f"{bucket.url}/in", *flags).out == job("in", *flags).out

    def test_patterns_match_what_they_do_on_a_disk(self, bucket):
        keys = ["top1.csv", "top2/a.csv", "d/x=1/a.csv", "d/x=1/b.csv", "d/x=2/a.csv"]
        keys += ["d/x=2/_tmp/a.csv", "d/x=2/deep/a.csv", "e/a[1].csv", "e/a1.csv", "e/.a.csv"]
        for number, key in enumerate(keys):
            bucket.put(str(write(key, f"id\n{number}\n")), f"id\n{number}\n".encode())
        patterns = ["top*.csv", "top*", "d/*/a.csv", "d/**/a.csv", "d/x=?", "d/*/*/*", "*/a*.csv"]
        for pattern in [*patterns, "e/a[1].csv", "e/a[12].csv", "e/.*", "d/x=2/", "d/*/_tmp"]:
            assert ids_of(f"{bucket.url}/{pattern}") == ids_of(pattern), pattern

    def test_a_listing_longer_than_one_page(self, bucket):
        def put(i):
            bucket.put(f"in/{i:04}.{'csv' if i % 40 == 0 else 'skip'}", f"id\n{i}\n".encode())

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(put, range(1050)))
        assert ids_of(f"{bucket.url}/in/*.csv") == list(range(0, 1050, 40))

    @pytest.mark.parametrize("marker", ["in", "in/", "in_$folder$"])
    def test_a_marker_does_not_hide_its_folder(self, bucket, marker):
        bucket.put(marker, b"")
        bucket.put("in/a.csv", b"id\n1\n")
        for given in ("/in", "/in/", "/i*", ""):
            assert ids_of(bucket.url + given) == [1]

    def test_an_object_and_a_folder_of_one_name(self, bucket):
        bucket.put("in.csv", b"id\n1\n")
        bucket.put("in.csv/a.csv", b"id\n2\n")
        bucket.put("empty.csv", b"")
        assert ids_of(f"{bucket.url}/in.csv") == [1]
        assert ids_of(f"{bucket.url}/in.csv/") == [2]
        assert ids_of(f"{bucket.url}/empty.csv") == []

    def test_keys_with_two_slashes(self, bucket):
        bucket.put("d/a.csv", b"id\n1\n")
        bucket.put("d//b.csv", b"id\n2\n")
        for given in ("d", "d/*.csv", "d/**/*.csv", "*/*.csv"):
            assert ids_of(f"{bucket.url}/{given}") == [2, 1]

    @pytest.mark.parametrize("size", [100, 1_200_000])
    def test_an_object_with_content_encoding_gzip(self, bucket, size):
        data = b"id,text\n1," + random.Random(1).randbytes(size).hex().encode() + b"\n"
        data = data.replace(b"00", b"\n1,")
        bucket.put("a.csv", gzip.compress(data, 1), "gzip")
        flags = ["-k", 10**6, "--split-size", 500_000, "--workers", 1]
        assert job(f"{bucket.url}/a.csv", *flags).out == data

    def test_any_ranges_and_reads_give_the_bytes_of_the_object(self, bucket):
        rng = random.Random(2)
        bucket.put("a", data := b"a" + rng.randbytes(2_500_000))
        sizes = [0, 1, 9, 3000, 70_000]
        with storage.open_content(*storage.find([f"{bucket.url}/a"])) as content:
            starts = [rng.randrange(len(data)) for _ in range(25)]
            ranges = [(start, start + rng.choice(sizes)) for start in starts]
            for some in (ranges, [(9, 2_400_000), (5, 20), (len(data) - 1, 10**9)], [(7, 7)], []):
                assert content.read_ranges(some) == [data[start:stop] for start, stop in some]
            for start in [*starts[:5], len(data) - 9]:
                content.stream.seek(start)
                asked = rng.choices(sizes, k=5)
                assert b"".join(map(content.stream.read, asked)) == data[start:][: sum(asked)]

    @pytest.mark.parametrize("old", [b"id\n1\n", LARGE], ids=["small", "large"])
    @pytest.mark.parametrize("change", ["same size", "shorter", "deleted"])
    def test_an_object_that_changes_after_the_listing(self, bucket, old, change):
        bucket.put("a.csv", old)
        planned = Job(arguments.parse([f"{bucket.url}/a.csv", "-k", "1"]))
        if change == "deleted":
            bucket.delete("a.csv")
        else:
            bucket.put("a.csv", old.replace(b"1", b"2") if change == "same size" else b"i")
        with pytest.raises(InputError, match=r"a\.csv changed or vanished while it was read"):
            run_locally(planned.plan, 1)

    def test_mistakes_are_refused_before_any_data_is_read(self, bucket):
        bucket.put("in/a.csv", b"\x1f\x8b and then nothing that can be read")
        url, missing = bucket.url, f"{bucket.url}-missing"
        for words, problem in {
            f"{url}/other": "other: no such file",
            f"{url}/in/*.tsv": "matches no file",
            f"{missing}/x": f"{self.BUCKET} does not exist",
            f"{url}*/x": "a bucket's name cannot be a pattern",
            f"{url}/in -o {url}/in/b.csv": "would become part",
            f"{url}/in --summary {url}/dir/": "this is a folder",
            f"{url}/in --summary {url}": "this is a folder",
            f"{url}/in -o {missing}/b.csv": f"{self.BUCKET} does not exist",
            f"{url}/in --state {missing}/state": f"{self.BUCKET} does not exist",
        }.items():
            assert problem in refusal(*words.split(), "-k", 1), words

    @pytest.mark.parametrize("given", ["in", "in/*.csv"])
    def test_a_state_outlives_its_files(self, bucket, given):
        bucket.put("in/a.csv", b"id\n1\n")
        flags = ["--state", f"{bucket.url}/state"]
        assert ids_of(f"{bucket.url}/{given}", *flags) == [1]
        bucket.delete("in/a.csv")
        assert ids_of(f"{bucket.url}/{given}", *flags) == [1]
        assert "no such file" in refusal(f"{bucket.url}/mistyped", "-k", 99, *flags)

    def test_a_run_that_loses_a_race_writes_nothing(self, bucket):
        race(f"{bucket.url}/state")

    @pytest.mark.parametrize("existed", [False, True])
    def test_the_store_refuses_a_write_that_comes_second(self, bucket, monkeypatch, existed):
        url = f"{bucket.url}/state"
        if existed:
            bucket.put("state", b"old")
        version, ask = reading.current_version(url), reading.current_version
        bucket.put("state", b"first")
        stale = [version]  # As if the other write came just after our own check.
        monkeypatch.setattr(reading, "current_version", lambda p: stale.pop() if stale else ask(p))
        with pytest.raises(InputError, match="another run updated it"):
            writing.write_over(url, b"second", version)
        assert bucket.get("state") == b"first"
        writing.write_over(url, b"third", ask(url))
        assert bucket.get("state") == b"third"

    def test_a_state_that_is_deleted_during_the_run(self, bucket):
        bucket.put("state", b"old")
        version = reading.current_version(f"{bucket.url}/state")
        bucket.delete("state")
        with pytest.raises(InputError, match="it was deleted meanwhile"):
            writing.write_over(f"{bucket.url}/state", b"new", version)

    @pytest.mark.parametrize("size", [0, 9, PART, 2 * PART + 9])
    def test_a_stream_appears_only_when_it_is_committed(self, bucket, size):
        url, data = f"{bucket.url}/out/a b+é", random.Random(3).randbytes(size)
        bucket.put("out/a b+é", b"old")
        for commits in (False, True):
            with storage.Staged(url) as file:
                for start in range(0, size, 3_000_000):
                    file.write(data[start : start + 3_000_000])
                file.finish()
                assert bucket.get("out/a b+é") == b"old"
                if commits:
                    file.commit()
        assert bucket.get("out/a b+é") == data
        assert storage.files_below(bucket.url) == ["out/a b+é"]
        storage.Staged(url, data[::-1]).commit()
        assert bucket.get("out/a b+é") == data[::-1]

    def test_files_are_listed_and_removed(self, bucket):
        for key in ("out/a", "out/.b", "out/_c/d/e", "out/marker/", "outside"):
            bucket.put(key, b"")
        out = f"{bucket.url}/out"
        assert storage.files_below(out) == [".b", "_c/d/e", "a"]
        storage.remove(f"{out}/{name}" for name in [*storage.files_below(out), "missing"])
        assert storage.files_below(bucket.url) == ["outside"]
        assert storage.names_in(f"{bucket.url}-missing/a", strict=True) == []

    def test_a_split_to_folders_is_the_one_on_a_disk(self, bucket, here):
        bucket.put(str(write("a.csv", data := numbered(range(3000)).encode())), data)
        flags = ["--split", "test=10%", "--rest", "train", "--seed", 1, "--workers", 1]
        job("a.csv", *flags, "-o", "out/{part}/")
        job(f"{bucket.url}/a.csv", *flags, "-o", f"{bucket.url}/out/{{part}}/")
        local = [(here / "out" / name).read_bytes() for name in storage.files_below("out")]
        names = storage.files_below(f"{bucket.url}/out")  # Each run gives names of its own.
        assert [bucket.get(f"out/{name}") for name in names] == local
        assert {"test/_SUCCESS", "train/_SUCCESS"} < set(names)
