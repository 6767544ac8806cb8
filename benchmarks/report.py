"""The results as text, and as the tables of docs/performance.md."""

import datetime
import json
import os
import platform
import re
import subprocess
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from benchmarks import charts, data, estimate

DOCS = data.PROJECT / "docs"
PACKAGES = [
    *("numpy", "pyarrow", "isal", "apache-beam", "pyspark"),
    *("chdb", "duckdb", "deltalake", "pyiceberg", "more-itertools", "pandas", "polars"),
    "scikit-learn",
]
# Each table of contests in the page, and the modules whose rows it has.
SECTIONS = {
    "command": ("command", "tables", "stores"),
    "itself": ("release", "costs"),
    "splits": ("splits",),
    "beam": ("beam", "beam_files"),
    "spark": ("spark",),
    "python": ("core", "frames"),
}
_BYTES = ["Rows", "Table", "Read", "Share", "Requests"]
_MEMORY = ["Work", "600,000 CSV rows", "6M CSV rows", "Times the memory"]


def ratio(result: dict) -> float:
    return result["peers"][0]["seconds"] / result["ours"]["seconds"]


def first_ratio(result: dict) -> float:
    """Of the first runs alone, in which a JVM is still compiling."""
    return min(peer["times"][0] for peer in result["peers"]) / result["ours"]["times"][0]


def describe(result: dict) -> str:
    entries = [result["ours"], *result["peers"], *result["floors"]]
    verdict = f": {ratio(result):.2f}" if result["peers"] else ""
    lines = [
        f"    {entry['name']}: {_cost(entry)} ({' '.join(f'{t:.2f}' for t in entry['times'])})"
        for entry in entries
    ]
    return "\n".join([result["name"] + verdict, *lines])


def publish(run: dict) -> None:
    """Every block is rewritten, so that no figure of an earlier run stands in for a failed one."""

    def of(*modules: str) -> list[dict]:
        return [result for result in run["contests"] if result["module"] in modules]

    names = {result["name"] for result in run["contests"]}
    has_costs = run.get("costs") and names >= estimate.CONTESTS_USED
    sections = {
        "machine": _about(run),
        **{name: _contests(of(*modules), name == "spark") for name, modules in SECTIONS.items()},
        "bytes": _table(_BYTES, map(_bytes, run.get("bytes") or ())),
        "growth": _table(
            ["Work", "shardsample"], ([r["name"], _cost(r["ours"])] for r in of("growth"))
        ),
        "memory": _table(_MEMORY, map(_memory, of("memory"))),
        "scans": _table(estimate.HEADINGS, estimate.of_scans(run) if has_costs else ()),
    }
    page = (DOCS / "performance.md").read_text()
    for name, text in sections.items():
        before, start, rest = page.partition(f"<!-- {name} -->\n")
        page = f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}"
    (DOCS / "performance.md").write_text(page)
    charts.growth(run, DOCS / "performance.png")


def _about(run: dict) -> str:
    lines = [run["machine"], f"The run took {run['minutes']:.0f} minutes."]
    if "costs" not in run:
        lines.append("**It was stopped before its end.**")
    if run["failed"]:
        lines.append(f"**These failed, and have no figures:** {'; '.join(run['failed'])}.")
    return "\n".join(lines)


def _contests(results: list[dict], with_first_run: bool) -> str:
    columns = {
        "Work": lambda result: result["name"],
        "shardsample": lambda result: _cost(result["ours"]),
        "Peers": lambda result: "<br>".join(f"`{p['name']}`: {_cost(p)}" for p in result["peers"]),
        "Times as fast": lambda result: result["peers"] and f"**{ratio(result):.2f}**",
        "First run": lambda result: result["peers"] and f"{first_ratio(result):.2f}",
        "Floor": lambda result: "<br>".join(f"{f['name']}: {_cost(f)}" for f in result["floors"]),
        "Turns": lambda result: str(
            min(len(e["times"]) for e in [result["ours"], *result["peers"]])
        ),
    }
    if not with_first_run:
        del columns["First run"]
    if not any(result["floors"] for result in results):
        del columns["Floor"]
    return _table(list(columns), ([cell(r) or "" for cell in columns.values()] for r in results))


def _memory(result: dict) -> list[str]:
    small, large = result["peers"][0], result["ours"]
    growth = large["megabytes"] / small["megabytes"]
    return [result["name"], _cost(small), _cost(large), f"**{growth:.2f}**"]


def _bytes(read: dict) -> list[str]:
    sizes = [f"{read[name] / 1e6:,.0f} MB" for name in ("table", "sent")]
    share = f"{read['sent'] / read['table']:.1%}"
    return [f"{read['rows'] / 1e6:.0f}M", *sizes, share, f"{read['requests']:,}"]


def _cost(entry: dict) -> str:
    digits = 1 if entry["seconds"] >= 10 else 2 if entry["seconds"] >= 0.1 else 3
    return f"{entry['seconds']:.{digits}f} s, {entry['megabytes']:,.0f} MB"


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", "\\|") for c in line) + " |" for line in lines
    )


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    java = Path(os.environ["JAVA_HOME"], "bin/java") if "JAVA_HOME" in os.environ else "java"
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=True).stderr
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    return (
        f"Measured on {datetime.date.today()} with {os.cpu_count()} cores "
        f"({processor[1] if processor else platform.machine()}) and {memory:.0f} GiB of memory.\n"
        f"Python {platform.python_version()}, Java {banner.split(chr(34))[1]}, {versions}."
    )


if __name__ == "__main__":  # Write the page again from the last run, as far as it got.
    publish(json.loads(data.RESULTS.read_text()))
