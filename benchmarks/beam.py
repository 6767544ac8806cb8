"""The Beam transforms against Beam's own `Sample`, on the embedded runner in one process."""

from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

from benchmarks.contest import Contest, Entry

ELEMENTS = 1_000_000
K = 1000
K_PER_KEY = 10


KEY_KINDS = {"integer": int, "tuple": lambda n: ("NO", n)}


def _source(_: bytes, keys: int | None, kind: str):
    values = range(ELEMENTS)
    if keys is None:
        return values
    return zip(islice(cycle(map(KEY_KINDS[kind], range(keys))), ELEMENTS), values, strict=True)


def prepare(build: Callable, size_of: Callable) -> Callable[[], int]:
    import apache_beam as beam

    import shardsample.beam

    def tally(result):
        beam.metrics.Metrics.counter("benchmark", "size").inc(size_of(result))

    def run() -> int:
        pipeline = beam.Pipeline(options=beam.pipeline.PipelineOptions([], runner="FnApiRunner"))
        pipeline | build(beam, shardsample.beam) | beam.Map(tally)
        counters = pipeline.run().metrics().query()["counters"]
        return sum(counter.committed for counter in counters if counter.key.metric.name == "size")

    return run


def _entry(name: str, size: int, build: Callable, size_of: Callable, keys=None, kind=""):
    def after_source(beam, ours):
        return beam.Impulse() | beam.FlatMap(_source, keys, kind) | build(beam, ours)

    return Entry(name, size, partial(prepare, after_source, size_of))


def _nothing(beam, _):
    class Nothing(beam.DoFn):
        def process(self, element):
            pass

    return beam.ParDo(Nothing())


def _count_per_key(beam, _):
    return beam.combiners.Count.PerKey()


def _per_key(keys: int, kind: str = "integer") -> Contest:
    def entry(name, build):
        return _entry(name, keys * K_PER_KEY, build, lambda pair: len(pair[1]), keys, kind)

    return Contest(
        f"SamplePerKey, k = {K_PER_KEY}, {keys:,} {kind} keys",
        entry("SamplePerKey", lambda _, ours: ours.SamplePerKey(K_PER_KEY)),
        [
            entry(
                "Sample.FixedSizePerKey",
                lambda beam, _: beam.combiners.Sample.FixedSizePerKey(K_PER_KEY),
            )
        ],
        [_entry("Count.PerKey", ELEMENTS, _count_per_key, lambda pair: pair[1], keys, kind)],
    )


_PEER = _entry(
    "Sample.FixedSizeGlobally", K, lambda beam, _: beam.combiners.Sample.FixedSizeGlobally(K), len
)

CONTESTS = [
    Contest(
        "ReservoirCombineFn, 1M elements",
        _entry(
            "ReservoirCombineFn",
            K,
            lambda beam, ours: beam.CombineGlobally(ours.ReservoirCombineFn(K)),
            len,
        ),
        [_PEER],
        [_entry("Count.Globally", ELEMENTS, lambda beam, _: beam.combiners.Count.Globally(), int)],
    ),
    Contest(
        "SampleGlobally, 1M elements",
        _entry("SampleGlobally", K, lambda _, ours: ours.SampleGlobally(K), len),
        [_PEER],
        [_entry("a DoFn that does nothing", 0, _nothing, len)],
    ),
    _per_key(10),
    _per_key(20, "tuple"),
    _per_key(50_000),
]
