"""Every keyword of a public call reaches the request, and can be read back from it."""

import inspect

import pytest

import shardsample
from shardsample import files
from shardsample.beam import SampleFiles
from shardsample.files.run.request import settings_of
from shardsample.flags import FLAGS

KEYWORDS = {flag.keyword for flag in FLAGS.values() if flag.keyword} | {"require_k"}


class CaughtError(Exception):
    pass


@pytest.mark.parametrize(
    ("call", "arguments"),
    [
        (shardsample.sample_files, ("a.csv", 1)),
        (shardsample.split_files, ("a.csv", {"test": 1}, "{part}.csv")),
        (shardsample.sample_frame, (None, 1)),
        (shardsample.split_frame, (None, {"test": 1})),
        (SampleFiles, ("a.csv", 1)),
    ],
)
def test_a_call_passes_on_each_of_its_keywords(monkeypatch, call, arguments):
    def catch(k, **keywords):
        raise CaughtError(keywords)

    monkeypatch.setattr(files, "request_of", catch)
    given = {name: object() for name in inspect.signature(call).parameters if name in KEYWORDS}
    with pytest.raises(CaughtError) as caught:
        call(*arguments, **given)
    assert caught.value.args == (given,)


def test_the_settings_have_every_flag_that_is_a_keyword():
    settings = settings_of(files.request_of(3, seed=7, by="shop", header=False, replace=True))
    assert {key for key, flag in FLAGS.items() if flag.keyword} <= {*settings}
    found = [settings[key] for key in ("k", "seed", "by", "no_header", "replace", "stable")]
    assert found == [3, 7, ["shop"], True, True, False]


def test_a_keyword_that_nothing_takes_is_an_error():
    with pytest.raises(TypeError, match="sead"):
        files.request_of(3, sead=7)
