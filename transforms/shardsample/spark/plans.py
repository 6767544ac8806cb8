"""A DataFrame's plan tells some things before any data is read, and they are found out here.

`Lineage` knows its files, its partitions and the seeds that were used on it. `is_deterministic`
knows whether it gives the same rows every time. Spark Connect shows a plan only as text. Where a
platform hides it altogether, every answer is the cautious one.
"""

import dataclasses
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.core.draws import derive_seed
from shardsample.design.design import Design

_MARK = re.compile(r"shardsample:(-?\d+:[a-z]+):(\d+)")


T = TypeVar("T")


def ask(question: Callable[[], T], otherwise: T) -> T:
    """Ask the platform something that it may refuse, with any error of its own."""
    with suppress(Exception):
        return question()
    return otherwise


def _is_classic(df: DataFrame) -> bool:
    """Tell whether the DataFrame is in a JVM that we can call, and not behind Spark Connect."""
    return "_jdf" in vars(df)


def _plan_text(df: DataFrame) -> str:
    """Give what `explain` can only print."""
    if _is_classic(df):
        return str(df._jdf.queryExecution().toString())
    return str(df._explain_string(extended=True))  # type: ignore[operator]


class Lineage:
    """A lineage knows where a DataFrame came from.

    `text` is all that `explain` would print, and `physical` is the physical plan at its end.
    """

    def __init__(self, df: DataFrame) -> None:
        self._df, self.text = df, ask(lambda: _plan_text(df), "")
        self.physical = self.text.partition("== Physical Plan ==\n")[2]
        # How many samples and splits in the input's past used each seed, on ids and on positions.
        self._uses = dict(sorted((use, int(count)) for use, count in _MARK.findall(self.text)))

    def files(self) -> int:
        """Count the input's files, or give 0 if they are not known."""
        # PySpark would fetch the names from the JVM one by one.
        df = self._df._jdf if _is_classic(self._df) else self._df
        return ask(lambda: len(df.inputFiles()), 0)

    def partitions(self) -> int:
        """Count the partitions if that runs no job, or else guess from Spark's default of 200."""
        df = self._df
        if _is_classic(df) and self.text and not re.search("Exchange|[Ss]ubquery", self.physical):
            with suppress(Exception):
                return int(df._jdf.queryExecution().toRdd().getNumPartitions())
        return max(200, self.files())

    def take_seed(self, design: Design, has_ids: bool) -> Design:
        """Give the design with the seed to draw by, which is not its own if that was used before.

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
        # Spark Connect has no context.
        batch = ask(
            lambda: self._df.sparkSession.sparkContext.getLocalProperty("streaming.sql.batchId"),
            None,
        )
        if not earlier and batch is None:
            return design
        return dataclasses.replace(design, seed=derive_seed("again", design.seed, earlier, batch))

    def hand_over(self, result: DataFrame, df: DataFrame, has_new_columns: bool) -> DataFrame:
        """Make `df.amount` resolve on the result, and mark its plan with the seeds it has used."""
        if not _is_classic(self._df):
            # Spark Connect finds such a column by the id of the plan that it was taken from.
            step = df._plan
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
    """Make a set of these words, in lower case."""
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
_SHORTENED = re.compile(r"\.\.\. \d+ more (field|character)|Truncated plan of")


def is_deterministic(df: DataFrame) -> bool:
    """Tell whether a DataFrame is known to give the same rows every time that it runs.

    A wrong yes lets a row fall in two parts, and a wrong no only costs storage. So the lists above
    hold what is known to be safe. Spark's own word is not enough: it calls `first`, a limit and the
    time of day deterministic.
    """
    return ask(lambda: _by_classes(df) if _is_classic(df) else _by_text(_plan_text(df)), False)


def _by_classes(df: DataFrame) -> bool:
    """Judge a plan by its classes. Spark knows which expressions are random or read the clock."""
    plan = df._jdf.queryExecution().analyzed()
    jvm: Any = df.sparkSession._jvm  # Java's packages have no types here.
    clock = jvm.org.apache.spark.sql.catalyst.trees.TreePattern.CURRENT_LIKE()
    if not plan.deterministic() or plan.containsPattern(clock):
        return False
    # Unlike the plan's text, its JSON is never shortened. A node comes just before its first child.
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
    """Judge a plan by its text, which Spark shortens after 25 columns."""
    analyzed = text.partition("== Analyzed Logical Plan ==\n")[2]
    analyzed, is_whole, later = analyzed.partition("\n== Optimized Logical Plan ==")
    # A user's function can have any name.
    if not is_whole or "EvalPython" in later:
        return False
    _schema, *lines = analyzed.splitlines()
    for line in lines:
        operator, arguments = re.findall(r"^[ :+~-]*(\w*)(.*)", line.lower())[0]
        if operator in _SCANS:
            continue  # It lists only columns, so shortening hides nothing.
        calls = set(re.findall(r"([^\s([,]+)\(", arguments))
        if operator not in _OPERATORS or _SHORTENED.search(line) or not calls <= _CALLS:
            return False
    return bool(lines)
