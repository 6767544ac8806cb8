"""`SampleElements` and `SplitElements`: their sizes and picks, their cost and their refusals."""

import warnings
from collections import Counter, defaultdict
from itertools import islice
from typing import NamedTuple, Optional

import apache_beam as beam
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.display import DisplayData

from shardsample import Balanced, Folds, Percent, PriorityReservoir, Proportional
from shardsample.beam import SampleElements, SplitElements, placing
from shardsample.core.priorities import id_draw
from shardsample.design.keys import group_name
from shardsample.design.parts import Parts
from shardsample.tallies.buckets import bucket
from tests.beam.pipelines import FailsOnce, apply, branches, in_bundles, run

SEED = 7
SIZES = {"test": Percent(10), "none": 0, "valid": 1001}


class Order(NamedTuple):
    id: int
    shop: Optional[str]  # noqa: UP045  Beam 2.60 makes no schema of `str | None`.
    user: str
    price: int


# Ten shops are of one size, so that lots decide their remainders. Each user keeps to one shop.
ORDERS = [Order(n, f"s{n % 10}", f"u{n % 370}", n % 3) for n in range(4000)]
ORDERS += [Order(n, None, "guest", 1) for n in range(4000, 4003)]


def orders(p):
    shards = [ORDERS[:7], ORDERS[:6:-1]]
    return in_bundles(p, shards) | beam.Map(lambda order: order).with_output_types(Order)


def reference_split(sizes, id_field, by=None, rounding="largest"):
    """The ids of the orders in each part, by a full sort."""
    ranked = defaultdict(set)
    for order in ORDERS:
        group = group_name(getattr(order, by)) if by else ""
        ranked[group].add(id_draw(SEED, getattr(order, id_field)))
    parts = Parts(sizes)
    census = [(min(draws), group, len(draws)) for group, draws in ranked.items()]
    part_of = {}
    for group, counts in parts.allocation(census, rounding, SEED).sizes().items():
        draws = iter(sorted(ranked[group]))
        for name, count in zip(parts.names, counts, strict=True):
            part_of |= dict.fromkeys(islice(draws, count), name)
    placed = {name: [] for name in parts.names}
    for order in ORDERS:
        placed[part_of[id_draw(SEED, getattr(order, id_field))]].append(order.id)
    return placed


def reference_sample(k, shop=..., weighted=False):
    reservoir = PriorityReservoir(k, seed=SEED)
    for order in ORDERS:
        if shop in (..., order.shop):
            reservoir.add(order.id, order.price if weighted else 1, order.id)
    return reservoir.sample()


def each_shop(size, **options):
    shops = {order.shop for order in ORDERS}
    return [n for shop in shops for n in reference_sample(size(shop), shop, **options)]


def split_into(pcoll, transforms):
    """Like `branches`, with an entry for each part."""
    splits = branches(pcoll, transforms)
    return {(name, part): pcoll for name in splits for part, pcoll in splits[name].items()}


def ids(outputs):
    return sorted(order.id for order in outputs)


@pytest.mark.deployment
def test_a_split_by_ids_is_that_of_a_full_sort():
    few = {"test": Percent(10), "valid": 15}
    cases = {
        "rows": (SIZES, {"row_id": "id"}, ["id"]),
        "strata": (SIZES, {"row_id": "id", "by": "shop"}, ["id", "shop"]),
        "units": (few, {"unit": "user"}, ["user"]),
        "strata of units": (few, {"unit": lambda o: o.user, "by": ["shop"]}, ["user", "shop"]),
    }
    transforms = {name: SplitElements(c[0], seed=SEED, **c[1]) for name, c in cases.items()}
    out = run(lambda p: split_into(orders(p), transforms), direct_num_workers=2)
    for name, (sizes, _, fields) in cases.items():
        expected = reference_split(sizes, *fields)
        assert {part: ids(out[name, part]) for part in expected} == expected, name
    assert [len(out["strata", part]) for part in (*SIZES, "rest")] == [400, 0, 1001, 2602]
    assert ids(out["rows", "test"]) == sorted(reference_sample(400))


@pytest.mark.deployment
def test_a_sample_by_ids_is_that_of_a_reservoir():
    listed = {"s1": 5, None: 9}
    rows, shops = {"row_id": "id"}, {"row_id": "id", "by": "shop"}
    cases = {
        "weight": (1500, rows | {"weight": "price"}, reference_sample(1500, weighted=True)),
        # Weight 0 counts towards n, and is never drawn.
        "percent": (Percent(50), rows | {"weight": "price"}, reference_sample(2002, weighted=True)),
        "each": (5, shops | {"weight": "price"}, each_shop(lambda _: 5, weighted=True)),
        "mapping": (listed, shops, each_shop(lambda shop: listed.get(shop, 0))),
        "balanced": (Balanced(9), shops, each_shop(lambda _: 3)),
        "proportional": (Proportional(15), shops, reference_split({"k": 15}, "id", "shop")["k"]),
        "units": (Percent(5), {"unit": "user"}, reference_split({"k": 19}, "user")["k"]),
    }
    transforms = {name: SampleElements(c[0], SEED, **c[1]) for name, c in cases.items()}
    with pytest.warns(UserWarning, match="do not list every group"):
        out = run(lambda p: branches(orders(p), transforms), direct_num_workers=2)
    for name, (*_, expected) in cases.items():
        assert ids(out[name]) == sorted(expected), name


def assert_covers(out, name, elements, sizes):
    parts = [some for (owner, _), some in out.items() if owner == name]
    assert [len(part) for part in parts] == sizes
    assert sorted(element for part in parts for element in part) == sorted(elements)


def test_equal_elements_and_repeated_ids_are_each_in_one_part():
    halves = {"a": Percent(50), "b": Percent(50)}
    transforms = {
        "seed": SplitElements(halves, seed=1),
        "ids": SplitElements({"a": 3, "b": 30}, seed=1, row_id=lambda n: n % 2),
    }
    elements = [n % 20 for n in range(41)]
    with pytest.warns(UserWarning, match="holds a row id more than once"):
        out = run(lambda p: split_into(in_bundles(p, [elements]), transforms))
    assert_covers(out, "seed", elements, [21, 20, 0])
    assert_covers(out, "ids", elements, [3, 30, 8])


def test_a_bucket_is_dealt_as_a_sort_would_deal_it():
    # These fall in one bucket, and several to each of its finer ones.
    priorities = [n / 2**23 for n in range(5000)]
    assert len(set(map(bucket, priorities))) == 1
    rows = [("", priority, n, n) for n, priority in enumerate(priorities)][::-1]
    with warnings.catch_warnings(action="error"):
        dealt = sorted(placing._deal_bucket((("", 0, 1, (3, 5, 5, 4001)), rows)))
    parts = [1] * 3 + [2] * 2 + [4] * 3996 + [5] * 999
    assert dealt == list(zip(parts, range(5000), strict=True))


def test_parts_hold_when_a_bundle_fails_and_is_retried(tmp_path):
    def build(p):
        numbers = p | beam.Create([range(100)]) | beam.FlatMap(iter)
        parts = split_into(numbers, {"": SplitElements({"a": 30}, by=FailsOnce(tmp_path / "in"))})
        fails = FailsOnce(tmp_path / "out")
        return {name: part | name[1] >> beam.Filter(fails) for name, part in parts.items()}

    # This is the one local runner that retries a bundle.
    assert_covers(run(build, BundleBasedDirectRunner()), "", range(100), [30, 70])
    assert {path.name for path in tmp_path.iterdir()} == {"in", "out"}


def all_steps(step):
    yield step
    for part in step.parts:
        yield from all_steps(part)


def shuffled_elements(p):
    """The input of every step that shuffles, but for those of a combine, which Beam lifts."""
    steps = [s for s in all_steps(p.transforms_stack[0]) if type(s.transform) is beam.GroupByKey]
    return {
        tuple(step.full_label.split("/")): step.inputs[0] | f"Keys {n}" >> beam.Keys()
        for n, step in enumerate(steps)
        if type(step.parent.transform) is not beam.CombinePerKey and "/" in step.full_label
    }


@pytest.mark.deployment
def test_little_is_shuffled_and_less_comes_together():
    n = 12_000
    samples = {
        "small": SampleElements(Proportional(20), by=lambda n: n % 2),
        "ids": SampleElements(Percent(90), seed=1, row_id=int),
        # The first unit has nearly every row.
        "unit": SampleElements(2, unit=lambda n: max(n - 11_998, 0)),
    }

    def build(p):
        numbers = in_bundles(p, [range(2000), range(2000, n)])
        split = split_into(numbers, {"split": SplitElements({"a": Percent(50)})})
        return branches(numbers, samples) | split | shuffled_elements(p)

    out = run(build, direct_num_workers=2)
    assert [len(set(out[name])) for name in samples] == [20, 10_800, n]
    assert_covers(
        {key: out[key] for key in [("split", "a"), ("split", "rest")]},
        "split",
        range(n),
        [6000, 6000],
    )
    assert len(out["small", "Materialize"]) < 1000
    assert ("ids", "Materialize") not in out
    assert ("unit", "Materialize") not in out
    assert len(out["unit", "GroupEdges"]) <= 2
    for name in ("small", "split"):
        assert max(Counter(out[name, "Materialize"]).values()) < 30
    assert all(0 < len(out[name, "GroupEdges"]) < 40 for name in ("small", "ids", "split"))


@pytest.mark.parametrize(
    ("elements", "transform", "message"),
    [
        ([1, 2], SplitElements({"a": 3}), "the sizes add up to 3, but there are only 2"),
        ([], SplitElements({"a": 1}), "the sizes add up to 1, but there are only 0"),
        ([1, 3], SampleElements(1, by=abs, unit=lambda _: "x"), "more than one group.* is 'x'"),
        ([1], SampleElements(1, unit=lambda _: None), "a unit cannot be null"),
        ([1], SampleElements(1, weight=lambda _: -1), "bad weight -1"),
    ],
    ids=["too few", "empty", "two groups", "null", "weight"],
)
def test_data_that_cannot_be_right_is_named(elements, transform, message):
    def build(p):
        in_bundles(p, [elements]) | transform
        return {}

    with pytest.raises(Exception, match=message):
        run(build)


def test_nothing_to_draw_gives_nothing():
    assert apply([1, 2], SampleElements(Percent(50), by=abs, weight=lambda _: 0)) == []
    transforms = {"": SplitElements({"a": Percent(50)}, unit=str)}
    assert_covers(run(lambda p: split_into(in_bundles(p, [[]]), transforms)), "", [], [0, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SampleElements(1, unit=str, weight=float), "unit cannot be combined with weight"),
        (lambda: SampleElements(Balanced(1)), "Balanced gives sizes per group"),
        (lambda: SampleElements(1, by=3), "by must be a function of the record or a field name"),
        (lambda: SampleElements(1, by="city"), "by: no field 'city' among id, shop, user, price"),
        (lambda: SplitElements({"a": 1}, unit=str, row_id=str), "unit cannot be combined"),
        (lambda: SplitElements({"a": Percent(60), "b": Percent(60)}), "add up to 120"),
        (lambda: SplitElements({"rest": 1}), "names both a part and the rest"),
    ],
)
def test_options_without_meaning_are_refused_while_building(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        orders(beam.Pipeline(FnApiRunner())) | make()


def test_parts_keep_their_type_and_may_have_any_name():
    split = SplitElements({"a/b": 1, "None": Percent(5)}, rest="0", seed=1, row_id="id", by="shop")
    parts = orders(beam.Pipeline(FnApiRunner())) | split
    assert [(name, part.element_type) for name, part in parts.items()] == [
        (name, Order) for name in ("a/b", "None", "0")
    ]
    assert split.default_label() == "SplitElements(a/b, None, 0)"
    assert {item.key for item in DisplayData.create_from(split).items} == {
        "sizes",
        "seed",
        "row_id",
    }


def test_a_warning_names_the_empty_parts():
    with pytest.warns(UserWarning, match="the part 'test' is empty"):
        run(lambda p: in_bundles(p, [range(100)]) | SplitElements({"test": "0.2%", "no": 0}))
    with pytest.warns(UserWarning, match=r"the parts 'fold\d', 'fold\d' are empty"):
        run(lambda p: in_bundles(p, [range(9)]) | SplitElements(Folds(5), unit=lambda n: n % 3))


def test_a_unit_of_the_wrong_type_is_called_a_unit():
    with pytest.raises(Exception, match=r"a unit must be .* not float .* to an integer"):
        apply([1], SampleElements(1, unit=float))


def test_a_percentage_as_text_keeps_its_label():
    assert SampleElements("10%").label == "SampleElements(Percent(p=10.0))"
