"""The job against Google Cloud Storage's emulator. Only `make test-gcs` runs this."""

import http.client
import itertools
import json
from contextlib import closing
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from shardsample.files import InputError, storage
from shardsample.files.storage import remote, writing
from tests.files.storage.any_store import AnyStore
from tests.files.storage.isolated import ENDPOINT, PORT, require_isolation

require_isolation("gcs")
pytestmark = pytest.mark.usefixtures("here")
BUCKETS = itertools.count()


@pytest.fixture(scope="module", autouse=True)
def anonymous_and_on_loopback():
    from google.auth.credentials import AnonymousCredentials

    client = remote.store_of("gs://")._gcs
    assert client.credentials.method == "anon"
    assert isinstance(client.credentials.credentials, AnonymousCredentials | None)
    assert client._location == ENDPOINT


def ask(method, path, body=None):
    """Straight to the emulator, so that the tests do not check our client with itself."""
    with closing(http.client.HTTPConnection("127.0.0.1", PORT)) as connection:
        connection.request(method, path, body)
        reply = connection.getresponse()
        assert reply.status < 300
        return reply.read()


@pytest.fixture
def bucket():
    name = f"bucket-{next(BUCKETS)}"
    ask("POST", "/storage/v1/b", json.dumps({"name": name}))
    objects = f"/storage/v1/b/{name}/o"

    def put(key, data, encoding=""):
        query = f"uploadType=media&name={quote(key, '')}&contentEncoding={encoding}"
        stored = json.loads(ask("POST", f"/upload{objects}?{query}", data))
        assert stored.get("contentEncoding", "") == encoding

    return SimpleNamespace(
        url=f"gs://{name}",
        put=put,
        get=lambda key: ask("GET", f"/download{objects}/{quote(key, '')}?alt=media"),
        delete=lambda key: ask("DELETE", f"{objects}/{quote(key, '')}"),
    )


class TestGcs(AnyStore):
    @pytest.fixture(params=["--workers=2", "--engine=beam"])
    def where(self, request):
        return [request.param]


def test_what_is_not_found_is_named(bucket):
    with pytest.raises(InputError, match="cannot read: the object does not exist"):
        storage.read_all(f"{bucket.url}/job.toml")
    with pytest.raises(InputError, match="cannot write: the bucket does not exist"):
        writing.write_over(f"{bucket.url}-missing/state", b"new", None)
