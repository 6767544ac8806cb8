"""Every Python example in the README, docs and docstrings runs, and every link leads somewhere."""

import doctest
import importlib
import re
import shlex
import sys
from types import ModuleType

import pytest

from shardsample_jobs import arguments
from tests.command import ROOT, job, write
from tests.jobs.test_conf import FLIGHTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT / "transforms").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "transforms").rglob("*.py"))
    if ">>> " in path.read_text()
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, here, spark, monkeypatch):
    # A real module, as a script is, so that Beam can pickle the functions in it.
    monkeypatch.setitem(sys.modules, "example", script := ModuleType("example"))
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), vars(script))


def test_the_readme_shows_what_its_first_command_prints(monkeypatch):
    [[command, *shown]] = map(str.splitlines, blocks(ROOT / "README.md", "console"))
    monkeypatch.chdir(FLIGHTS.parent)
    result = job(*shlex.split(command)[2:])
    assert result.lines + result.err.splitlines() == shown


def test_docstring_examples(here, spark):
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 25


def test_commands_and_config_files_parse(here):
    scripts = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^shardsample (?!--export)(.*)", scripts, re.MULTILINE)
    configs = [block for page in PAGES for block in blocks(page, "toml")]
    commands += [f"--config {write(f'{i}.toml', config)}" for i, config in enumerate(configs)]
    assert len(commands) > 8
    for command in commands:
        assert arguments.parse(shlex.split(command)).request.options.k


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
