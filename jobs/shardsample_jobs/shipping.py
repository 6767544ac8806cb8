"""Pack this installation for the machines that do not have it."""

import base64
import hashlib
import io
import zipfile
from collections.abc import Sequence
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path

from shardsample import __version__
from shardsample.files import storage

WHEEL_NAME = f"shardsample-{__version__}-py3-none-any.whl"
_SPARK_SCRIPT = '''\
"""The script for spark-submit: the `shardsample` command with the engine fixed to Spark."""

from shardsample_jobs.command import main

if __name__ == "__main__":
    main(engine="spark")
'''


def export(folder: str) -> list[str]:
    """Write the script to submit, and the archive for `--py-files`."""
    files = {
        f"{folder}/spark_sample.py": _SPARK_SCRIPT.encode(),
        f"{folder}/shardsample.zip": wheel(),
    }
    storage.publish(files)
    return list(files)


def wheel(also_requires: Sequence[str] = ()) -> bytes:
    """Pack the running code as a wheel, which pip can install and Python can import from."""
    files: dict[str, bytes] = {}
    for package in ("shardsample", "shardsample_jobs"):
        _collect(resources.files(package), Path(package), files)
    info = f"shardsample-{__version__}.dist-info"
    installed = metadata.distribution("shardsample")
    head, _, rest = str(installed.read_text("METADATA")).partition("Requires-Dist:")
    more = "".join(f"Requires-Dist: {name}\n" for name in also_requires)
    files[f"{info}/METADATA"] = f"{head}{more}Requires-Dist:{rest}".encode()
    for name in ("WHEEL", "entry_points.txt"):
        files[f"{info}/{name}"] = str(installed.read_text(name)).encode()
    record = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _collect(folder: Traversable, path: Path, files: dict[str, bytes]) -> None:
    """Add a package's source files to `files`, each under its path in the wheel."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            _collect(entry, path / entry.name, files)
        elif entry.name.endswith((".py", "py.typed")):
            files[(path / entry.name).as_posix()] = entry.read_bytes()


def _digest(data: bytes) -> str:
    """Hash a file as a wheel's RECORD spells it."""
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
