"""The direction of imports, including those inside functions."""

import ast
import graphlib
import re

from shardsample import files
from tests.command import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT / root).with_suffix("").parts).removesuffix(".__init__"): path
    for root, package in (("transforms", "shardsample"), ("jobs", "shardsample_jobs"))
    for path in (ROOT / root / package).rglob("*.py")
}
FILES = "shardsample.files"
# What each package may import besides itself. A name that ends in a dot stands for all below it.
ALLOWED = {
    "shardsample.core": (),
    f"{FILES}.errors": (),
    f"{FILES}.storage": (f"{FILES}.errors",),
    f"{FILES}.splits": (f"{FILES}.storage",),
    f"{FILES}.where": (f"{FILES}.errors",),
    f"{FILES}.formats": (
        "shardsample.core.checks",  # And none of the sampling.
        f"{FILES}.where",
        f"{FILES}.errors",
        f"{FILES}.splits",
        f"{FILES}.storage.content",
    ),
    f"{FILES}.tables": (
        "shardsample.core.checks",
        f"{FILES}.where.",
        f"{FILES}.errors",
        f"{FILES}.splits",
        f"{FILES}.storage.",
        f"{FILES}.formats.",
    ),
    FILES: ("shardsample.core.", "shardsample.flags"),
    "shardsample.flags": ("shardsample.core.",),
    "shardsample.beam": ("shardsample.core.", FILES),
    "shardsample.from_files": (
        "shardsample.core.",
        "shardsample.results",
        FILES,
        f"{FILES}.frames",
    ),
    "shardsample.results": ("shardsample.core.", FILES),
    "shardsample.spark": ("shardsample.core.",),
    "shardsample_jobs": (
        "shardsample",
        "shardsample.core.",
        "shardsample.flags",
        "shardsample.beam.",
        "shardsample.spark.",
        FILES,
    ),
}


def within(name, package):
    return f"{name}.".startswith(package.rstrip(".") + ".")


def imports(module, only_run=False):
    """With `only_run`, not those under `if TYPE_CHECKING`."""
    nodes = [ast.parse(SOURCES[module].read_text())]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                by_the_door = node.module == FILES and not within(module, FILES)
                is_module = inner in SOURCES and not (by_the_door and alias.name in files.__all__)
                yield inner if is_module else node.module
        elif not (only_run and ast.unparse(getattr(node, "test", ast.Pass())) == "TYPE_CHECKING"):
            nodes += ast.iter_child_nodes(node)


GRAPH = {module: set(imports(module)) for module in SOURCES}


def test_imports_go_one_way():
    wrong = []
    for module, imported in GRAPH.items():
        package = next((package for package in ALLOWED if within(module, package)), None)
        for name in imported & SOURCES.keys() if package else ():
            allowed = (within(name, a) if a.endswith(".") else name == a for a in ALLOWED[package])
            if not within(name, package) and not any(allowed):
                wrong.append(f"{module} imports {name}")
    assert len(GRAPH) > 80
    assert wrong == []


def test_an_import_for_types_alone_counts():
    assert FILES in GRAPH["shardsample.results"]
    assert "shardsample.design.intervals" in GRAPH["shardsample.results"]
    assert "shardsample.design.intervals" not in {*imports("shardsample.results", only_run=True)}


def test_there_is_no_cycle():
    """Two modules of one package may name each other's types."""
    ours = {module: {*imports(module, only_run=True)} & SOURCES.keys() for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(ours).static_order())) == len(SOURCES)


def test_only_the_adapters_import_an_engine():
    for module, imported in GRAPH.items():
        if within(module, "shardsample.core") or within(module, FILES):
            assert not {name.split(".")[0] for name in imported} & {"apache_beam", "pyspark"}


def test_only_formats_and_tables_name_a_format():
    pattern = re.compile("|".join(f'"{name}"' for name in files.formats.FORMATS))
    for module, path in SOURCES.items():
        # To a condition, "text" is a kind of value.
        exempt = any(within(module, f"{FILES}.{name}") for name in ("formats", "tables", "where"))
        if within(module, FILES) and not exempt:
            assert not pattern.search(path.read_text()), module
