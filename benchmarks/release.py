"""The command against its own last release, which is taken from the repository's history."""

import io
import subprocess
import sys
import tarfile
from dataclasses import replace
from pathlib import Path

from benchmarks import data
from benchmarks.command import BY_GROUP, PLAIN, ours
from benchmarks.contest import Contest, Entry

VERSION, COMMIT = "1.2.0", "6887c43"
FOLDER = data.ROOT / f"release-{VERSION}"
# What pip writes as the `shardsample` script, with that release's source in front.
_SCRIPT = (
    "import sys; sys.path[:0] = sys.argv.pop(1), sys.argv.pop(1);"
    "from shardsample_jobs.command import main; sys.exit(main())"
)


def make() -> None:
    def check_out(folder: Path) -> None:
        words = ["git", "-C", data.PROJECT, "archive", COMMIT, "transforms", "jobs"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(words))) as archive:
            archive.extractall(folder, filter="data")

    data.once(FOLDER, check_out)


def _contest(name: str, entry: Entry) -> Contest:
    """Both are started in the same way, since at `--help` the start is all that there is."""

    def of(root: Path, title: str) -> Entry:
        start = [sys.executable, "-c", _SCRIPT, str(root / "transforms"), str(root / "jobs")]
        return replace(entry, name=title, command=[*start, *entry.command[1:]])

    return Contest(name, of(data.PROJECT, entry.name), [of(FOLDER, f"shardsample {VERSION}")])


CONTESTS = [
    _contest("--help", replace(ours(1, "--help"), count=lambda text, _: text.count(b"usage: "))),
    _contest(f"731 MB of CSV, against {VERSION}", PLAIN),
    _contest(f"The same, by 7 groups, against {VERSION}", BY_GROUP),
]
