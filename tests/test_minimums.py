"""Each declared minimum version is the one that `make test-oldest` installs and runs."""

import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.command import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LISTS = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
REQUIREMENTS = sorted({text for texts in LISTS for text in texts})


def pins(name):
    lines = (ROOT / "conf" / name).read_text().splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    return {canonicalize_name(package): Version(version) for package, version in pairs}


@pytest.mark.parametrize("requirement", [Requirement(text) for text in REQUIREMENTS], ids=str)
def test_the_oldest_pin_is_the_minimum(requirement):
    name = canonicalize_name(requirement.name)
    [minimum] = [Version(s.version) for s in requirement.specifier if s.operator == ">="]
    oldest, newest = pins("constraints-oldest.txt")[name], pins("constraints.txt")[name]
    assert oldest == minimum
    assert newest in requirement.specifier
    # A pin installs nothing by itself, so see that the Makefile has asked for the package.
    assert Version(metadata.version(name)) in requirement.specifier


def test_a_managed_cluster_keeps_its_libraries():
    """Databricks 15.4 LTS has these, and its pandas cannot be imported beside NumPy 2."""
    has = {"numpy": "1.23.5", "pandas": "1.5.3", "pyarrow": "14.0.1"}
    oldest = pins("constraints-oldest.txt")
    assert {name: str(oldest[name]) for name in has} == has
