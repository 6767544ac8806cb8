"""What a DataFrame's plan tells before any data is read.

The plan is read as text, the only form that Spark Connect shows. Where a platform hides it, every
answer is the cautious one.
"""

import dataclasses
import re
import warnings
from contextlib import suppress
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.core.draws import derive_seed
from shardsample.design.design import Design

_MARK = re.compile(r"shardsample:(-?\d+:[a-z]+):(\d+)")


class Lineage:
    def __init__(self, df: Any) -> None:
        self._df = df
        self._is_classic = "_jdf" in vars(df)
        self.text = ""
        with suppress(Exception):  # `explain` can only print it.
            if self._is_classic:
                self.text = self._df._jdf.queryExecution().toString()
            else:
                self.text = self._df._explain_string(extended=True)
        self.physical = self.text.partition("== Physical Plan ==\n")[2]
        # How many samples and splits in the input's past used each seed, on ids and on positions.
        self._uses = dict(sorted((use, int(count)) for use, count in _MARK.findall(self.text)))

    def files(self) -> int:
        with suppress(Exception):
            # PySpark would fetch the names from the JVM one by one.
            return len((self._df._jdf if self._is_classic else self._df).inputFiles())
        return 0

    def partitions(self) -> int:
        """Exact where asking runs no job. Otherwise a guess, from Spark's default for a shuffle."""
        if self._is_classic and self.text and not re.search("Exchange|[Ss]ubquery", self.physical):
            with suppress(Exception):
                return int(self._df._jdf.queryExecution().toRdd().getNumPartitions())
        return max(200, self.files())

    def take_seed(self, design: Design, has_ids: bool) -> Design:
        """The options with the seed to draw by, which is not theirs if that was used before.

        One seed gives the same draw to the same position, so a second step would follow the first.
        """
        if design.seed is None:
            return design.seeded()
        use = f"{design.seed}:{'ids' if has_ids else 'positions'}"
        earlier = self._uses.get(use, 0)
        self._uses[use] = earlier + 1
        if has_ids:
            if earlier:
                warnings.warn(
                    f"seed {design.seed} already chose some of these rows by their ids, and it "
                    "favours the same ids again; give each step a seed of its own",
                    stacklevel=4,
                )
            return design
        batch = None
        with suppress(Exception):  # Spark Connect has no context.
            batch = self._df.sparkSession.sparkContext.getLocalProperty("streaming.sql.batchId")
        if not earlier and batch is None:
            return design
        return dataclasses.replace(design, seed=derive_seed("again", design.seed, earlier, batch))

    def hand_over(self, result: DataFrame, df: DataFrame, has_new_columns: bool) -> DataFrame:
        """Make `df.amount` resolve on the result, and mark its plan with the seeds it has used."""
        if not self._is_classic:
            # Spark Connect finds such a column by the id of the plan that it was taken from.
            step: Any = df._plan
            while step is not None:
                result = result.filter(F.lit(True))
                # The attribute's name changed in Spark 4.
                vars(result._plan).update(_plan_id=step._plan_id, _root_plan_id=step._plan_id)
                step = step._child
        elif has_new_columns:
            # A union's columns are those of its first input, which the optimizer then drops.
            result = df.filter(F.lit(False)).union(result)
        marks = " ".join(f"shardsample:{use}:{count}" for use, count in self._uses.items())
        return result.filter(F.lit(marks).isNotNull())
