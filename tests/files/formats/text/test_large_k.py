"""For a large k, records are held in an Arrow array. That must change nothing."""

import pytest

from shardsample.files.formats.text import reader
from tests.command import job, numbered, write


@pytest.mark.parametrize("flags", ["", "--by group", "--replace", "--row-id id", "--format text"])
def test_the_same_bytes_with_and_without_a_state(here, monkeypatch, flags):
    write("in/1.csv", numbered(range(900)).replace("plain\n", "plain\n\n"))
    words = ["in", "-k", 70, "--seed", 1, "--split-size", 4000, *flags.split()]
    first = job(*words).out
    with monkeypatch.context() as patch:
        patch.setattr(reader, "_LARGE_K", 1)
        assert job(*words, "--state", "state").out == first
        write("in/2.csv", numbered(range(900, 1500)).rstrip("\n"))
        rolled = job(*words, "--state", "state").out
    assert rolled == job(*words).out != first
