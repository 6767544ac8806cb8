"""The job's input is opened here by Spark's own readers, which give its rows, columns and files."""

import glob
import os
import re
from contextlib import suppress
from functools import cached_property
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import (
    BooleanType,
    DataType,
    NumericType,
    StringType,
    StructField,
    StructType,
)

from shardsample.files import InputError, formats, match_column, output, storage
from shardsample.spark.storage import escaped
from shardsample_jobs.settings import Settings
from shardsample_jobs.spark_readers import exact, writing
from shardsample_jobs.usage import UsageError

_PLACES = {"source_file": "file_path", "source_row": "row_index"}
# These tell the types of their partitions, which other formats have only in their folders' names.
_TABLE_FORMATS = ("delta", "hudi", "iceberg")
_GUESSES_TYPES = "spark.sql.sources.partitionColumnTypeInference.enabled"


class Input:
    """An input is the table or the files that the settings name, as Spark has opened them.

    `rows` has the columns c0, c1 and so on, so that no name of the user's is parsed as SQL. After
    those come `source_file` and `source_row`, if they are to be added.
    """

    def __init__(self, spark: SparkSession, settings: Settings) -> None:
        self._settings, request = settings, settings.request
        self.name = settings.table or settings.inputs[0]
        # Spark would read the folders `version=1.1` and `version=1.10` as one number, and a time
        # in the session's zone. So their values stay text, as they do on our own readers.
        before = spark.conf.get(_GUESSES_TYPES) or "true"
        spark.conf.set(_GUESSES_TYPES, False)
        try:
            self._df, self.kind = _read(spark, settings)
        finally:
            spark.conf.set(_GUESSES_TYPES, before)
        if self.kind in ("text", "jsonl") and (request.columns or request.add):
            advice = "; give --spark-format json" if self.kind == "jsonl" else ""
            raise UsageError(
                f"Spark's readers copy the lines of {self.kind} whole, so they take no --columns "
                f"or --add{advice}"
            )
        places = {name: self._place(name) for name in request.add if name in _PLACES}
        numbers = [f"c{number}" for number in range(len(self._df.columns))]
        self.rows = self._df.select("*", *places.values()).toDF(*numbers, *places)

        chosen = [self._find(name) for name in request.columns or ()]
        self._shown = chosen or list(zip(map(F.col, numbers), self._df.columns, strict=True))
        for name in request.add:
            if name in (own.lower() for _, own in self._shown):
                raise ValueError(f"the data already has a column {name!r}, so it cannot be added")
            self._shown.append((F.col(name), name))

    def column(self, name: str) -> Column:
        """Find the column of that name in `rows` or else, if it has dots, the nested field."""
        if self.kind != "jsonl":
            return self._find(name)[0]
        whole = _json_field([name])
        if self._is_from_a_folder(name):  # A record's own field wins, even if it is null.
            is_own = F.array_contains(F.json_object_keys("c0"), name)
            return F.when(is_own, whole).otherwise(self._find(name)[0])
        return F.coalesce(whole, _json_field(name.split("."))) if "." in name else whole

    def is_text(self, name: str) -> bool:
        """Tell whether the column is text for want of types, so it may hold numbers or dates."""
        kind = self.rows.select(self.column(name)).schema[0].dataType
        is_untyped = self.kind in ("csv", "tsv", "jsonl") or self._is_from_a_folder(name)
        return is_untyped and isinstance(kind, StringType)

    def numbers(self, name: str) -> Column:
        """Read a column as numbers, with null for a missing value. Raise if its type has none."""
        column = self.column(name)
        if self.is_text(name):
            return exact.numeral(column).cast("double")
        kind = self.rows.select(column).schema[0].dataType
        if not isinstance(kind, NumericType | BooleanType):
            raise InputError(
                f"{self.name}: {name!r} is of type {kind.simpleString()}, not a number"
            )
        return column.cast("double")

    def shown(self, rows: DataFrame) -> DataFrame:
        """Select the output's columns, from those of `rows` and any sample weight."""
        columns, names = zip(*self._shown, strict=True)
        return rows.select(*columns).toDF(*names)

    def guard(self) -> output.Guard:
        """Make the guard that keeps the output away from this input."""
        files, folders = [*map(storage.as_path, self._files)], self._settings.inputs
        if self._settings.table and files:
            # The table's folder is the one above any column=value folders.
            folders = tuple({re.sub(r"(/[^/]+=[^/]*)*/[^/]*$", "", path) for path in files})
        return output.Guard(folders, files)

    def versions(self) -> list[dict[str, str | int | None]]:
        """List each file with its size and its time, for the summary. None is opened."""
        if not self._files:
            return [{"path": self.name, "version": None}]
        reader = self._df.sparkSession.read.format("binaryFile").option("recursiveFileLookup", True)
        files = reader.load([*map(escaped, self._files)])
        return [
            {"path": storage.as_path(unquote(path)), "size": size, "version": str(time)}
            for path, size, time in sorted(
                files.select("path", "length", F.unix_millis("modificationTime")).collect()
            )
        ]

    @cached_property
    def _files(self) -> list[str]:
        return [*map(unquote, self._df.inputFiles())]

    def _is_from_a_folder(self, name: str) -> bool:
        """Tell whether `column=value` folders give this column. All the files have the same."""
        if self._settings.table or self.kind in _TABLE_FORMATS or not self._files:
            return False
        named = map(unquote, re.findall(r"/([^/=]+)=[^/]*(?=/)", self._files[0]))
        columns = [column for column in named if column in self._df.columns]
        return match_column(name, columns, "the input") is not None

    def _find(self, name: str) -> tuple[Column, str]:
        """Find the column, and its name as the data spells it."""
        df, steps = self._df, []
        is_whole = match_column(name, df.columns, "the input") is not None
        column: Column | None = None
        parent: DataType = df.schema
        for step in [name] if is_whole else name.split("."):
            fields = parent.fields if isinstance(parent, StructType) else []
            index = match_column(step, [field.name for field in fields], "the input")
            if index is None:
                known = ", ".join(map(repr, df.columns))
                raise ValueError(f"no column {name!r}; the columns are {known}")
            column = F.col(f"c{index}") if column is None else column[fields[index].name]
            parent = fields[index].dataType
            steps.append(fields[index].name)
        assert column is not None
        return column, ".".join(steps)

    def _place(self, name: str) -> Column:
        """Give `source_file` or `source_row`, from the metadata that Spark keeps of each row."""
        fields: list[str] = []
        # A column of the user's would hide Spark's own.
        if "_metadata" not in map(str.lower, self._df.columns):
            with suppress(AnalysisException):
                fields = self._df.select("_metadata").select("_metadata.*").columns
        if _PLACES[name] not in fields:
            raise UsageError(
                f"Spark's reader does not tell the {name} of {self.name}; it tells files for a "
                "table of files, and rows only for Parquet"
            )
        column = F.col("_metadata")[_PLACES[name]]
        if name == "source_row":
            return column
        # Spark gives a URI, in which a plus is no space.
        path = F.url_decode(F.regexp_replace(column, r"\+", "%2B"))
        return F.regexp_replace(path, "^file:(//)?", "")


def _read(spark: SparkSession, settings: Settings) -> tuple[DataFrame, str]:
    """Open the rows and name their format. Lines stay whole, and CSV values stay text."""
    if settings.table:
        return spark.read.table(settings.table), "parquet"
    paths, reading = list(map(_anchored, settings.inputs)), settings.request.reading
    if any(path.startswith("file:") for path in paths):
        # Executors would list many paths, and silently drop those that their own disks lack.
        spark.conf.set("spark.sql.sources.parallelPartitionDiscovery.threshold", 2**31 - 1)
    named = formats.format_of(storage.strip_suffix(paths[0]))
    kind = settings.spark_format or reading.format or named
    if kind is None:
        raise UsageError(f"{paths[0]}: the name does not tell the format; give --spark-format")
    if reading.escape and kind not in ("csv", "tsv"):
        raise UsageError(f"--escape has no meaning for the format {kind}")
    if kind in ("text", "jsonl"):
        lines = spark.read.text(paths)
        return (lines if kind == "text" else lines.where(F.col("value").rlike(r"\S"))), kind
    if kind in ("csv", "tsv"):
        options = writing.csv_options(kind, reading)
        return spark.read.options(**options, multiLine=True, enforceSchema=False).csv(paths), kind
    return spark.read.format(kind).load(paths if len(paths) > 1 else paths[0]), kind


def _anchored(path: str) -> str:
    """Make a path on this disk say so, or Spark would try its default file system."""
    is_local = not storage.scheme(path) and (os.path.exists(path) or glob.glob(path))
    return f"file://{os.path.abspath(path)}" if is_local else path


def _json_field(path: list[str]) -> Column:
    """Read the field at this path in a line of JSON, as text."""
    value = F.col("c0")
    for name in path:  # An object that is read as text stays JSON, for the next step to parse.
        value = F.from_json(value, StructType([StructField(name, StringType())]))[name]
    return value
