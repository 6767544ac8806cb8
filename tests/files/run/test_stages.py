"""The stages of each design. Beam's step labels follow from how many there are."""

import pytest

from shardsample import Percent
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.files import stages


@pytest.mark.parametrize(
    ("design", "gathered", "written"),
    [
        (Design.of(5), "Hold Fetch", "Hold Write"),
        (Design.of(10**9), "Hold Fetch", "FindCuts FindCuts FindCuts Write"),
        (Design.of(10**9, weight="w"), "Hold Fetch", "Hold Write"),
        (Design.of(Percent(5)), "Count Hold Fetch", "FindCuts FindCuts FindCuts Write"),
        (Design.of(Percent(5), replace=True), "Count Hold Fetch", "Count Hold Write"),
        (Design.of(5, unit="u"), "ChooseUnits Hold Fetch", "ChooseUnits Write"),
        (Design.of(Percent(5), 1, unit="u", stable=True), "Hold Fetch", "Open Write"),
        (Design.of(Parts({"test": 5}, "rest")), None, "FindCuts FindCuts FindCuts Write"),
    ],
)
def test_each_design_has_its_stages(design, gathered, written):
    for is_written, expected in ((False, gathered), (True, written)):
        if expected:
            assert [stage.__name__ for stage in stages(design, is_written)] == expected.split()
