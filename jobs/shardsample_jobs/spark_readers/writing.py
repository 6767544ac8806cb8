"""Writing a sample or the parts of a split with Spark's writers.

Spark writes each part to a hidden folder, where its rows are counted. The files then go in place
by the same protocol as those of our own writers.
"""

import csv
import dataclasses
import io
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.files import Destination, InputError, Reading, formats, storage
from shardsample.files.commit import claims, output
from shardsample.spark.storage import escaped
from shardsample_jobs import job
from shardsample_jobs.console import write_standard_output
from shardsample_jobs.settings import Settings
from shardsample_jobs.spark_readers.staging import Hadoop, Staging
from shardsample_jobs.usage import UsageError

_CODECS = {".gz": "gzip", ".bz2": "bzip2"}
_WAY_OUT = "write to a URL or a shared folder, or use -o - to get the rows on standard output"


def csv_options(kind: str, reading: Reading) -> dict[str, str]:
    """Give Spark the options of ordinary CSV, which has no backslashes and trims nothing."""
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
    """Refuse the outputs that can be seen to be wrong without Spark."""
    if settings.request.shuffle:  # Spark's rows have no order for a seed to start from.
        raise UsageError(
            "Spark's readers take no --shuffle; write the sample, and then shuffle that file "
            "with -k 100% --shuffle"
        )
    to = settings.destination()
    if to is None:
        job.check_destinations(settings, guard)
    for path in to.paths if to else ():
        file = f"{path.rstrip('/')}/part-0" if _is_folder(settings) else path
        job.check_destinations(dataclasses.replace(settings, output=file), guard)


def rehearse(df: DataFrame, kind: str, settings: Settings, guard: output.Guard) -> None:
    """Stage a sample of no rows, so that an output that cannot work is refused before the scan."""
    check(settings, guard)
    hadoop = Hadoop(df.sparkSession)
    to = _destination(settings, hadoop)
    if to is None:
        _printed_format(kind, settings)
        return
    staged = [Staging(hadoop, path) for path in to.paths]
    to.check_room(guard, settings.other_files)
    with staged[0] as first:
        _stage(df.limit(0), 0, kind, first, settings)


def write(
    parts: list[DataFrame], counts: list[int], kind: str, settings: Settings, summary: bytes | None
) -> None:
    """Write the parts and any summary, and only then put them in place. A sample is one part."""
    hadoop = Hadoop(parts[0].sparkSession)
    to = _destination(settings, hadoop)
    with ExitStack() as cleanup:
        paths = to.paths if to else []
        staged = {path: cleanup.enter_context(Staging(hadoop, path)) for path in paths}
        for part, count, staging in zip(parts, counts, staged.values(), strict=False):
            _stage(part, count, kind, staging, settings)
        if to and to.is_folder:
            cleanup.callback(_remove_if_empty, paths, hadoop)
            cleanup.enter_context(to.abandoned_on_failure())
            to.claim()  # This clears staged files too, so the summary is staged after it.
        commit_summary = _stage_summary(hadoop, settings.summary, summary, cleanup)
        files = []
        if to is None:
            _print(parts[0], _printed_format(kind, settings), _dialect(settings))
        elif to.is_folder:
            files = _move_in(staged.values(), to, hadoop)
        elif len(paths) > 1:
            claims.replace(staged, hadoop)
        else:
            staged[paths[0]].commit()
        commit_summary()
        if to:
            to.complete(files, {})


def notes(kind: str, settings: Settings) -> list[str]:
    """Warn of the output's names that would mislead, as our own writers do."""
    wanted, options = _format_and_options(kind, settings)
    is_json = wanted == "json" or (wanted, kind) == ("text", "jsonl")
    format = "jsonl" if is_json else "tsv" if options.get("sep") == "\t" else wanted
    path = settings.output
    return Destination(path, settings.part_names).notes(format) if path else []


def _destination(settings: Settings, hadoop: Hadoop) -> Destination | None:
    """Describe the output for one attempt at writing it, or return None if it is printed."""
    if not settings.output:
        return None
    pattern = settings.output.rstrip("/") + "/" if _is_folder(settings) else settings.output
    return Destination(pattern, settings.part_names, foreign=hadoop)


def _is_folder(settings: Settings) -> bool:
    """Tell whether the output is a folder, written in parallel. A name with a suffix is not."""
    return not os.path.splitext(storage.strip_suffix(settings.output or ""))[1]


def _move_in(staged: Iterable[Staging], to: Destination, hadoop: Hadoop) -> list[str]:
    """Move Spark's files into their folders, under names that tell the run, and return those."""
    targets = {}
    for staging in staged:
        for task, file in enumerate(staging.files):
            suffix = "." + os.path.basename(file).partition(".")[2]
            targets[file] = to.base + staging.name + claims.file_name(task, to.run, suffix)
    hadoop.rename_all(targets)
    return list(targets.values())


def _remove_if_empty(folders: list[str], hadoop: Hadoop) -> None:
    """Remove the folders that a failed run has left with nothing in them."""
    with suppress(InputError):
        hadoop.remove(f for f in folders if hadoop.is_folder(f) and not hadoop.files_below(f))


def _stage_summary(
    hadoop: Hadoop, path: str | None, data: bytes | None, cleanup: ExitStack
) -> Callable[[], None]:
    """Write any summary beside its place, and return the step that puts it there."""
    if not (path and data):
        return lambda: None
    if path == "-":
        return lambda: write_standard_output(data)
    if not storage.spark_opens(path):
        return cleanup.enter_context(storage.Staged(path, data)).commit
    staging = cleanup.enter_context(Staging(hadoop, path))
    hadoop.publish({f"{staging.url}/part-0": data})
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
    writer.format(wanted).options(**options).save(staging.url)
    # Spark reports success even when executors wrote to disks of their own. So count the rows in
    # the files that the driver can see.
    files = [escaped(url) for url in staging.files]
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
    """Say in Spark's words what to write: as the flag or the name says, or else as the input is."""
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
    """Give the input's dialect, but not its delimiter if `--output-format` asks for another."""
    reading = settings.request.reading
    is_overruled = settings.output_format == ("csv" if reading.delimiter == "\t" else "tsv")
    return dataclasses.replace(reading, delimiter=None) if is_overruled else reading


def _printed_format(kind: str, settings: Settings) -> str:
    """Choose the format for standard output, and refuse one that cannot be printed."""
    allowed = (kind,) if kind in ("text", "jsonl") else ("csv", "tsv")
    if settings.output_format not in (None, *allowed):
        raise InputError(
            f"Spark's readers print only {' or '.join(allowed)} here; "
            f"give -o to get {settings.output_format}"
        )
    return settings.output_format or (kind if kind in allowed else "csv")


def _as_text(sample: DataFrame) -> DataFrame:
    """Cast every column to text for CSV: nested values as JSON, and bytes in hexadecimal."""
    columns = []
    for number, field in enumerate(sample.schema):
        column, kind = F.col(f"c{number}"), field.dataType.typeName()
        if kind in ("array", "map", "struct"):
            column = F.to_json(column)
        columns.append((F.hex(column) if kind == "binary" else column).cast("string"))
    plain = sample.toDF(*(f"c{number}" for number in range(len(columns))))
    return plain.select(*columns).toDF(*sample.columns)


def _print(sample: DataFrame, format: str, reading: Reading) -> None:
    """Bring the rows to the driver, and write them to standard output."""
    text, options = io.StringIO(), csv_options(format, reading)
    rows = _as_text(sample).toLocalIterator()
    if format in ("text", "jsonl"):
        text.writelines(f"{row[0]}\n" for row in rows)
    else:
        writer = csv.writer(text, delimiter=options["sep"], lineterminator="\n")
        writer.writerows([sample.columns] if options["header"] == "true" else [])
        writer.writerows(rows)
    write_standard_output(text.getvalue().encode(options["encoding"]))
