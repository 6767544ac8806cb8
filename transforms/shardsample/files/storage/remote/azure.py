"""Azure Blob Storage and Data Lake Storage, by Microsoft's client, which retries requests."""

import atexit
import errno
import logging
import os
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import aiohttp  # noqa: F401  # Microsoft's client would miss it only at the first request.
from azure.core import MatchConditions
from azure.core.credentials_async import AsyncTokenCredential
from azure.core.exceptions import AzureError
from azure.storage.blob import BlobProperties
from azure.storage.blob.aio import BlobClient, BlobServiceClient, ContainerClient, ExponentialRetry

from shardsample.files.storage.azure_accounts import account_at, parts_of
from shardsample.files.storage.remote.store import Entry, Reply, Span, Store, Upload, wait

_SCOPE = "https://storage.azure.com/.default"


class Azure(Store):
    """This is the client of every Azure account that a run names."""

    def __init__(self) -> None:
        super().__init__()
        # A failed sign-in is logged at length, which would be printed beside our one line.
        logging.getLogger("azure").addHandler(logging.NullHandler())
        self._services: dict[str, BlobServiceClient] = {}
        self._identity: AsyncTokenCredential | None = None
        atexit.register(lambda: wait("", "close", self._close()))

    async def stat(self, url: str) -> Entry | None:
        with suppress(FileNotFoundError), _translated():
            blob = await self._blob(url).get_blob_properties()
            return None if _is_folder(blob) else Entry(url, blob.size, _tag(blob))
        return None

    async def get(self, url: str, span: Span | None) -> Reply:
        part = (span[0], span[1] - span[0]) if span else ()
        with _translated():
            reply = await self._blob(url).download_blob(*part, decompress=False)
            data = await reply.readall()
        return Reply(data, reply.properties.content_range if span else None, _tag(reply.properties))

    async def pages(self, prefix: str, deep: bool, size: int = 1000) -> AsyncIterator[list[Entry]]:
        key, container = parts_of(prefix)[2], self._container(prefix)
        root = prefix.removesuffix(key)
        listing = container.list_blobs if deep else container.walk_blobs
        with _translated():
            async for page in listing(key, ["metadata"], results_per_page=size).by_page():
                yield [_entry(root, blob) async for blob in page]

    async def put(self, url: str, data: bytes, over: str | None = None) -> None:
        options: dict[str, Any] = {"overwrite": over != ""}
        if over:
            options |= {"etag": f'"{over}"', "match_condition": MatchConditions.IfNotModified}
        with _translated():
            await self._blob(url).upload_blob(data, **options)

    async def upload(self, url: str) -> Upload:
        return _BlockList(self._blob(url))

    async def delete(self, url: str) -> None:
        with suppress(FileNotFoundError), _translated():
            await self._blob(url).delete_blob()

    async def options(self, url: str) -> dict[str, str]:
        """Give the same account and credentials, in the words of Rust's `object_store`."""
        account = account_at(parts_of(url)[1])
        options = {"account_name": account.name, "endpoint": account.endpoint}
        if account.endpoint.startswith("http://"):
            options["allow_http"] = "true"
        if account.key:
            return options | {"account_key": account.key}
        if account.sas_token:
            return options | {"sas_token": account.sas_token}
        if account.is_anonymous:
            return options | {"skip_signature": "true"}
        with _translated():
            return options | {"bearer_token": (await self._signed_in().get_token(_SCOPE)).token}

    def _blob(self, url: str) -> BlobClient:
        return self._container(url).get_blob_client(parts_of(url)[2])

    def _container(self, url: str) -> ContainerClient:
        container, host, _ = parts_of(url)
        if host not in self._services:
            account = account_at(host)
            key = account.key and {"account_name": account.name, "account_key": account.key}
            credential: Any = key or account.sas_token
            self._services[host] = BlobServiceClient(
                account.endpoint,
                credential or (None if account.is_anonymous else self._signed_in()),
                # By default it waits 15 s before even the first retry.
                retry_policy=ExponentialRetry(0, increment_base=2, random_jitter_range=1),
            )
        return self._services[host].get_container_client(container)

    def _signed_in(self) -> AsyncTokenCredential:
        """Use a service principal, a managed identity or `az login`, whichever is found first."""
        from azure.identity.aio import DefaultAzureCredential

        self._identity = self._identity or DefaultAzureCredential()
        return self._identity

    async def _close(self) -> None:
        for client in [*self._services.values(), self._identity]:
            if client:
                await client.close()


class _BlockList:
    """This is an `Upload` to Azure, in blocks that a last request lists."""

    def __init__(self, blob: BlobClient) -> None:
        # Blocks belong to the blob's name, so another writer's must not be taken for ours.
        self._blob, self._mark = blob, os.urandom(12).hex()
        self._blocks: list[str] = []

    async def add(self, part: bytes, is_last: bool) -> None:
        self._blocks.append(f"{self._mark}{len(self._blocks):08}")
        with _translated():
            await self._blob.stage_block(self._blocks[-1], part)

    async def complete(self) -> None:
        with _translated():
            await self._blob.commit_block_list(self._blocks)  # type: ignore[arg-type]

    async def abort(self) -> None:
        """Do nothing. Azure shows no loose block, and drops them after a week."""


def _entry(root: str, blob: Any) -> Entry:
    """Describe one item of a listing."""
    if not hasattr(blob, "etag"):  # It stands for all the names that begin so.
        return Entry(root + blob.name)
    if _is_folder(blob):
        return Entry(f"{root}{blob.name}/")
    return Entry(root + blob.name, blob.size, _tag(blob))


def _is_folder(blob: BlobProperties) -> bool:
    """Tell a Data Lake account's folder, which is an empty blob with no slash at its end."""
    notes = {name.lower(): value for name, value in (blob.metadata or {}).items()}
    return bool(notes.get("hdi_isfolder") == "true")


def _tag(blob: BlobProperties) -> str:
    """Return a blob's ETag in one spelling."""
    return str(blob.etag).strip('"')  # A listing leaves out the quotes.


@contextmanager
def _translated() -> Iterator[None]:
    """Reword Azure's errors. Lines after the first hold request ids, and maybe a signature."""
    try:
        yield
    except AzureError as error:
        status, said = getattr(error, "status_code", None), str(error.message).partition("\n")[0]
        if status == 404:
            what = (
                "container" if getattr(error, "error_code", "") == "ContainerNotFound" else "blob"
            )
            raise FileNotFoundError(errno.ENOENT, f"the {what} does not exist") from None
        if said.startswith("DefaultAzureCredential"):
            raise OSError(
                "no credentials for Azure work; run `az login`, or set "
                "AZURE_STORAGE_ACCOUNT_KEY, AZURE_STORAGE_SAS_TOKEN or AZURE_STORAGE_ANON=true"
            ) from error
        raise (PermissionError if status == 403 else OSError)(said) from error


STORE = Azure
