"""Every way to run a design. A route takes a promise and a seed, and gives the ids in each part."""

import json
import tempfile
from collections import Counter, defaultdict
from collections.abc import Mapping
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import shardsample
from shardsample import Balanced, Folds, Percent, Proportional
from shardsample.design import reservoirs
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.design.reservoirs import Filler
from shardsample.design.sizes import spelled
from tests.command import job
from tests.every_design.promises import FILE_SIZES, population
from tests.uniformity import sizes_in_a_sample

COLUMNS = ("by", "weight", "row_id", "unit", "cost")
JOB_ENGINES = ["local", *(pytest.param(e, marks=pytest.mark.deployment) for e in ("beam", "spark"))]


def shards():
    ends = np.cumsum(FILE_SIZES)
    return [population().slice(end - n, n) for end, n in zip(ends, FILE_SIZES, strict=True)]


def write_population(folder):
    for number, shard in enumerate(shards()):
        pq.write_table(shard, folder / f"{number}.parquet", row_group_size=1000)
    return folder


def ids(table):
    return table["id"].to_pylist()


def rows_under(path):
    files = sorted(path.glob("*.parquet")) if path.is_dir() else [path]
    return pa.concat_tables(map(pq.read_table, files))


def in_order(parts):
    return {name: sorted(part) for name, part in parts.items()}


def names(promise):
    return list(promise.chances) if promise.is_split else ["sample"]


def with_functions(promise):
    return {n: itemgetter(v) if n in COLUMNS else v for n, v in promise.options.items()}


def flags(promise, scratch):
    """The promise as the command's flags."""
    k, words = promise.k, []
    for name, value in promise.options.items():
        words += [f"--{name.replace('_', '-')}", *[value] * (value is not True)]
    sizes = [*k.values()] if promise.is_split and isinstance(k, Mapping) else [k]
    if floor := getattr(sizes[0], "at_least", 0):
        words += ["--at-least", floor]
    shown = [f"{size.p}%" if isinstance(size, Percent) else size for size in sizes]
    match k:
        case Folds(n):
            return [*words, "--folds", n]
        case Mapping() if promise.is_split:
            return [*words, "--split", ",".join(map("{}={}".format, k, shown))]
        case Mapping() if any(isinstance(size, Percent) for size in k.values()):
            return [*words, "-k", ",".join(f"{key}={spelled(size)}" for key, size in k.items())]
        case Mapping():
            config = scratch / "sizes.toml"
            config.write_text("[k]\n" + "".join(f"{json.dumps(g)} = {k[g]}\n" for g in k))
            return [*words, "--config", config]
        case Proportional(total):
            return [*words, "-k", total, "--allocate", "proportional"]
        case Balanced(each):
            return [*words, "-k", each, "--allocate", "balanced"]
    return [*words, "-k", shown[0]]


class Routes:
    def __init__(self, folder):
        self.folder = folder

    def reservoirs(self, promise, seed):
        """The core, as the adapters use it: fill each shard, merge, share out, and shrink."""
        given = with_functions(promise)
        by, merged = given.pop("by", None), {}
        options = Design.of(promise.k, seed, grouped=bool(by), **given)
        each = Counter(group_name(by(row)) for row in population().to_pylist()) if by else {}
        options = options.counted(len(population()), each.items())
        for number, shard in enumerate(shards()):
            groups = defaultdict(list)
            for row in shard.to_pylist():
                groups[group_name(by(row)) if by else ""].append(row)
            for name, rows in groups.items():
                filled = Filler(options).extend(Filler(options).reservoir(number, name), rows)
                merged[name] = merged[name].merge(filled) if name in merged else filled
        sizes = sizes_in_a_sample(
            options, (reservoirs.population(options, *group) for group in merged.items())
        )
        how = {"replace": True} if options.replace else {}
        samples = (merged[name].shrink(size).sample(**how) for name, size in sizes.items())
        return {"sample": [row["id"] for sample in samples for row in sample]}

    def files(self, promise, seed):
        options = {"seed": seed, "workers": 1, **promise.options}
        if not promise.is_split:
            return {
                "sample": ids(
                    shardsample.sample_files(self.folder, promise.k, **options).to_arrow()
                )
            }
        with tempfile.TemporaryDirectory() as out:
            counts = shardsample.split_files(
                self.folder, promise.k, out + "/{part}.parquet", **options
            )
            parts = {name: ids(rows_under(Path(out, f"{name}.parquet"))) for name in counts.rows}
        assert counts.rows == {name: len(part) for name, part in parts.items()}
        return parts

    def frame(self, promise, seed):
        table, options = population(), {"seed": seed, **promise.options}
        stream = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(700))
        if not promise.is_split:
            return {
                "sample": ids(shardsample.sample_frame(stream, promise.k, **options).to_arrow())
            }
        parts = shardsample.split_frame(stream, promise.k, **options)
        return {name: ids(part) for name, part in parts.items()}

    def written(self, promise, seed, *more, engine=None, ending=".parquet"):
        """The table that the command writes for each part."""
        with tempfile.TemporaryDirectory() as out:
            words = [*flags(promise, Path(out)), "--seed", seed, *more]
            name = "{part}" if promise.is_split else "sample"
            job(self.folder, *words, "-o", f"{out}/{name}{ending}", engine=engine)
            return {name: rows_under(Path(out, name + ending)) for name in names(promise)}

    def command(self, promise, seed, *more, **how):
        return {name: ids(rows) for name, rows in self.written(promise, seed, *more, **how).items()}

    def to_a_folder(self, promise, seed):
        return self.command(promise, seed, "--workers", 1, ending="/")

    def state(self, promise, seed):
        """The files arrive on two days."""
        files, options = sorted(self.folder.iterdir()), {"seed": seed, **promise.options}
        with tempfile.TemporaryDirectory() as out:
            for inputs in (files[2:], files):
                result = shardsample.sample_files(
                    inputs, promise.k, state=f"{out}/state", **options
                )
        return {"sample": ids(result.to_arrow())}

    def spark_frame(self, promise, seed):
        from pyspark.sql import SparkSession

        from shardsample import spark

        frame = SparkSession.getActiveSession().read.parquet(str(self.folder))
        draw = spark.split if promise.is_split else spark.sample
        found = draw(frame, promise.k, seed=seed, **promise.options)
        parts = found if promise.is_split else {"sample": found}
        return {
            name: [row.id for row in part.select("id").collect()] for name, part in parts.items()
        }

    def spark_rdd(self, promise, seed):
        from pyspark import SparkContext

        from shardsample import spark

        rows, given = (
            SparkContext.getOrCreate().parallelize(population().to_pylist(), 2),
            with_functions(promise),
        )
        how = {"replace": True} if given.pop("replace", False) else {}
        if by := given.pop("by", None):
            found = (
                spark.aggregate_by_key(rows.keyBy(by), promise.k, seed, **given).values().collect()
            )
        else:
            found = [spark.aggregate(rows, promise.k, seed, **given)]
        return {"sample": [row["id"] for reservoir in found for row in reservoir.sample(**how)]}

    def beam_elements(self, promise, seed):
        from shardsample.beam import SampleElements, SplitElements

        transform = SplitElements if promise.is_split else SampleElements
        return _on_beam(
            lambda rows: rows | transform(promise.k, seed=seed, **with_functions(promise))
        )

    def beam_lists(self, promise, seed):
        import apache_beam as beam

        from shardsample.beam import SampleGlobally, SamplePerKey

        given = with_functions(promise)
        by = given.pop("by", None)

        def sample(rows):
            if not by:
                return rows | SampleGlobally(promise.k, seed=seed, **given) | beam.FlatMap(list)
            pairs = rows | beam.WithKeys(by) | SamplePerKey(promise.k, seed=seed, **given)
            return pairs | beam.FlatMap(itemgetter(1))

        return _on_beam(sample)


def _on_beam(draw):
    from tests.beam.pipelines import in_bundles, run

    def build(pipeline):
        found = draw(in_bundles(pipeline, [shard.to_pylist() for shard in shards()]))
        return found if isinstance(found, dict) else {"sample": found}

    return {name: [row["id"] for row in rows] for name, rows in run(build).items()}
