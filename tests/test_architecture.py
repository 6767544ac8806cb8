"""The shape of the source. Imports count wherever they are: in functions, and for types alone."""

import ast
import graphlib
import re
from collections import Counter

import pytest

from shardsample.files import formats
from tests.command import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT / root).with_suffix("").parts).removesuffix(".__init__"): path
    for root, package in (("transforms", "shardsample"), ("jobs", "shardsample_jobs"))
    for path in (ROOT / root / package).rglob("*.py")
}
TREES = {module: ast.parse(path.read_text()) for module, path in SOURCES.items()}
PACKAGES = [module for module, path in SOURCES.items() if path.name == "__init__.py"]

PROBABILITY = "core design tallies"
BELOW_FORMATS = "core.checks files.errors files.splits files.columns files.where"
# What each package or module may import besides itself, as its docstring says. The first name that
# fits a module is its rule. Names that lack "shardsample" have it in front.
ALLOWED = {
    "core": "",
    "design": "core",
    "tallies": "core design",
    "flags": "design",
    "files.errors": "",
    "files.storage": "files.errors",
    "files.splits": "files.storage",
    "files.columns": "core design files.errors",
    "files.where": "files.errors files.columns",
    "files.formats": f"{BELOW_FORMATS} files.storage.content",
    "files.tables": f"{BELOW_FORMATS} files.storage files.formats",
    "files.commit": "files.errors files.storage files.formats",
    "files.readers": f"{BELOW_FORMATS} files.storage files.formats files.tables",
    "files.frames": f"{BELOW_FORMATS} files.formats files.readers",
    "files": f"{PROBABILITY} flags files",
    "beam": f"{PROBABILITY} files",
    "spark": "core design",
    "shardsample_jobs": "shardsample",
    "shardsample": "core design files results from_files",
}


def within(module, package):
    package = package if package.startswith("shardsample") else f"shardsample.{package}"
    return f"{module}.".startswith(f"{package}.")


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


def forbidden(module, tree):
    own = next(package for package in ALLOWED if within(module, package))
    allowed = ALLOWED[own].split() + [own] * (own != "shardsample")
    ours = {*imports(tree)} & SOURCES.keys()
    return sorted(name for name in ours if not any(within(name, a) for a in allowed))


def test_imports_go_one_way():
    assert {module: wrong for module in TREES if (wrong := forbidden(module, TREES[module]))} == {}


@pytest.mark.parametrize(
    "place", ["{}", "def lazy():\n    {}", "if TYPE_CHECKING:\n    {}"], ids=["top", "lazy", "type"]
)
def test_an_import_the_wrong_way_is_found(place):
    tree = ast.parse(place.format("from shardsample.design import design"))
    assert forbidden("shardsample.core.reservoir", tree) == ["shardsample.design.design"]
    assert forbidden("shardsample.tallies.strata", tree) == []


def test_there_is_no_cycle():
    graph = {module: {*imports(tree)} & SOURCES.keys() - {module} for module, tree in TREES.items()}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(SOURCES)


def test_only_the_adapters_and_the_job_import_an_engine():
    for module, tree in TREES.items():
        if not any(within(module, package) for package in ("beam", "spark", "shardsample_jobs")):
            assert not {name.split(".")[0] for name in imports(tree)} & {"apache_beam", "pyspark"}


def test_only_formats_and_tables_name_a_format():
    pattern = re.compile("|".join(f'"{name}"' for name in formats.FORMATS))
    # To a condition, "text" is a kind of value.
    exempt = ("files.formats", "files.tables", "files.where")
    for module, path in SOURCES.items():
        if within(module, "files") and not any(within(module, package) for package in exempt):
            assert not pattern.search(path.read_text()), module


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_says_what_it_imports_and_where_to_start(package):
    text = ast.get_docstring(TREES[package]).lower()
    assert "import" in text
    assert re.search(r"\b(start|begin)\b", text)


def test_every_module_and_shared_name_has_a_docstring():
    bare = [module for module, tree in TREES.items() if not ast.get_docstring(tree)]
    for module, tree in TREES.items():
        named = (node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef))
        bare += [
            f"{module}.{n.name}" for n in named if not (n.name[0] == "_" or ast.get_docstring(n))
        ]
    assert bare == []


def test_a_class_name_has_one_meaning():
    classes = (n for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef))
    names = Counter(node.name for node in classes if node.name[0] != "_")
    assert [name for name, count in names.items() if count > 1] == []


def test_no_module_or_folder_is_too_large_to_take_in():
    assert [m for m, path in SOURCES.items() if path.read_text().count("\n") > 450] == []
    assert max(Counter(path.parent for path in SOURCES.values()).values()) <= 15
