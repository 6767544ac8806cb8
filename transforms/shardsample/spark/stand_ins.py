"""These routes sample small stand-ins first, and then fetch the rows that they stand for.

- With `unit`, one row stands for each unit, and the unit's rows follow it.
- For a small sample of many files, a row's place stands for the row, and only the files that were
  hit are read in full. Only a plan that filters and projects one Parquet or ORC scan comes this
  way. After a join, a union or `explode`, a row of a file is no longer one row of the input.
"""

import re
from collections import Counter
from itertools import chain

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.design.parts import UNIT_IN_TWO_GROUPS
from shardsample.spark import columns as c
from shardsample.spark import ranks, sampling
from shardsample.spark.dataset import Dataset
from shardsample.spark.storage import Storage

_LONE_SCAN = re.compile(
    r"(?:[ +-]*(?:\*\(\d+\) )?(?:Project|Filter|ColumnarToRow)\b.*\n)*"
    r"[ +-]*FileScan (parquet|orc) .*\s*"
)
_FILES_PER_ROW = 4
_MAX_ROWS = 5000


def distinct_units(
    dataset: Dataset, rows: DataFrame, storage: Storage, *totals: Column
) -> DataFrame:
    """Make one row for each unit, materialized, with the working columns and any other `totals`."""
    alike = rows.groupBy(*dataset.ids, *dataset.keys, c.DRAW, c.INVALID)
    units = alike.agg(F.count("*").alias(c.TIMES), *totals)
    # Units are never tied, so a position is needed only where rows are spread by it.
    units = units.withColumns({c.WEIGHT: F.lit(1.0), c.POSITION: F.shiftleft(c.DRAW, 33)})
    if not dataset.key_fields:
        return storage.materialize(units.drop(*dataset.ids))
    homes = F.count("*").over(Window.partitionBy(*dataset.ids))
    units = storage.materialize(units.withColumn(c.TWICE, (homes > 1) & ~F.col(c.INVALID)))
    for unit in units.filter(c.TWICE).select(*dataset.ids).take(1):
        name = ", ".join(repr(part.decode(errors="replace")) for part in unit)
        raise ValueError(f"{UNIT_IN_TWO_GROUPS} (one such unit is {name})")
    return units.drop(*dataset.ids, c.TWICE)


def draw_units(dataset: Dataset, storage: Storage, must_hold: bool = False) -> sampling.Drawn:
    """Draw a sample of the units, with all their rows.

    The input is read twice, so it is materialized unless it is known to hold still. This begins
    again with `must_hold` if the chosen units turn out to have other rows than were counted.
    """
    is_held = must_hold or not dataset.is_deterministic()
    rows = storage.materialize(storage.settle(dataset.rows())) if is_held else dataset.rows()
    on, units = [c.DRAW, *dataset.keys], distinct_units(dataset, rows, storage)
    chosen, count, _ = sampling.draw(dataset, units, storage)
    last, size = chosen.agg(F.max(c.DRAW), F.coalesce(F.sum(c.TIMES), F.lit(0))).collect()[0]
    # The filter spares most rows the join, which for many units is a shuffle.
    near = rows.filter(F.col(c.DRAW) <= F.lit(last))
    few = (count or 0) <= c.MAX_BROADCAST
    if dataset.adds_weight:
        members = c.join(near, chosen.select(*on, c.SAMPLE_WEIGHT), on, few)
    else:
        members = c.join(near, chosen.select(*on), on, few, "left_semi")
    members = storage.materialize(c.strip(members))
    if not is_held and members.count() != size:
        return draw_units(dataset, storage, must_hold=True)
    counts = F.sum(c.TIMES).alias(c.SEEN), F.count("*").alias(c.POPULATION)
    return sampling.Drawn(members, size, units.groupBy(*dataset.keys).agg(*counts))


def draw_by_file(dataset: Dataset, storage: Storage) -> sampling.Drawn | None:
    """Draw a plain sample by its rows' places. Give None if that gains little or cannot be done."""
    k, lineage, df = dataset.design.size.number, dataset.lineage, dataset.df
    scan = _LONE_SCAN.fullmatch(lineage.physical)
    if not (scan and k is not None and sampling.is_plain(dataset) and storage.is_firm):
        return None
    if k > _MAX_ROWS or k * _FILES_PER_ROW > lineage.files() or not dataset.is_deterministic():
        return None
    # A column of the user's would hide Spark's own `_metadata`. The text may leave columns out.
    if "_metadata" in " ".join([lineage.text, *df.columns]).lower():
        return None
    try:
        metadata = df["_metadata"]
        df.select(metadata).isLocal()  # Spark Connect looks for it only now.
    except AnalysisException:  # A view does not pass it on.
        return None

    is_parquet = scan[1] == "parquet"
    path, name = metadata["file_path"], metadata["file_name"]
    index = metadata["row_index"] if is_parquet else F.monotonically_increasing_id()
    # As one column, which Spark then builds only for the few rows that may win.
    chosen = sampling.draw(dataset, dataset.rows(df.select(metadata.alias("place"))), storage).rows
    places = [row["place"] for row in chosen.collect()]

    # Spark skips files by their names. Two folders may share one, so the path decides.
    hit = df.filter(name.isin(sorted({place["file_name"] for place in places})))
    hit = hit.withColumns({c.FILE: path, c.INDEX: index})
    if is_parquet:
        picks = [(place["file_path"], place["row_index"]) for place in places]
    else:
        picks = _pick_again(dataset, hit, Counter(place["file_path"] for place in places))
    is_picked = F.concat_ws(" ", c.FILE, c.INDEX).isin([f"{file} {n}" for file, n in picks])
    rows = hit.filter(F.col(c.INDEX).isin([n for _, n in picks]) & is_picked)
    rows = storage.materialize(c.strip(rows).limit(len(picks) + 1))
    # There are more if a file is in the input twice, and fewer if one has changed.
    return sampling.Drawn(rows, len(picks)) if rows.count() == len(picks) else None


def _pick_again(dataset: Dataset, hit: DataFrame, counts: Counter[str]) -> list[tuple[str, int]]:
    """Draw anew, as many from each file as before, since Spark cannot number ORC's rows."""
    draw = c.random_bits(dataset.design.seed, "file", c.INDEX)
    rows = hit.select(c.FILE, c.INDEX).withColumns(dict.fromkeys(c.ORDER, draw))
    wanted = F.create_map(*map(F.lit, chain(*counts.items())))[F.col(c.FILE)]
    rank = F.col(c.RANK)
    best = ranks.by_group(rows, [c.FILE]).filter(rank <= max(counts.values(), default=0))
    return [(row[c.FILE], row[c.INDEX]) for row in best.filter(rank <= wanted).collect()]
