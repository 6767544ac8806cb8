"""The public API. Programs are written against it: add to this list, and never change or remove."""

import importlib
import inspect

from shardsample import results
from shardsample_jobs import arguments

API = """
Balanced(k)
    sizes(populations)
Estimate(value, standard_error, low, high)
    high
    low
    standard_error
    value
Folds(n)
Percent(p, at_least=0)
    at_least
    of(n)
PriorityReservoir(k, *, seed=None, shard=0)
    add(item, weight=1.0, row_id=None)
    extend(items, weights=None, row_ids=None)
    from_bytes(data, codec=None)
    k
    merge(other)
    sample(replace=False)
    seen
    shrink(k)
    to_bytes(codec=None)
Proportional(total, at_least=0)
    at_least
    sizes(populations, *, rounding='largest', seed=None)
Reservoir(k, *, seed=None, shard=0)
    add(item)
    extend(items)
    from_bytes(data, codec=None)
    k
    merge(other)
    sample(replace=False)
    seen
    shrink(k)
    to_bytes(codec=None)
choice(items, seed=None)
from_bytes(data, codec=None)
sample(items, k, seed=None)
sample_files(inputs, k, *, seed=None, by=None, weight=None, row_id=None, replace=False, unit=None,
        workers=None, format=None, delimiter=None, escape=None, encoding=None, header=True,
        skip_rows=None, quotes=True, split_size=None, snapshot=None, catalog=None, where=None,
        columns=None, add=None, cost=None, rounding='largest', stable=False, state=None,
        date_format=None, require_k=False, types=None, shuffle=False)
sample_frame(data, k, *, seed=None, by=None, weight=None, row_id=None, replace=False, unit=None,
        where=None, columns=None, add=None, cost=None, rounding='largest', stable=False,
        date_format=None, require_k=False, shuffle=False)
select(items, k, n, seed=None)
split_files(inputs, sizes, output, *, rest='rest', seed=None, by=None, row_id=None, unit=None,
        where=None, columns=None, add=None, rounding='largest', stable=False, workers=None,
        output_format=None, format=None, delimiter=None, escape=None, encoding=None, header=True,
        skip_rows=None, quotes=True, split_size=None, snapshot=None, catalog=None, date_format=None,
        count='units', types=None)
split_frame(data, sizes, *, rest='rest', seed=None, by=None, row_id=None, unit=None, where=None,
        columns=None, add=None, rounding='largest', stable=False, date_format=None, count='units',
        shuffle=False, native=None)
beam.MergeReservoirsFn()
beam.ReservoirCombineFn(k, *, seed=None, weight=None, row_id=None, replace=False,
        as_reservoir=False)
beam.SampleElements(k, seed=None, *, by=None, weight=None, row_id=None, unit=None,
        rounding='largest', stable=False, cost=None)
beam.SampleFiles(pattern, k, seed=None, *, format=None, delimiter=None, encoding=None, header=True,
        skip_rows=None, quotes=True, split_size=134217728, escape=None, snapshot=None, catalog=None,
        by=None, weight=None, row_id=None, as_dicts=False, replace=False, unit=None, where=None,
        columns=None, add=None, cost=None, rounding='largest', stable=False, date_format=None)
beam.SampleGlobally(k, *, seed=None, weight=None, row_id=None, replace=False, as_reservoir=False,
        shard=None)
    with_defaults(has_defaults=True)
    with_fanout(fanout)
    without_defaults()
beam.SamplePerKey(k, *, seed=None, weight=None, row_id=None, replace=False, as_reservoir=False,
        rounding='largest', shard=None)
    with_hot_key_fanout(fanout)
beam.SplitElements(sizes, *, rest='rest', seed=None, by=None, row_id=None, unit=None,
        rounding='largest', stable=False, count='units')
spark.aggregate(rdd, k, seed=None, weight=None, row_id=None, *, shard=None)
spark.aggregate_by_key(pairs, k, seed=None, weight=None, row_id=None, *, rounding='largest',
        shard=None)
spark.collect_sample(col, k, *, seed, row_id, weight=None)
spark.sample(df, k, seed=None, by=None, weight=None, row_id=None, replace=False, *, unit=None,
        store=None, rounding='largest', stable=False, cost=None, add=None)
spark.split(df, sizes, *, rest='rest', seed=None, by=None, row_id=None, unit=None, store=None,
        rounding='largest', stable=False, count='units')
"""
FLAGS = """
-h --help --input -k --k -o --output --seed --config --summary --state --version --by --allocate
--weight --row-id --replace --format --delimiter --encoding --no-header
--no-quotes --escape --skip-rows --snapshot --catalog --engine
--workers --split-size --table --spark-format --export
--unit
--add --at-least --columns --cost --estimate --folds --output-format --require-k --rest --rounding
--split --stable --where
--date-format --count --shuffle --types
"""


def describe(name, value):
    if not callable(value):
        return name
    signature = inspect.signature(value)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature([p for p in parameters if p.name != 'self'])}"


def public_api():
    for prefix in ("", "beam.", "spark."):
        module = importlib.import_module(f"shardsample.{prefix}".rstrip("."))
        for name in module.__all__:
            value = getattr(module, name)
            yield describe(prefix + name, value)
            # Members that only implement Beam's interfaces are Beam's API, not ours.
            foreign = [
                c for c in getattr(value, "__mro__", ()) if "shardsample" not in c.__module__
            ]
            for member in dir(value) if inspect.isclass(value) else ():
                if member[0] != "_" and not any(hasattr(base, member) for base in foreign):
                    yield "    " + describe(member, getattr(value, member))


def test_names_and_signatures():
    assert "\n".join(public_api()) == API.strip().replace("\n        ", " ")


def test_flags():
    assert sorted(arguments.parser()._option_string_actions) == sorted(FLAGS.split())


def test_results():
    def members(kind):
        return [describe(name, getattr(kind, name)) for name in dir(kind) if name[0] != "_"]

    assert members(results.SplitCounts) == ["rows", "seed", "summary"]
    assert members(results.FileSample) == [
        "groups",
        "mean(column, confidence=0.95)",
        "seed",
        "seen",
        "snapshot",
        "summary",
        "to_arrow()",
        "to_native()",
        "to_pandas()",
        "total(column, confidence=0.95)",
        "write(path)",
    ]
