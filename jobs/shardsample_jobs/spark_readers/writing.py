"""Writing a sample or the parts of a split with Spark's writers."""

import csv
import dataclasses
import io
import os
from collections.abc import Callable
from contextlib import ExitStack

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from shardsample.files import InputError, Reading, formats, storage
from shardsample.files.commit import output
from shardsample_jobs import job
from shardsample_jobs.console import write_standard_output
from shardsample_jobs.settings import Settings
from shardsample_jobs.spark_readers.staging import Staging, escaped, other_parts

_CODECS = {".gz": "gzip", ".bz2": "bzip2"}
_WAY_OUT = "write to a URL or a shared folder, or use -o - to get the rows on standard output"


def csv_options(kind: str, reading: Reading) -> dict[str, str]:
    """Spark's defaults escape with a backslash and trim what they write; ordinary CSV does not."""
    return {
        "header": str(reading.header).lower(),
        "sep": reading.delimiter or ("\t" if kind == "tsv" else ","),
        "encoding": reading.encoding or "utf-8",
        "quote": '"' if reading.quotes else "",
        "escape": reading.escape or '"',
        "ignoreLeadingWhiteSpace": "false",
        "ignoreTrailingWhiteSpace": "false",
    }


def check(settings: Settings, guard: output.Guard) -> None:
    """What can be told of the paths without Spark."""
    to = settings.destination()
    if to is None:
        job.check_destinations(settings, guard)
    for path in to.paths if to else ():
        is_folder = _is_folder(settings)
        file = f"{path.rstrip('/')}/part-0" if is_folder else path
        job.check_destinations(dataclasses.replace(settings, output=file), guard)
        if is_folder and settings.summary and storage.would_list(path, settings.summary):
            raise InputError(
                f"{settings.summary}: the summary would lie among the rows; write it elsewhere"
            )


def rehearse(df: DataFrame, kind: str, settings: Settings, guard: output.Guard) -> None:
    """Stage a sample of no rows, so that an output that cannot work is refused before the scan."""
    check(settings, guard)
    if not settings.output:
        _printed_format(kind, settings)
        return
    spark, is_folder = df.sparkSession, _is_folder(settings)
    if parts := settings.request.design.parts:
        for path in other_parts(spark, settings.output, parts.names, is_folder):
            if not guard.is_read(path) and path != settings.summary:
                raise InputError(
                    f"{path}: this could be a part of an earlier split, which must not lie beside "
                    "the new ones; remove it, or write to a folder of its own"
                )
    staged = [Staging(spark, path, is_folder) for path in _paths(settings)]
    if is_folder and all(staging.is_finished() for staging in staged):
        raise InputError(
            f"{staged[0].name}: the folder holds a finished result, and is never replaced; "
            "remove it, or write elsewhere"
        )
    for staging in staged:
        staging.require_outside_results()
    with staged[0] as first:
        _stage(df.limit(0), 0, kind, first, settings)


def write(
    parts: list[DataFrame], counts: list[int], kind: str, settings: Settings, summary: bytes | None
) -> None:
    """A sample is one part. Nothing is put in place until the parts and summary are written."""
    spark = parts[0].sparkSession
    with ExitStack() as cleanup:
        staged = [
            cleanup.enter_context(Staging(spark, path, _is_folder(settings)))
            for path in _paths(settings)
        ]
        for part, count, staging in zip(parts, counts, staged, strict=False):
            _stage(part, count, kind, staging, settings)
        commit_summary = _stage_summary(spark, settings.summary, summary, cleanup)
        if not staged:
            _print(parts[0], _printed_format(kind, settings), _dialect(settings))
        # Old parts go first, so that none can be left beside a new one.
        for staging in staged if len(staged) > 1 else ():
            staging.clear()
        for staging in staged:
            staging.commit()
        commit_summary()
        for staging in staged:
            staging.finish()
    # The result stands from here on, so a failure must no longer take any of it away.
    for staging in staged:
        staging.release()


def notes(kind: str, settings: Settings) -> list[str]:
    """Warn of the output's names that would mislead, as our own writers do."""
    wanted, options = _format_and_options(kind, settings)
    is_json = wanted == "json" or (wanted, kind) == ("text", "jsonl")
    format = "jsonl" if is_json else "tsv" if options.get("sep") == "\t" else wanted
    to = settings.destination()
    return to.notes(format) if to else output.notes_on_names(_paths(settings), format, None)


def _paths(settings: Settings) -> list[str]:
    to = settings.destination()
    return to.paths if to else [settings.output] if settings.output else []


def _is_folder(settings: Settings) -> bool:
    """A name with a suffix becomes one file. Any other becomes a folder, written in parallel."""
    return not os.path.splitext(storage.strip_suffix(settings.output or ""))[1]


def _stage_summary(
    spark: SparkSession, path: str | None, data: bytes | None, cleanup: ExitStack
) -> Callable[[], None]:
    """Write any summary beside its place, and return the step that puts it there."""
    if not (path and data):
        return lambda: None
    if path == "-":
        return lambda: write_standard_output(data)
    if not storage.spark_opens(path):
        return cleanup.enter_context(storage.Staged(path, data)).commit
    staging = cleanup.enter_context(Staging(spark, path))
    staging.write(data)
    return staging.commit


def _stage(rows: DataFrame, count: int, kind: str, staging: Staging, settings: Settings) -> None:
    """Write the rows beside their place, and make sure that all `count` of them arrived."""
    wanted, options = _format_and_options(kind, settings)
    if wanted == "csv":
        rows = _as_text(rows)
    if wanted == "csv" and len(rows.columns) == 1:
        # Spark leaves out a row that is a lone null, since it would be a blank line.
        rows = rows.toDF("value").fillna("").toDF(*rows.columns)
    if wanted == "text":
        rows = rows.select("value")
    writer = (rows if _is_folder(settings) else rows.coalesce(1)).write
    writer.format(wanted).options(**options).save(staging.path.toString())
    # Spark reports success even when executors wrote to disks of their own. So count the rows in
    # the files that the driver can see.
    files = [escaped(path.toString()) for path in staging.files()]
    if not files:
        raise InputError(f"{staging.name}: the executors wrote to disks of their own; {_WAY_OUT}")
    if wanted == "csv":
        options |= {"multiLine": "true", "lineSep": "\n"}
    reader = rows.sparkSession.read.format(wanted).schema(rows.schema).options(**options)
    if count and (found := reader.load(files).count()) != count:
        raise InputError(
            f"{staging.name}: the files written hold {found:,} rows, not {count:,}, so they were "
            "not kept. The input may have changed, or executors may have disks of their own; "
            f"{_WAY_OUT}"
        )


def _format_and_options(kind: str, settings: Settings) -> tuple[str, dict[str, str]]:
    """In Spark's words. The flag or the output's name decides, or else the input's format."""
    name = (settings.output or "").rstrip("/")
    plain = storage.strip_suffix(name)
    packed = name[len(plain) :].lower()
    if packed and packed not in _CODECS:
        raise InputError(f"{name}: Spark cannot write {packed}; use .gz or .bz2")
    options = {"compression": _CODECS[packed]} if packed else {}
    wanted = settings.output_format or formats.format_of(plain)
    if kind in ("text", "jsonl") and wanted in (None, kind):
        return "text", options
    wanted = wanted or (kind if kind in ("csv", "tsv", "json", "orc", "avro") else "parquet")
    if wanted in ("csv", "tsv"):
        return "csv", options | csv_options(wanted, _dialect(settings))
    return ("json" if wanted == "jsonl" else wanted), options


def _dialect(settings: Settings) -> Reading:
    """Rows are written as they were read, unless their delimiter belies `--output-format`."""
    reading = settings.request.reading
    is_belied = settings.output_format == ("csv" if reading.delimiter == "\t" else "tsv")
    return dataclasses.replace(reading, delimiter=None) if is_belied else reading


def _printed_format(kind: str, settings: Settings) -> str:
    allowed = (kind,) if kind in ("text", "jsonl") else ("csv", "tsv")
    if settings.output_format not in (None, *allowed):
        raise InputError(
            f"Spark's readers print only {' or '.join(allowed)} here; "
            f"give -o to get {settings.output_format}"
        )
    return settings.output_format or (kind if kind in allowed else "csv")


def _as_text(sample: DataFrame) -> DataFrame:
    columns = []
    for number, field in enumerate(sample.schema):
        column, kind = F.col(f"c{number}"), field.dataType.typeName()
        if kind in ("array", "map", "struct"):
            column = F.to_json(column)
        columns.append((F.hex(column) if kind == "binary" else column).cast("string"))
    plain = sample.toDF(*(f"c{number}" for number in range(len(columns))))
    return plain.select(*columns).toDF(*sample.columns)


def _print(sample: DataFrame, format: str, reading: Reading) -> None:
    text, options = io.StringIO(), csv_options(format, reading)
    rows = _as_text(sample).toLocalIterator()
    if format in ("text", "jsonl"):
        text.writelines(f"{row[0]}\n" for row in rows)
    else:
        writer = csv.writer(text, delimiter=options["sep"], lineterminator="\n")
        writer.writerows([sample.columns] if options["header"] == "true" else [])
        writer.writerows(rows)
    write_standard_output(text.getvalue().encode(options["encoding"]))
