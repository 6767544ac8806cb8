import pickle
from fractions import Fraction

import pytest

from shardsample.design.design import Design
from shardsample.design.reservoirs import Filler, Intake
from tests.uniformity import assert_distribution, assert_uniform, rejected


def pushed(options, records, intake=None, step=1):
    intake = intake or Intake(Filler(options).reservoir())
    for record in records:
        if intake.wait >= step:
            intake.wait -= step
        else:
            intake.take(record, Filler(options))
    return intake


@pytest.mark.parametrize(
    "options", [Design.of(0), Design.of(3), Design.of(3, 7), Design.of(3, weight=abs)]
)
def test_the_count_is_exact_at_every_moment(options):
    intake = Intake(Filler(options).reservoir())
    for count in range(1, 500):
        assert pushed(options, [count], intake).read().seen == count


def test_every_subset_is_equally_likely():
    def samples(step):
        return [pushed(Design.of(2), range(24), step=step).read().sample() for _ in range(9000)]

    assert_uniform(samples(1), range(24), 2)
    with rejected():
        assert_uniform(samples(2), range(24), 2)


def test_copies_do_not_share_a_wait():
    options = Design.of(1)

    def both_keep_a_new_record(copy):
        one = pushed(options, [False] * 10)
        pair = [pushed(options, [True] * 10, intake) for intake in (copy(one), one)]
        return all(intake.read().sample()[0] for intake in pair)

    def with_the_wait(intake):
        twin = Intake(intake.read().shrink(1))
        twin.wait, twin._due = intake.wait, intake._due
        return twin

    chances = {True: Fraction(1, 4), False: Fraction(3, 4)}
    copies = [both_keep_a_new_record(lambda i: pickle.loads(pickle.dumps(i))) for _ in range(1000)]
    assert_distribution(copies, chances)
    with rejected():
        assert_distribution([both_keep_a_new_record(with_the_wait) for _ in range(1000)], chances)
