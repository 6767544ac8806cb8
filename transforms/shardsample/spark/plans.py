"""What a DataFrame's plan tells before any data is read.

The plan is read as text, the only form that Spark Connect shows. Where a platform hides it, every
answer is the cautious one.

Whether a DataFrame gives the same rows every time that it runs.

A wrong yes lets a row fall in two parts, and a wrong no only costs storage. So these lists hold
what is known to be safe. Spark's own word is not enough: it calls `first`, a limit and the time of
day deterministic.
"""

import dataclasses
import re
import warnings
from contextlib import suppress
from itertools import pairwise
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


def _names(text: str) -> frozenset[str]:
    return frozenset(text.lower().split())


_SCANS = _names(
    "Relation LogicalRelation RelationV2 DataSourceV2Relation HiveTableRelation LocalRelation "
    "LogicalRDD OneRowRelation Range CTERelationRef StreamingRelation StreamingRelationV2"
)
_OPERATORS = _SCANS | _names(
    "Project Filter Join Union Except Intersect Distinct Aggregate Expand Generate Sort "
    "Repartition RepartitionByExpression RebalancePartitions ResolvedHint SubqueryAlias View "
    "WithCTE CTERelationDef EventTimeWatermark"
)
# These do not depend on the order of their rows. Some have one name as a class and one in text.
_AGGREGATES = _names(
    "count CountIf count_if min max sum Average avg BoolAnd bool_and BoolOr bool_or "
    "StddevSamp stddev stddev_samp VarianceSamp variance var_samp"
)
# For a plan that is known only as text, where a type or an option looks like a call too.
_CALLS = _AGGREGATES | _names(
    "some decimal char varchar cast try_cast isnull isnotnull isnan coalesce nullif nvl if least "
    "greatest abs round floor ceil pmod sqrt ln log exp power shiftleft shiftright hash xxhash64 "
    "md5 sha1 sha2 hex unhex concat concat_ws lower upper trim ltrim rtrim length substr substring "
    "replace repeat split contains startswith endswith rlike regexp_extract regexp_replace year "
    "month day dayofmonth hour to_date to_timestamp date_add date_sub datediff date_format "
    "date_trunc array map struct named_struct size element_at array_contains explode from_json "
    "get_json_object"
)

_EXPRESSIONS = "org.apache.spark.sql.catalyst.expressions."
_CUT = re.compile(r"\.\.\. \d+ more (field|character)|Truncated plan of")


def is_deterministic(df: Any) -> bool:
    """Where a platform hides the plan, it is not."""
    with suppress(Exception):
        if "_jdf" in vars(df):
            return _by_classes(df)
        return _by_text(df._explain_string(extended=True))
    return False


def _by_classes(df: Any) -> bool:
    """Spark knows which expressions are random or read the clock, a user's functions included."""
    plan = df._jdf.queryExecution().analyzed()
    clock = df.sparkSession._jvm.org.apache.spark.sql.catalyst.trees.TreePattern.CURRENT_LIKE()
    if not plan.deterministic() or plan.containsPattern(clock):
        return False
    # Unlike the plan's text, its JSON is never cut. A node comes just before its first child.
    classes = re.findall(r'"class":"([^"]+)"', plan.toJSON())
    for before, path in pairwise(["", *classes]):
        name = path.rpartition(".")[2].lower()
        if before.endswith(".AggregateExpression"):
            if name not in _AGGREGATES:
                return False
        elif not path.startswith(_EXPRESSIONS) and name not in _OPERATORS:
            return False
    return bool(classes)


def _by_text(text: str) -> bool:
    """Spark Connect shows only text, which Spark cuts after 25 columns."""
    analyzed = text.partition("== Analyzed Logical Plan ==\n")[2]
    analyzed, is_whole, later = analyzed.partition("\n== Optimized Logical Plan ==")
    # A user's function can have any name.
    if not is_whole or "EvalPython" in later:
        return False
    _schema, *lines = analyzed.splitlines()
    for line in lines:
        operator, arguments = re.findall(r"^[ :+~-]*(\w*)(.*)", line.lower())[0]
        if operator in _SCANS:
            continue  # It lists only columns, so a cut hides nothing.
        calls = set(re.findall(r"([^\s([,]+)\(", arguments))
        if operator not in _OPERATORS or _CUT.search(line) or not calls <= _CALLS:
            return False
    return bool(lines)
