"""The job against a real S3-compatible server on loopback."""

import gzip
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files.errors import InputError
from shardsample.files.storage import stores
from shardsample.files.storage.writing import Staged
from tests.command import ids_in, job, numbered, refusal, shell_job, write
from tests.files.test_state import race

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("here")]
BUCKETS = itertools.count()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """moto, behind a layer that logs requests and can cut a response short."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)
    watch = SimpleNamespace(ranges=[], cut=lambda start: False)

    def application(request, respond):
        body = b"".join(moto(request, respond))
        if "HTTP_RANGE" in request:
            watch.ranges.append(len(body))
            if watch.cut(int(request["HTTP_RANGE"][6:].partition("-")[0])):
                request["werkzeug.socket"].shutdown(1)
                return [body[: len(body) // 2]]
        return [body]

    http = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    nothing = str(tmp_path_factory.mktemp("aws") / "none")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{http.server_port}",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": nothing,
            "AWS_SHARED_CREDENTIALS_FILE": nothing,
            "AWS_MAX_ATTEMPTS": "1",
        }.items():
            patch.setenv(name, value)
        yield watch
    http.shutdown()


@pytest.fixture
def s3(server):
    import boto3

    client, name = boto3.client("s3"), f"bucket-{next(BUCKETS)}"
    client.create_bucket(Bucket=name)
    server.ranges.clear()
    server.cut = lambda start: False
    return SimpleNamespace(
        url=f"s3://{name}",
        put=lambda key, data: client.put_object(Bucket=name, Key=key, Body=data),
        get=lambda key: client.get_object(Bucket=name, Key=key)["Body"].read(),
    )


@pytest.mark.parametrize(
    "where", [["--workers", 2], ["--engine", "beam"], ["--engine", "spark"]], ids=str
)
def test_input_output_and_state_give_what_local_files_do(s3, where):
    files = {
        "in/day=1/a [1].csv": numbered(range(2000)).encode(),
        "in/day=2/b.csv.gz": gzip.compress(numbered(range(2000, 2500)).encode()),
        "in/_SUCCESS": b"junk",
    }
    for key, data in files.items():
        write(key, data)
        s3.put(key, data)
    s3.put("in/day=1/", b"")
    s3.put("input-of-another-job.csv", b"junk")
    flags = ["-k", 9, "--seed", 1, "--by", "day", "--split-size", 20_000]
    stored = ["-o", f"{s3.url}/sample.csv", "--state", f"{s3.url}/state"]
    first = shell_job(f"{s3.url}/in", *flags, *stored, *where)
    assert "18 of 2,500 records" in first.err
    assert s3.get("sample.csv") == job("in", *flags).out
    assert "2 files already counted" in job(f"{s3.url}/in/*/*.csv*", *flags, *stored).err
    s3.put("in/day=2/b.csv.gz", b"")
    assert "has changed" in refusal(f"{s3.url}/in/", *flags, *stored)


def test_a_listing_longer_than_one_page(s3):
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                lambda i: s3.put(f"in/{i:04}.{'csv' if i % 40 == 0 else 'skip'}", f"id\n{i}\n"),
                range(1050),
            )
        )
    assert ids_in(job(f"{s3.url}/in/*.csv", "-k", 99).out) == list(range(0, 1050, 40))


def test_reads_are_ranged(s3, server):
    text = numbered(range(200_000)).encode()
    s3.put("a.csv", text)
    assert (
        "of 200,000" in job(f"{s3.url}/a.csv", "-k", 1, "--split-size", "1MB", "--workers", 1).err
    )
    assert max(server.ranges) < 1.1e6
    assert sum(server.ranges) < 1.5 * len(text)
    pq.write_table(
        pa.table({"id": range(10**6)}), sink := pa.BufferOutputStream(), row_group_size=20_000
    )
    s3.put("a.parquet", sink.getvalue().to_pybytes())
    server.ranges.clear()
    assert len(ids_in(job(f"{s3.url}/a.parquet", "-k", 2).out)) == 2
    assert sum(server.ranges) < sink.getvalue().size / 4


def test_a_read_that_fails_midway(s3, server):
    s3.put("a.csv", numbered(range(30_000)))
    flags = [f"{s3.url}/a.csv", "-k", 9, "--seed", 1, "--split-size", 300_000, "--workers", 1]
    whole = job(*flags)
    failures = iter([True])
    server.cut = lambda start: start > 200_000 and next(failures, False)
    assert job(*flags) == whole
    assert next(failures, None) is None
    s3.put("sample.csv", "old")
    server.cut = lambda start: start > 200_000
    assert "a.csv: cannot read from byte" in refusal(*flags, "-o", f"{s3.url}/sample.csv")
    assert s3.get("sample.csv") == b"old"


def test_mistakes(s3):
    s3.put("in/a.csv", numbered(range(5)))
    assert "no such file" in refusal(f"{s3.url}/other", "-k", 1)
    assert "s3://no-such-bucket/x" in refusal("s3://no-such-bucket/x", "-k", 1)
    assert "would become part" in refusal(f"{s3.url}/in", "-k", 1, "-o", f"{s3.url}/in/b.csv")
    assert "cannot write" in refusal(f"{s3.url}/in", "-k", 1, "-o", "s3://no-such-bucket/b.csv")


def test_a_run_that_loses_a_race_writes_nothing(s3):
    race(f"{s3.url}/state")


@pytest.mark.parametrize("existed", [False, True])
def test_the_store_itself_refuses_a_write_that_comes_second(s3, monkeypatch, existed):
    url = f"{s3.url}/state"
    if existed:
        s3.put("state", "old")
    version = stores.current_version(url)
    s3.put("state", "first")
    monkeypatch.setattr(stores, "current_version", lambda _: version)  # As if checked a moment ago.
    with pytest.raises(InputError, match="another run updated it"):
        Staged(url, b"second").commit_over(version)
    assert s3.get("state") == b"first"
