"""Which account an Azure URL means, and what the user's settings give to sign in to it."""

import os
import re
from typing import NamedTuple

from shardsample.files.errors import InputError

# A table's log can name any host, and a token must not be sent to just any.
_HOST = re.compile(
    r"([a-z0-9-]+)(?:\.(?:dfs|blob)\."
    r"(core\.windows\.net|core\.chinacloudapi\.cn|core\.usgovcloudapi\.net|fabric\.microsoft\.com))?"
)
_SETTINGS = ("connection_string", "account_name", "account_key", "sas_token", "endpoint", "anon")
_IN_A_CONNECTION_STRING = {
    "accountname": "account_name",
    "accountkey": "account_key",
    "sharedaccesssignature": "sas_token",
    "blobendpoint": "endpoint",
    "endpointsuffix": "suffix",
}


class Account(NamedTuple):
    """This says where a storage account is, and how to sign in to it."""

    name: str
    endpoint: str
    key: str | None
    sas_token: str | None
    is_anonymous: bool


def parts_of(url: str) -> tuple[str, str, str]:
    """Return a URL's container, the account's host if the URL has one, and the key."""
    place, _, key = url.partition("://")[2].partition("/")
    container, _, host = place.partition("@")
    return container, host.lower(), key


def one_spelling(url: str) -> str:
    """Return the same text for each of the ways to write an object's URL."""
    container, host, key = parts_of(url)
    account = host.partition(".")[0] or _settings().get("account_name", "")
    return f"az://{container}@{account}/{key}"


def account_at(host: str) -> Account:
    """Find a host's account. Settings that name another account than the URL does are not used."""
    settings = _settings()
    name, suffix = settings.get("account_name"), settings.get("suffix")
    if host:
        if not (match := _HOST.fullmatch(host)):
            raise InputError(
                f"{host} is not a host of Azure Storage; "
                "write az://CONTAINER/PATH, and set AZURE_STORAGE_ENDPOINT"
            )
        settings = settings if name in (None, match[1]) else {}
        name, suffix = match[1], match[2] or settings.get("suffix")
    if not name:
        raise InputError(
            "this Azure URL names no account; set AZURE_STORAGE_ACCOUNT_NAME, "
            "or write abfss://CONTAINER@ACCOUNT.dfs.core.windows.net/PATH"
        )
    endpoint = settings.get("endpoint") or f"https://{name}.blob.{suffix or 'core.windows.net'}"
    is_anonymous = settings.get("anon", "").lower() in ("1", "true")
    key, sas_token = settings.get("account_key"), settings.get("sas_token")
    return Account(name, endpoint.rstrip("/"), key, sas_token, is_anonymous)


def _settings() -> dict[str, str]:
    """Read the settings as adlfs does: a connection string, or else fsspec's, or variables."""
    from fsspec.config import conf

    configured = {**conf.get("az", {}), **conf.get("abfss", {}), **conf.get("abfs", {})}
    given = {n: configured.get(n, os.environ.get(f"AZURE_STORAGE_{n.upper()}")) for n in _SETTINGS}
    settings = {name: str(value) for name, value in given.items() if value}
    pairs = (pair.partition("=") for pair in settings.get("connection_string", "").split(";"))
    stated = {_IN_A_CONNECTION_STRING.get(name.strip().lower()): value for name, _, value in pairs}
    found = {name: value for name, value in stated.items() if name}
    if "account_name" not in found and "endpoint" in found:  # As the portal writes one with a SAS.
        named = _HOST.fullmatch(found["endpoint"].partition("://")[2].rstrip("/"))
        found["account_name"] = named[1] if named else settings.get("account_name", "")
    return found or settings
