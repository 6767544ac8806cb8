"""Object stores and web servers. Only a run that names a URL imports this."""

import importlib
import os
import threading
from functools import cache

from shardsample.files.errors import InputError
from shardsample.files.storage.paths import EXTRAS, scheme
from shardsample.files.storage.remote.store import Store, wait

__all__ = ["connect", "store_of", "wait"]

_LOCK = threading.Lock()


def store_of(url: str) -> Store:
    """One client for all the threads of a process."""
    extra = EXTRAS[str(scheme(url))]
    try:
        with _LOCK:
            return connect(extra, os.getpid())
    except ImportError:
        problem = f"needs the extra shardsample[{extra}], which is not installed"
        raise InputError(f"{scheme(url)}:// {problem}") from None


@cache
def connect(extra: str, process: int) -> Store:
    store: Store = importlib.import_module(f"{__name__}.{extra}").STORE()
    return store
