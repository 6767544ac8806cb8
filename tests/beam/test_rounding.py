"""Sharing a total among groups: rounding, floors, folds, and the warnings about groups."""

import warnings
from collections import Counter, defaultdict
from fractions import Fraction

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from shardsample import Folds, Percent, Proportional
from shardsample.beam import SampleElements, SamplePerKey, SplitElements
from tests.beam.pipelines import at, branches, in_bundles, run, run_windowed
from tests.beam.test_elements import SEED, all_steps, ids, orders, reference_split, split_into
from tests.uniformity import assert_distribution, rejected

WINDOWS = 90
EACH = beam.WindowInto(beam.window.FixedWindows(1))


def per_key(key, k, **options):
    sample = SamplePerKey(k, **options)
    return beam.WithKeys(key) | sample | beam.FlatMapTuple(lambda _, some: some)


def test_row_ids_give_the_rows_of_the_cores_rule():
    # The table of designs checks far more, but not on the oldest releases of Beam.
    k, options = Proportional(25, at_least=2), {"seed": SEED, "rounding": "random"}
    sample = per_key(lambda order: order.shop, k, row_id=lambda order: order.id, **options)
    expected = reference_split({"k": k}, "id", "shop", "random")["k"]
    assert ids(run(lambda p: {"": orders(p) | sample})[""]) == expected
    assert expected != reference_split({"k": k}, "id", "shop")["k"]


@pytest.fixture(scope="module")
def windows():
    """Each window is one trial, with two rows of one group and one of another."""

    def build(p):
        rows = in_bundles(p, [[(n, row) for n in range(WINDOWS) for row in ("a1", "a2", "b1")]])
        rows = rows | beam.MapTuple(at) | EACH
        return branches(rows, samples) | split_into(rows, splits)

    by = lambda row: row[0]  # noqa: E731
    samples = {
        "largest": SampleElements(Proportional(1), by=by),
        "no seed": SampleElements(Percent(33), by=by, rounding="random"),
        "keys": per_key(by, Proportional(1), seed=1, rounding="random"),
    }
    splits = {
        "split": SplitElements({"a": 1}, by=by, seed=1, rounding="random"),
        "folds": SplitElements(Folds(2), by=by, seed=1),
    }
    with pytest.warns(UserWarning, match=r'33% of the rows \(1 group\).*rounding="random"'):
        return run_windowed(build)


@pytest.mark.parametrize("name", ["no seed", "keys", ("split", "a")], ids=str)
def test_random_rounding_gives_every_row_the_same_chance_in_each_window(windows, name):
    chances = dict.fromkeys(("a1", "a2", "b1"), Fraction(1, 3))
    assert len({output.window for output in windows[name]}) == len(windows[name]) == WINDOWS
    assert_distribution((output.value for output in windows[name]), chances)
    with rejected():
        assert_distribution((output.value for output in windows["largest"]), chances)


def test_windows_do_not_all_give_the_odd_row_to_one_fold(windows):
    sizes = Counter(output.window for output in windows["folds", "fold0"])
    halves = dict.fromkeys((1, 2), Fraction(1, 2))
    assert_distribution(sizes.values(), halves)
    with rejected():
        assert_distribution([2] * WINDOWS, halves)


def warned(build):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(build)
    return [str(warning.message) for warning in caught if warning.category is UserWarning]


def test_a_distorted_split_or_list_is_warned_of():
    def build(p):
        rows = in_bundles(p, ["aaaaaaab"])
        rows | SplitElements({"test": 2}, by=str)
        rows | per_key(str, Proportional(1))
        rows | "fair" >> SplitElements({"fair": 2}, by=str, rounding="random")
        return {}

    notes = sorted(warned(build))
    assert [note.split(" in the wrong")[0].split("% of ")[1] for note in notes] == [
        "the part 'test'",
        "the sample",
    ]


def test_a_listed_key_that_is_in_no_window_is_warned_of():
    # Neither a size of 0, nor weights of 0, nor a window without it makes a key unmatched.
    sizes = {"a": 1, "b": 0, "c": 1}

    def build(p):
        rows = in_bundles(p, ["abc"]) | beam.Map(lambda row: at(ord(row), row)) | EACH
        rows | SampleElements(sizes | {"A": 1}, by=str, weight=lambda row: row != "c")
        rows | per_key(str, sizes | {"B": 1})
        rows | SampleElements(sizes, by=str, unit=str)
        return {}

    assert sorted(warned(build)) == [
        f"the sizes list {key!r}, but no group has that key" for key in "AB"
    ]


def test_no_element_grows_with_the_number_of_groups():
    coder = beam.coders.FastPrimitivesCoder()

    def build(p):
        numbers = in_bundles(p, [range(300)])
        numbers | SplitElements({"a": Percent(50)}, by=int, unit=int, rounding="random")
        numbers | per_key(int, Proportional(150), rounding="random")
        # What a shuffle gives is an iterable, which a runner streams.
        steps = [s for s in all_steps(p.transforms_stack[0]) if isinstance(s.transform, beam.ParDo)]
        outputs = [(s.full_label, out) for s in steps for out in s.outputs.values()]
        return {
            (label, n): out | f"Size {n}" >> beam.Map(lambda element: len(coder.encode(element)))
            for n, (label, out) in enumerate(outputs)
            if "Shards" not in label and "Combine" not in label
        }

    largest = defaultdict(int)
    for (label, _), sizes in run(build).items():
        largest[label] = max([largest[label], *sizes])
    assert sum(label.endswith(("Allocate", "FindEdges")) for label in largest) == 3
    assert {label: size for label, size in largest.items() if size > 1000} == {}


def test_a_floor_that_the_total_cannot_pay_is_refused():
    with pytest.raises(Exception, match="at_least needs the total to be 3 or more, but it is 2"):
        run(lambda p: {"": in_bundles(p, ["abc"]) | per_key(str, Proportional(2, at_least=1))})


def test_the_options_are_checked_while_building_and_shown():
    with pytest.raises(ValueError, match="rounding must be 'largest' or 'random', not 'up'"):
        SamplePerKey(Proportional(1), rounding="up")
    with pytest.raises(ValueError, match="at_least is a floor for each group"):
        beam.Pipeline(FnApiRunner()) | SplitElements({"a": Percent(5, at_least=1)})
    sample = SamplePerKey(Proportional(9), rounding="random")
    assert sample.default_label() == "SamplePerKey(Proportional(total=9))"
    assert sample.display_data()["rounding"] == "random"
