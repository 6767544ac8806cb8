"""Writing a DataFrame's sample with Spark's writers, whole or not at all."""

import csv
import io
import os
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from shardsample.files import InputError, Reading, formats, storage
from shardsample_jobs.console import write_standard_output
from shardsample_jobs.settings import Settings

_CODECS = {"": None, ".gz": "gzip", ".bz2": "bzip2"}


def csv_options(kind: str, reading: Reading) -> dict[str, str]:
    """Spark's defaults escape with a backslash and trim what they write; ordinary CSV does not."""
    return {
        "header": str(reading.header).lower(),
        "sep": reading.delimiter or ("\t" if kind == "tsv" else ","),
        "encoding": reading.encoding or "utf-8",
        "quote": '"' if reading.quotes else "",
        "escape": '"',
        "ignoreLeadingWhiteSpace": "false",
        "ignoreTrailingWhiteSpace": "false",
    }


def write(sample: DataFrame, kind: str, settings: Settings) -> None:
    """A name with a suffix becomes one file. Any other becomes a folder, written in parallel."""
    output, reading = settings.output, settings.request.reading
    is_lines = kind in ("text", "jsonl")
    if output is None:
        _print(sample, is_lines, csv_options(kind, reading))
        return
    plain = storage.strip_suffix(output)
    suffix, packed = os.path.splitext(plain)[1].lower(), output[len(plain) :].lower()
    wanted = formats.format_of(plain) or {".orc": "orc", ".avro": "avro"}.get(suffix)
    if packed not in _CODECS:
        raise InputError(f"{output}: Spark cannot write {packed}; use .gz or .bz2")
    if is_lines and wanted in (None, kind):
        wanted = "text"
    wanted = wanted or (kind if kind in ("csv", "tsv", "json", "orc", "avro") else "parquet")
    options = {"compression": _CODECS[packed]} if packed else {}
    if wanted in ("csv", "tsv"):
        sample, options = _as_text(sample), {**options, **csv_options(wanted, reading)}
    if wanted == "text":
        sample = sample.select("value")
    writer = (sample.coalesce(1) if suffix else sample).write.options(**options)
    with _Beside(sample.sparkSession, output) as staging:
        name = {"tsv": "csv", "jsonl": "json"}.get(wanted, wanted)
        writer.format(name).save(str(staging.path))
        staging.commit(one_file=bool(suffix))


def write_bytes(spark: SparkSession, path: str, data: bytes) -> None:
    if not storage.needs_spark(path):
        storage.Staged(path, data).commit()
        return
    with _Beside(spark, path) as staging:
        stream = staging.store.create(staging.path.suffix("/part-0"))
        stream.write(data)
        stream.close()
        staging.commit(one_file=True)


class _Beside:
    """A hidden folder next to the target, on the target's Hadoop file system."""

    def __init__(self, spark: Any, target: str) -> None:
        self._name = target
        path = spark._jvm.org.apache.hadoop.fs.Path
        # Without a scheme Hadoop would take its default file system, which may not be this disk.
        self._target = path(
            target if storage.scheme(target) else f"file://{os.path.abspath(target)}"
        )
        self.store = self._target.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
        if self.store.getScheme() == "file":
            self.store = self.store.getRawFileSystem()  # The other leaves .crc files around.
        if self.store.isDirectory(self._target):
            raise InputError(f"{target}: this folder exists, and a folder is never replaced")
        self.path = path(self._target.getParent(), f".shardsample-{os.urandom(8).hex()}.tmp")

    def __enter__(self) -> "_Beside":
        return self

    def __exit__(self, *_: object) -> None:
        self.store.delete(self.path, True)

    def commit(self, one_file: bool) -> None:
        source = self.path
        if one_file:
            listed = [status.getPath() for status in self.store.listStatus(self.path)]
            parts = [path for path in listed if path.getName().startswith("part-")]
            if len(parts) != 1:
                raise InputError(f"{self._name}: write to a place that the executors share")
            source = parts[0]
        if self.store.rename(source, self._target):
            return
        # HDFS does not rename over a file, so the old one steps aside until the new is in place.
        aside = self.path.suffix(".old")
        moved = self.store.rename(self._target, aside)
        if not (moved and self.store.rename(source, self._target)):
            if moved:
                self.store.rename(aside, self._target)
            raise InputError(f"{self._name}: the file system refused to put the output in place")
        self.store.delete(aside, False)


def _as_text(sample: DataFrame) -> DataFrame:
    columns = []
    for number, field in enumerate(sample.schema):
        column, kind = F.col(f"c{number}"), field.dataType.typeName()
        if kind in ("array", "map", "struct"):
            column = F.to_json(column)
        columns.append((F.hex(column) if kind == "binary" else column).cast("string"))
    plain = sample.toDF(*(f"c{number}" for number in range(len(columns))))
    return plain.select(*columns).toDF(*sample.columns)


def _print(sample: DataFrame, is_lines: bool, options: dict[str, str]) -> None:
    text = io.StringIO()
    rows = _as_text(sample).toLocalIterator()
    if is_lines:
        text.writelines(f"{row[0]}\n" for row in rows)
    else:
        writer = csv.writer(text, delimiter=options["sep"], lineterminator="\n")
        writer.writerows([sample.columns] if options["header"] == "true" else [])
        writer.writerows(rows)
    write_standard_output(text.getvalue().encode(options["encoding"]))
