import pickle

import apache_beam as beam
import pytest
from apache_beam.transforms.userstate import CombiningValueStateSpec

from shardsample import PriorityReservoir, Proportional
from shardsample.beam import ReservoirCombineFn
from tests.beam.pipelines import apply, run
from tests.uniformity import assert_uniform, rejected

COUNTING = ReservoirCombineFn(2, as_reservoir=True)


def filled(fn, records):
    accumulator = fn.create_accumulator()
    for record in records:
        fn.add_input(accumulator, record)
    return accumulator


def test_merging_takes_an_empty_or_one_shot_iterable():
    assert COUNTING.extract_output(COUNTING.merge_accumulators(iter([]))).seen == 0
    parts = (filled(COUNTING, range(n)) for n in (0, 1, 500, 70))
    assert COUNTING.extract_output(COUNTING.merge_accumulators(parts)).seen == 571


def test_merging_changes_only_the_first():
    first, second = filled(COUNTING, []), filled(COUNTING, range(100))
    before = pickle.dumps(second)
    COUNTING.add_inputs(COUNTING.merge_accumulators([first, second]), range(1000))
    assert pickle.dumps(second) == before


def test_an_output_does_not_follow_its_accumulator():
    accumulator = filled(COUNTING, range(100))
    output = COUNTING.extract_output(accumulator)
    COUNTING.add_inputs(accumulator, range(100, 1000))
    assert output.seen == 100
    assert max(output.sample()) < 100
    assert COUNTING.extract_output(accumulator).seen == 1000


def test_a_small_accumulator_encodes_small():
    fn = ReservoirCombineFn(1000)
    assert len(fn.get_accumulator_coder().encode(filled(fn, range(3)))) < 250


def test_uniform_through_reading_encoding_merging_and_adding_again():
    fn = ReservoirCombineFn(1)
    coder = fn.get_accumulator_coder()

    def trial(last):
        left = filled(fn, range(10))
        fn.extract_output(left)
        coder.encode(left)
        fn.add_input(left, 10)
        right = coder.decode(coder.encode(filled(fn, range(11, 22))))
        merged = fn.add_inputs(fn.merge_accumulators([left, right]), [22, 23])
        for record in last:
            fn.add_input(merged, record)
        return fn.extract_output(merged)

    assert_uniform([trial([24, 25]) for _ in range(5000)], range(26), 1)
    with rejected():
        assert_uniform([trial([24, 25, 25]) for _ in range(5000)], range(26), 1)


@pytest.mark.parametrize("count", [2**31 - 1, 2**53])
def test_huge_counts_stay_exact(count):
    huge = COUNTING.add_inputs(COUNTING.create_accumulator(), range(count))
    for record in range(5):
        COUNTING.add_input(huge, record)
    merged = COUNTING.extract_output(COUNTING.merge_accumulators([filled(COUNTING, "ab"), huge]))
    assert (merged.seen, len(merged.sample())) == (count + 7, 2)


def test_a_seed_needs_row_ids():
    with pytest.raises(ValueError, match=r"only with row_id.*every worker.*SampleGlobally"):
        ReservoirCombineFn(2, seed=1)
    fn = ReservoirCombineFn(5, seed=1, row_id=int)
    expected = PriorityReservoir(5, seed=1).extend(range(100), row_ids=range(100)).sample()
    assert apply(range(100), beam.CombineGlobally(fn)) == [expected]
    assert fn.apply(range(100)) == expected


def test_sizes_per_group_are_refused():
    with pytest.raises(ValueError, match="Proportional gives sizes per group"):
        ReservoirCombineFn(Proportional(3))


class RunningCount(beam.DoFn):
    STATE = CombiningValueStateSpec("sample", combine_fn=COUNTING)

    def process(self, pair, state=beam.DoFn.StateParam(STATE)):  # noqa: B008
        state.add(pair[1])
        yield state.read().seen


def test_in_group_by_in_state_and_on_empty_input():
    def build(p):
        numbers = p | beam.Create(range(60))
        by_parity = beam.GroupBy(odd=lambda n: n % 2).aggregate_field(
            lambda n: n, ReservoirCombineFn(3), "sample"
        )
        return {
            "grouped": numbers | by_parity | beam.Map(tuple),
            "state": numbers | beam.WithKeys("all") | beam.ParDo(RunningCount()),
            "empty": numbers | beam.Filter(lambda _: False) | beam.CombineGlobally(COUNTING),
        }

    out = run(build)
    assert sorted([n % 2 for n in sample] for _, sample in out["grouped"]) == [[0] * 3, [1] * 3]
    assert sorted(out["state"]) == list(range(1, 61))
    assert [(r.seen, r.sample()) for r in out["empty"]] == [(0, [])]


def test_state_from_before_an_update_that_changed_k():
    old, new = filled(ReservoirCombineFn(3), range(9)), ReservoirCombineFn(5)
    assert len(new.extract_output(new.add_input(old, 9))) == 3
    with pytest.raises(ValueError, match="cannot merge reservoirs of different k"):
        new.merge_accumulators([old, filled(new, range(9))])
