"""The job against a real S3-compatible server on loopback, and the requests that it sends."""

import dataclasses
import threading

import fsspec
import pytest

from shardsample.files import InputError, first_step, storage
from shardsample.files.splits import FileSplit
from shardsample.files.storage import remote, writing
from shardsample.files.storage.content import PART
from shardsample_jobs import arguments
from shardsample_jobs.job import Job
from tests.command import ids_in, job, numbered, refusal
from tests.files.storage.any_store import LARGE, AnyStore, ids_of, parquet
from tests.files.storage.s3_server import s3, server  # noqa: F401

pytestmark = [pytest.mark.deployment, pytest.mark.usefixtures("here")]


@pytest.fixture
def bucket(s3):  # noqa: F811
    return s3


@pytest.fixture
def watch(server):  # noqa: F811
    return server


class TestS3(AnyStore):
    @pytest.fixture(params=["--workers=2", "--engine=beam", "--engine=spark"])
    def where(self, request):
        return [request.param]


def reads(watch):
    return [r for r in watch.requests if r.method == "GET" and not r.query]


def error(status, code):
    return status, [], f"<Error><Code>{code}</Code><Message>{code}!</Message></Error>".encode()


def test_reads_are_ranged(bucket, watch):
    text = numbered(range(200_000)).encode()
    bucket.put("a.csv", text)
    flags = ["-k", 1, "--split-size", "1MB", "--workers", 1]
    assert "of 200,000" in job(f"{bucket.url}/a.csv", *flags).err
    assert max(len(r.body) for r in reads(watch)) < 1.1e6
    assert sum(len(r.body) for r in reads(watch)) < 1.5 * len(text)
    bucket.put("a.parquet", data := parquet(range(10**6), row_group_size=20_000))
    watch.requests.clear()
    assert len(ids_in(job(f"{bucket.url}/a.parquet", "-k", 2).out)) == 2
    assert sum(len(r.body) for r in reads(watch)) < len(data) / 10


def test_near_ranges_are_one_request_and_nothing_is_read_ahead(bucket, watch):
    bucket.put("a.csv", LARGE)
    with storage.open_content(*storage.find([f"{bucket.url}/a.csv"])) as content:
        watch.requests.clear()
        content.read_ranges([(900_000, 900_010), (2000, 2100), (1000, 1100)])
    assert sorted(len(r.body) for r in watch.requests) == [10, 1100]


@pytest.mark.parametrize(("suffix", "times"), [("csv", 1), ("parquet", 2)])
def test_small_objects_cost_one_request_each_and_wait_together(bucket, watch, suffix, times):
    """Parquet is read a second time, for its rows. The first few files are also guessed from."""
    for i in range(32):
        bucket.put(f"in/{i:02}.{suffix}", f"id\n{i}\n" if suffix == "csv" else parquet([i]))
    last = {f"{i}.{suffix}" for i in range(24, 32)}
    together = threading.Barrier(len(last), timeout=60)

    def held(request, answer):
        if request["PATH_INFO"].rpartition("/")[2] in last:
            together.wait()
        return answer()

    watch.requests.clear()
    watch.between = held
    assert ids_of(f"{bucket.url}/in/") == list(range(32))
    assert not together.broken
    assert sum(r.path.rpartition("/")[2] in last for r in watch.requests) == len(last) * times


def test_large_objects_share_a_task_if_only_their_counts_are_read(bucket):
    bucket.put("a.parquet", parquet([1]))
    for flags, sizes in (([], [storage.AT_ONCE] * 2), (["--by", "id"], [1] * 2 * storage.AT_ONCE)):
        plan = Job(arguments.parse([f"{bucket.url}/a.parquet", "-k", "1", *flags])).plan
        large = dataclasses.replace(plan.splits[0].source, size=100 << 20)
        plan.splits = [FileSplit(large, file) for file in range(2 * storage.AT_ONCE)]
        assert list(map(len, first_step(plan).tasks(1))) == sizes


def test_a_pattern_lists_only_its_prefix_and_depth(bucket, watch):
    for key in ("top1.csv", "top/deep/unseen.csv", "unseen.csv", "d/x/a.csv", "d/x/y/unseen.csv"):
        bucket.put(key, "id\n1\n")
    watch.requests.clear()
    assert ids_of(f"{bucket.url}/top*.csv") == ids_of(f"{bucket.url}/d/*/a.csv") == [1]
    assert any(b"top1.csv" in r.body for r in watch.requests)
    assert not any(b"unseen" in r.body for r in watch.requests)


def test_a_pattern_that_passes_through_a_table(bucket):
    for key in ("d/t/_delta_log/0.json", "i/t/metadata/v1.metadata.json"):
        bucket.put(key, "{}")
        bucket.put(f"{key[0]}/t/data/a.parquet", parquet([1]))
        assert "only a log says" in refusal(f"{bucket.url}/{key[0]}/*/data/*.parquet", "-k", 1)


def test_one_who_may_not_list_can_read_and_write_named_objects(bucket, watch):
    bucket.put("a.csv", "id\n1\n")
    denied = error("403 Forbidden", "AccessDenied")
    watch.between = lambda r, answer: denied if "list-type" in r["QUERY_STRING"] else answer()
    job(f"{bucket.url}/a.csv", "-k", 1, "-o", f"{bucket.url}/b.csv")
    assert bucket.get("b.csv") == b"id\n1\n"
    assert "cannot list: AccessDenied!" in refusal(f"{bucket.url}/in", "-k", 1)
    assert storage.names_in(f"{bucket.url}/in") == []
    with pytest.raises(InputError, match="in: cannot list: AccessDenied!"):
        storage.names_in(f"{bucket.url}/in", strict=True)


def test_a_stream_is_sent_as_it_is_written_and_a_discarded_one_is_aborted(bucket, watch):
    with storage.Staged(f"{bucket.url}/a") as file:
        file.write(bytes(PART + 1))
        assert [r.method for r in watch.requests] == ["POST", "PUT"]
    assert (watch.requests[-1].method, watch.requests[-1].query[:8]) == ("DELETE", "uploadId")


def test_a_read_that_fails_midway(bucket, watch):
    bucket.put("a.csv", LARGE)
    flags = [f"{bucket.url}/a.csv", "-k", 9, "--seed", 1, "--split-size", 900_000, "--workers", 1]
    whole, failures = job(*flags), [True]

    def cut(request, answer):
        status, headers, body = answer()
        if len(body) > 200_000 and failures and failures.pop():
            request["werkzeug.socket"].shutdown(1)
            return status, headers, body[:1000]
        return status, headers, body

    watch.between = cut
    assert job(*flags) == whole
    assert not failures
    bucket.put("sample.csv", "old")
    failures += [True] * 99
    assert "a.csv: cannot read from byte" in refusal(*flags, "-o", f"{bucket.url}/sample.csv")
    assert bucket.get("sample.csv") == b"old"


def test_a_state_write_that_fails_gives_the_true_reason(bucket, watch):
    def commit(name, put, afterwards=lambda answer: answer()):
        def between(request, answer):
            if request["REQUEST_METHOD"] != "PUT":
                return answer()
            watch.between = lambda _, answer: afterwards(answer)
            return put(answer)

        watch.between = between
        writing.write_over(f"{bucket.url}/{name}", b"ours", None)

    def lost_and_sent_again(answer):
        answer()
        return error("412 Precondition Failed", "PreconditionFailed")

    commit("lost", lost_and_sent_again)
    assert bucket.get("lost") == b"ours"
    with pytest.raises(InputError, match="another run is writing it just now"):
        commit("busy", lambda _: error("409 Conflict", "ConditionalRequestConflict"))
    with pytest.raises(InputError, match=r"cannot write: AccessDenied!$"):
        commit("denied", lambda _: error("403 Forbidden", "AccessDenied"))
    with pytest.raises(InputError, match="it may have been written all the same"):
        commit("unknown", lost_and_sent_again, lambda _: error("403 Forbidden", "AccessDenied"))


@pytest.fixture
def configured(monkeypatch):
    def configure(**settings):
        monkeypatch.setitem(fsspec.config.conf, "s3", settings)
        remote.connect.cache_clear()

    yield configure
    remote.connect.cache_clear()


@pytest.mark.parametrize("anonymous", [False, True])
def test_later_reads_keep_the_settings_of_the_first(bucket, watch, configured, anonymous):
    for number in range(3):
        bucket.put(f"{number}.csv", f"id\n{number}\n")
    keys = {} if anonymous else {"key": "configured", "secret": "dummy", "token": "session"}
    configured(anon=anonymous, requester_pays=True, **keys)
    sent, failures = [], [None, error("503 Slow Down", "SlowDown"), None, None]

    def between(request, answer):
        if "HTTP_RANGE" not in request:
            return answer()
        signer = request.get("HTTP_AUTHORIZATION", "").partition("/")[0]
        payer, token = (request.get(f"HTTP_X_AMZ_{n}") for n in ("REQUEST_PAYER", "SECURITY_TOKEN"))
        sent.append(("HTTP_AMZ_SDK_INVOCATION_ID" in request, signer, payer, token))
        request["HTTP_AUTHORIZATION"] = "AWS dummy:dummy"  # Or moto refuses anonymous reads.
        return failures.pop() or answer()

    watch.between = between
    for number in range(3):
        url = f"{bucket.url}/{number}.csv"
        with storage.open_content(storage.Source(url, url, 5)) as content:
            assert content.stream.read() == b"id\n%d\n" % number
    signer = "" if anonymous else "AWS4-HMAC-SHA256 Credential=configured"
    by_the_client = [True, False, False, True]  # The last is the one that failed, sent again.
    assert sent == [(by, signer, "requester", keys.get("token")) for by in by_the_client]
