"""The results as text, and as the tables and the chart of docs/performance.md."""

import datetime
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

from benchmarks import data, estimate

DOCS = data.ROOT.parent / "docs"
HEADINGS = ["Work", "shardsample", "Peer", "Times as fast", "First run", "Floor"]
PACKAGES = ["numpy", "pyarrow", "apache-beam", "pyspark", "duckdb", "more-itertools"]


def ratio(result: dict) -> float:
    return result["peers"][0]["seconds"] / result["ours"]["seconds"]


def first_ratio(result: dict) -> float:
    """Of the first runs alone, in which a JVM is still compiling."""
    return min(peer["times"][0] for peer in result["peers"]) / result["ours"]["times"][0]


def describe(result: dict) -> str:
    entries = filter(None, [result["ours"], *result["peers"], result["floor"]])
    verdict = f": {_verdict(result)}" if result["peers"] else ""
    lines = [
        f"    {entry['name']}: {_cost(entry)} ({' '.join(f'{t:.2f}' for t in entry['times'])})"
        for entry in entries
    ]
    return "\n".join([result["name"] + verdict.replace("*", ""), *lines])


def publish(results: list[dict]) -> None:
    contests = [result for result in results if result["peers"]]
    rows = [
        [
            result["name"],
            _cost(result["ours"]),
            "<br>".join(f"`{peer['name']}`: {_cost(peer)}" for peer in result["peers"]),
            _verdict(result),
            f"{first_ratio(result):.2f}",
            f"{floor['name']}: {floor['seconds']:.2f} s" if (floor := result["floor"]) else "",
        ]
        for result in contests
    ]
    growth = [[result["name"], _cost(result["ours"])] for result in results if not result["peers"]]
    sections = {
        "machine": _machine(),
        "contests": _table(HEADINGS, rows),
        "growth": _table(["Work", "shardsample"], growth),
        "estimate": _table(estimate.HEADINGS, estimate.rows(results)),
    }
    page = (DOCS / "performance.md").read_text()
    for name, text in sections.items():
        before, start, rest = page.partition(f"<!-- {name} -->\n")
        page = f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}"
    (DOCS / "performance.md").write_text(page)
    _chart(contests)


def _cost(entry: dict) -> str:
    digits = 1 if entry["seconds"] >= 10 else 2 if entry["seconds"] >= 0.1 else 3
    return f"{entry['seconds']:.{digits}f} s, {entry['megabytes']:,.0f} MB"


def _verdict(result: dict) -> str:
    missed = "" if ratio(result) >= result["target"] else ", missed"
    return f"**{ratio(result):.2f}** (target {result['target']}{missed})"


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", "\\|") for c in line) + " |" for line in lines
    )


def _machine() -> str:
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


def _chart(contests: list[dict]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.2 + 0.33 * len(contests)), layout="constrained")
    axes = figure.subplots()
    names, ratios = [result["name"] for result in contests], list(map(ratio, contests))
    colours = ["#2a6fb0" if value >= 1 else "#c8602c" for value in ratios]
    axes.barh(names, [value - 1 for value in ratios], left=1, color=colours, height=0.6)
    targets = [result["target"] for result in contests]
    axes.plot(targets, names, "|", color="black", markersize=13, label="target")
    for name, value, target in zip(names, ratios, targets, strict=True):
        axes.text(max(value, target, 1) * 1.06, name, f"{value:.2f}", va="center")
    axes.axvline(1, color="grey", linewidth=1)
    axes.set(xscale="log", xlabel="times as fast as the best peer (left of 1, the peer wins)")
    axes.set_xlim(0.5, max(ratios) * 1.6)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(DOCS / "performance.png", dpi=110)
