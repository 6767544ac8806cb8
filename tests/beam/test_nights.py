"""Reservoirs of separate runs: `shard`, `MergeReservoirsFn`, and saving between the runs."""

import json
import pickle
from operator import itemgetter

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from shardsample import PriorityReservoir, Proportional, Reservoir, from_bytes
from shardsample.beam import (
    MergeReservoirsFn,
    ReservoirCombineFn,
    SampleElements,
    SampleGlobally,
    SamplePerKey,
    SplitElements,
)
from tests.beam.pipelines import apply, at, branches, in_bundles, run
from tests.uniformity import assert_uniform, rejected

NIGHTS = {20261223: [0], 20261224: [1, 2, 3], 20261225: [4, 5]}
TRIALS = 600  # Each key is one.


def by_key(**options):
    return SamplePerKey(2, as_reservoir=True, **options)


def globally(k, **options):
    return SampleGlobally(k, as_reservoir=True, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"seed": 7}, {"seed": 7, "row_id": itemgetter(0, 1)}],
    ids=["no seed", "a seed", "row ids"],
)
def test_nights_of_unequal_size_merge_uniformly_and_a_retried_one_is_refused(options):
    def add(saved, night):
        def build(p):
            pairs = [(trial, (trial, n)) for trial in range(TRIALS) for n in NIGHTS[night]]
            tonight = in_bundles(p, [pairs]) | by_key(shard=night, **options)
            before = in_bundles(p, [saved], "Saved") | beam.MapTuple(
                lambda k, b: (k, from_bytes(b))
            )
            merged = (before, tonight) | beam.Flatten() | beam.CombinePerKey(MergeReservoirsFn())
            return {"saved": merged | beam.MapTuple(lambda key, r: (key, r.to_bytes()))}

        return run(build)["saved"]

    saved = []
    for night in NIGHTS:
        saved = add(saved, night)
    with pytest.raises(Exception, match="both reservoirs hold shard 20261224"):
        add(saved, 20261224)
    reservoirs = [from_bytes(data) for _, data in saved]
    assert [reservoir.seen for reservoir in reservoirs] == [6] * TRIALS
    assert_uniform(([n for _, n in r.sample()] for r in reservoirs), range(6), 2)


def test_seeded_nights_of_the_same_records_are_independent_only_with_shards():
    pairs = [(trial, page) for trial in range(TRIALS) for page in "abc"]
    steps = {night: SamplePerKey(1, seed=7, shard=night) for night in (0, 1)}
    steps |= {name: SamplePerKey(1, seed=7) for name in ("one", "other")}
    out = {
        n: dict(some) for n, some in run(lambda p: branches(p | beam.Create(pairs), steps)).items()
    }

    def check(*nights):
        # The step from one night's pick to the next is uniform if the two are independent.
        picks = ([ord(out[night][trial][0]) for night in nights] for trial in range(TRIALS))
        assert_uniform(([(a - b) % 3] for a, b in picks), range(3), 1)

    check(0, 1)
    check(0, "one")
    with rejected():
        check("one", "other")


def test_seeded_nights_with_no_shard_are_warned_of():
    [night] = apply(range(100), globally(10, seed=7))
    with pytest.warns(UserWarning, match="shard="):
        from_bytes(night.to_bytes()).merge(night).sample()


def test_a_shard_changes_no_pick_by_row_id_and_adds_no_step():
    steps = {n: SampleGlobally(5, seed=7, row_id=str, shard=n) for n in (None, 0, 2**31 - 1)}
    out = run(lambda p: branches(p | beam.Create(range(100)), steps))
    assert out[None] == out[0] == out[2**31 - 1]

    def labels(**options):
        p = beam.Pipeline(FnApiRunner())
        _ = p | beam.Create([(1, 2)]) | "Sample" >> by_key(**options)
        return {label for label in p.applied_labels if label.startswith("Sample")}

    assert labels(shard=1) == labels()
    assert labels(shard=1, seed=7, row_id=str) == labels(seed=7, row_id=str) == labels()


def test_nights_round_their_shares_independently():
    pairs = [(key, n) for key in range(40) for n in range(3)]
    size = Proportional(1)
    steps = {n: SamplePerKey(size, seed=7, rounding="random", shard=n) for n in range(6)}
    out = run(lambda p: branches(p | beam.Create(pairs), steps))
    assert len({key for night in out.values() for key, sample in night if sample}) > 1


def test_the_keys_and_the_windows_of_one_shard_merge_but_not_twice():
    def build(p):
        events = p | beam.Create(range(40)) | beam.Map(lambda n: at(n, (n % 2, n)))
        return {"out": events | beam.WindowInto(beam.window.FixedWindows(10)) | by_key(shard=1)}

    reservoirs = [reservoir for _, reservoir in run(build)["out"]]
    whole = MergeReservoirsFn().apply(reservoirs)
    assert (len(reservoirs), whole.seen) == (8, 40)
    with pytest.raises(ValueError, match="hold shard 1,"):
        whole.merge(run(build)["out"][3][1])


def test_a_night_that_had_nothing_can_be_run_again():
    [nothing], [late] = (apply(records, globally(2, shard=1)) for records in ([], [1, 2, 3]))
    assert from_bytes(nothing.to_bytes()).merge(late).seen == 3


@pytest.mark.parametrize("options", [{"seed": 7}, {"seed": 7, "row_id": str}], ids=str)
def test_a_merge_does_not_depend_on_the_bundling(options):
    def fill(p):
        days = {n: p | f"Day {n}" >> beam.Create(range(50 * n, 51 * n + 9)) for n in range(5)}
        return {n: day | str(n) >> globally(6, shard=n, **options) for n, day in days.items()}

    a, b, c, d, e = (night for [night] in run(fill).values())
    bundlings = [[[a, b, c, d, e]], [[e], [d, a], [c, b]], [[c], [e, b, a, d], []]]

    def merge(p):
        inputs = {n: in_bundles(p, some, f"Way {n}") for n, some in enumerate(bundlings)}
        return {
            n: i | str(n) >> beam.CombineGlobally(MergeReservoirsFn()) for n, i in inputs.items()
        }

    outcomes = {(r.seen, *r.sample()) for [r] in run(merge, direct_num_workers=3).values()}
    assert [(outcome[0], len(outcome)) for outcome in outcomes] == [(55, 7)]


@pytest.mark.parametrize("kind", [Reservoir, PriorityReservoir])
def test_a_merge_changes_no_input_and_no_earlier_output(kind):
    inputs = [kind(3, seed=7, shard=n).extend(range(9 * n, 9 * n + 9)) for n in range(3)]
    fn = MergeReservoirsFn()
    merged = fn.add_input(fn.create_accumulator(), inputs[0])
    kept = [*inputs, fn.extract_output(merged), other := fn.add_input(None, inputs[2])]
    before = [pickle.dumps(reservoir) for reservoir in kept]
    merged = fn.merge_accumulators([None, fn.add_input(merged, inputs[1]), None, other])
    assert fn.extract_output(merged).seen == 27
    assert [pickle.dumps(reservoir) for reservoir in kept] == before


def test_what_cannot_be_merged():
    assert apply([], beam.CombineGlobally(MergeReservoirsFn())) == [None]
    with pytest.raises(TypeError, match="not a list; give the sampler as_reservoir=True"):
        MergeReservoirsFn().apply([[1, 2]])
    for shard, words in [(2**31, r"below 2\*\*31"), (-1, "0 or more"), ("1", "a whole number")]:
        with pytest.raises((TypeError, ValueError), match=f"shard must be {words}"):
            SamplePerKey(1, shard=shard)


EVENTS = [{"id": n, "w": n % 3, "at": {"shop": n % 2}, "a.b": n % 5} for n in range(60)]


@pytest.mark.parametrize("hint", [None, dict, dict[str, object]], ids=str)
def test_a_name_on_dicts_picks_what_a_function_picks(hint):
    def steps(id, w, shop, pair):
        return [
            SampleGlobally(5, seed=7, row_id=id, weight=w),
            beam.CombineGlobally(ReservoirCombineFn(5, seed=7, row_id=pair)),
            SampleElements(4, 7, by=shop, row_id=id, cost=w),
            SampleElements(4, 7, unit=pair),
        ]

    functions = map(itemgetter, ("id", "w"))
    by_function = steps(*functions, lambda event: event["at"]["shop"], itemgetter("a.b", "id"))
    by_name = steps("id", "w", "at.shop", ["a.b", "id"])

    def build(p):
        parse = beam.Map(json.loads).with_output_types(hint) if hint else beam.Map(json.loads)
        events = p | beam.Create(map(json.dumps, EVENTS)) | parse
        parts = events | SplitElements({"test": 2}, seed=7, unit="a.b")
        return {**branches(events, dict(enumerate(by_function + by_name))), "test": parts["test"]}

    out = {name: sorted(some, key=repr) for name, some in run(build).items()}
    assert all(out[n] and out[n] == out[n + 4] for n in range(4))
    assert len(out["test"]) == 24


@pytest.mark.parametrize(
    ("record", "words"),
    [({"id": 1, "w": 2}, "among id, w; if some records lack it"), ((1, 2), "in a tuple")],
)
def test_a_field_that_a_record_lacks_is_named(record, words):
    with pytest.raises(Exception, match=f"by: no field 'shop' {words}"):
        apply([record], SampleElements(1, by="shop"))
