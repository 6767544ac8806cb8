"""What the transforms have in common: sizes, options, types and failures."""

import subprocess
import sys

import apache_beam as beam
import numpy as np
import pytest
from apache_beam import typehints
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.display import DisplayData

from shardsample import Percent, PriorityReservoir, Reservoir
from shardsample.beam import ReservoirCombineFn, SampleElements, SampleGlobally, SamplePerKey
from tests.beam.pipelines import FailsOnce, apply, branches, in_bundles, run

TAKE_OPTIONS = [ReservoirCombineFn, SampleGlobally, SamplePerKey]


def every_api(k, **options):
    """Each gives one list."""
    return {
        ("globally", k): SampleGlobally(k, **options),
        ("per key", k): beam.WithKeys("all") | SamplePerKey(k, **options) | beam.Values(),
        ("elements", k): SampleElements(k, **options) | beam.combiners.ToList(),
    }


@pytest.mark.parametrize("seed", [None, 1])
def test_the_size_is_k_or_everything(seed):
    sizes = {0: 0, 2: 2, 10**15: 3}
    transforms = {name: t for k in sizes for name, t in every_api(k, seed=seed).items()}
    shards = [[], [1], [2, 3], []]
    out = run(lambda p: branches(in_bundles(p, shards), transforms), direct_num_workers=2)
    for (api, k), [sample] in out.items():
        assert len(sample) == len(set(sample) & {1, 2, 3}) == sizes[k], api


def test_empty_input():
    transforms = {
        "list": SampleGlobally(2),
        "seed": SampleGlobally(2, seed=1, replace=True).with_fanout(2),
        "restored": SampleGlobally(2).without_defaults().with_defaults(),
        "no default": SampleGlobally(2).without_defaults(),
        "keys": beam.WithKeys("all") | SamplePerKey(2),
        "elements": SampleElements(2),
        "count": SampleGlobally(2, as_reservoir=True) | beam.Map(lambda r: r.seen),
    }
    out = run(lambda p: branches(in_bundles(p, [[]]), transforms))
    assert list(out.values()) == [[[]], [[]], [[]], [], [], [], [0]]


def test_a_reservoir_has_the_exact_count():
    transforms = {k: SampleGlobally(k, as_reservoir=True).with_fanout(2) for k in (0, 3)}
    shards = [range(7), range(5000)]
    out = run(lambda p: branches(in_bundles(p, shards), transforms), direct_num_workers=2)
    for k, [reservoir] in out.items():
        assert isinstance(reservoir, Reservoir)
        assert (reservoir.seen, len(reservoir.sample())) == (5007, k)


def test_weight_zero_is_counted_and_never_drawn():
    transforms = {
        "some": SampleGlobally(2, weight=float, as_reservoir=True),
        "none": SampleGlobally(2, weight=lambda _: 0, seed=1, as_reservoir=True),
    }
    out = run(lambda p: branches(in_bundles(p, [[0, 1]]), transforms))
    assert [(r.seen, r.sample()) for [r] in out.values()] == [(2, [1]), (2, [])]


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (SampleGlobally(1, weight=lambda n: -n), "bad weight -7"),
        (SampleGlobally(1, weight=lambda _: None, seed=1), "bad weight None"),
        (SampleGlobally(1, row_id=lambda _: None), "a row id cannot be null"),
    ],
    ids=["negative", "missing", "null id"],
)
def test_a_bad_record_is_named(transform, message):
    with pytest.raises(Exception, match=message):
        apply([7], transform)


@pytest.mark.filterwarnings("ignore:the sample holds a row id more than once")
def test_records_are_never_compared():
    records = [{"a": 1}, {"a": 1}, np.arange(3), np.arange(3), None, None]
    transforms = {
        **every_api(4),
        **every_api(5, seed=1),
        ("tied", 3): SampleGlobally(3, seed=1, row_id=lambda _: 0),
    }
    out = run(lambda p: branches(in_bundles(p, [records]), transforms))
    assert all(len(sample) == k for (_, k), [sample] in out.items())


@pytest.mark.parametrize("api", [*TAKE_OPTIONS, SampleElements])
def test_a_bad_k_or_seed_is_refused_in_the_same_words(api):
    with pytest.raises(ValueError, match=r"^k must be 0 or more, not -1$"):
        api(-1)
    with pytest.raises(TypeError, match=r"^k must be a whole number, not True$"):
        api(True)
    with pytest.raises(TypeError, match=r"^seed must be a whole number, not '7'$"):
        api(1, seed="7")


@pytest.mark.parametrize("api", TAKE_OPTIONS)
def test_options_without_meaning_are_refused(api):
    for name, value in {"weight": float, "row_id": str, "as_reservoir": True}.items():
        with pytest.raises(ValueError, match=f"replace cannot be combined with {name}"):
            api(1, replace=True, **{name: value})
    with pytest.raises(TypeError, match="weight must be a function of the record"):
        api(1, weight=["price", "tax"])
    with pytest.raises(ValueError, match=f"^{api.__name__} cannot take a Percent"):
        api(Percent(10))


def orders(p):
    return p | beam.Create(range(40)) | beam.Map(lambda n: beam.Row(id=int(n), price=int(n % 2)))


def test_field_names_pick_what_functions_pick():
    options = {"seed": 1, "weight": "price", "row_id": ["id", "price"]}
    transforms = {
        "combine": beam.CombineGlobally(ReservoirCombineFn(5, **options)),
        "globally": SampleGlobally(5, **options),
        "per key": beam.Map(lambda row: (1, row)) | SamplePerKey(5, **options) | beam.Values(),
    }
    expected = PriorityReservoir(5, seed=1)
    for n in range(40):
        expected.add(n, n % 2, (n, n % 2))
    for [sample] in run(lambda p: branches(orders(p), transforms)).values():
        assert [row.id for row in sample] == expected.sample()


def test_a_field_that_is_not_there_is_refused_while_building():
    p = beam.Pipeline(FnApiRunner())
    with pytest.raises(ValueError, match="weight: no field 'cost' among id, price"):
        orders(p) | SampleGlobally(1, weight="cost")
    with pytest.raises(TypeError, match=r"row_id='id' names a field, but .* no schema"):
        p | "lines" >> beam.Create(["a line"]) | SampleGlobally(2, row_id="id")


def test_a_bad_fanout_is_refused():
    with pytest.raises(ValueError, match="fanout must be 0 or more"):
        SampleGlobally(1).with_fanout(-1)


@pytest.mark.parametrize("seed", [None, 1])
def test_type_hints_follow_the_input(seed):
    p = beam.Pipeline(FnApiRunner())
    words, pairs = p | "words" >> beam.Create(["a"]), p | "pairs" >> beam.Create([("a", 1)])
    assert (words | SampleGlobally(1, seed=seed)).element_type == typehints.List[str]
    assert (words | SampleElements(1, seed=seed)).element_type is str
    assert (words | beam.CombineGlobally(ReservoirCombineFn(1))).element_type == typehints.List[str]
    per_key = pairs | SamplePerKey(1, seed=seed)
    assert per_key.element_type == typehints.KV[str, typehints.List[int]]
    p.to_runner_api()
    with pytest.raises(typehints.TypeCheckError):
        words | SamplePerKey(2, seed=seed)


def test_the_hints_hold_when_checked_at_run_time():
    transforms = {
        **every_api(2),
        **every_api(3, seed=1),
        "fanout": SampleGlobally(2, as_reservoir=True).with_fanout(2),
    }
    out = run(lambda p: branches(p | beam.Create(range(9)), transforms), runtime_type_check=True)
    assert all(len(outputs) == 1 for outputs in out.values())


@pytest.mark.parametrize("api", TAKE_OPTIONS)
def test_labels_and_display_data(api):
    sampler = api(3, seed=7, row_id=str)
    shown = {item.key: item.value for item in DisplayData.create_from(sampler).items}
    assert shown == {"k": 3, "seed": 7, "row_id": "str"}
    assert sampler.default_label() == f"{api.__name__}(3)"


def test_a_bundle_that_fails_and_is_retried_counts_once(tmp_path):
    def counted(api, name):
        return api(100, weight=FailsOnce(tmp_path / name), as_reservoir=True)

    transforms = {
        "globally": counted(SampleGlobally, "globally"),
        "per key": beam.WithKeys("all") | counted(SamplePerKey, "per key") | beam.Values(),
        "windows": beam.WindowInto(beam.window.FixedWindows(60))
        | counted(SampleGlobally, "windows").without_defaults(),
    }

    def build(p):
        numbers = p | beam.Create([range(100)]) | beam.FlatMap(iter)
        return branches(numbers | beam.Map(beam.window.TimestampedValue, 0), transforms)

    # This is the one local runner that retries a bundle.
    for name, [reservoir] in run(build, BundleBasedDirectRunner()).items():
        assert (tmp_path / name).exists()
        assert (reservoir.seen, sorted(reservoir.sample())) == (100, list(range(100)))


def test_bundles_that_run_twice_give_the_right_size():
    transforms = every_api(30)
    out = run(
        lambda p: branches(in_bundles(p, [range(99)]), transforms), FnApiRunner(bundle_repeat=1)
    )
    assert all(len(set(sample)) == len(sample) == 30 for runs in out.values() for sample in runs)


def test_without_beam_the_import_names_the_extra():
    code = "import sys; sys.modules['apache_beam'] = None; import shardsample.beam"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.count("Traceback") == 1
    assert done.stderr.splitlines()[-1].startswith("ImportError: ")
    assert done.stderr.endswith("shardsample[beam]\n")
