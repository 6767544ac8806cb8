"""The benchmark's data: TPC-H `lineitem` from tpchgen-cli, made once and kept in .bench/."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent / ".bench"
BIN = Path(sys.executable).parent

CSV = ROOT / "csv" / "lineitem"  # scale 1: 731 MiB in 4 files, each with a header
CSV_ROWS = 6_001_215
PARQUET = ROOT / "parquet" / "lineitem"  # scale 5, in 8 files
PARQUET_ROWS = 29_999_795
LINES = ROOT / "lines.txt"  # the CSV files end to end
TENTH = ROOT / "tenth" / "lineitem"  # CSV at scale 0.1, in 4 files
SMALL_FILES = ROOT / "small" / "lineitem"  # the same rows in 10,000 files


def make() -> None:
    _generate("csv", CSV, scale=1, parts=4)
    _generate("parquet", PARQUET, scale=5, parts=8)
    _generate("csv", TENTH, scale=0.1, parts=4)
    _generate("csv", SMALL_FILES, scale=0.1, parts=10_000)
    parts = sorted(CSV.glob("*.csv"))
    if not LINES.exists() or LINES.stat().st_size != sum(part.stat().st_size for part in parts):
        with LINES.open("wb") as lines:
            subprocess.run(["cat", *parts], stdout=lines, check=True)


def read_through() -> None:
    """Fill the page cache, so that the first entry to read a file does not pay for the rest."""
    for path in ROOT.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                while file.read(2**20):
                    pass


def _generate(kind: str, folder: Path, scale: float, parts: int) -> None:
    if len(list(folder.glob(f"*.{kind}"))) != parts:
        flags = [f"--scale-factor={scale}", f"--parts={parts}", f"--output-dir={folder.parent}"]
        subprocess.run([BIN / "tpchgen-cli", kind, "--tables=lineitem", *flags], check=True)
