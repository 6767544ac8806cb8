"""The job runs here on what only Spark can open: it checks, draws, writes and reports."""

import dataclasses
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.design.allocations import KeyNote
from shardsample.files import InputError, Request, output, where
from shardsample.files.columns import spelling
from shardsample.spark.columns import SAMPLE_WEIGHT
from shardsample.spark.storage import retried
from shardsample_jobs import job, spark_session
from shardsample_jobs.console import say, watching
from shardsample_jobs.settings import Settings
from shardsample_jobs.spark_readers import exact, writing
from shardsample_jobs.spark_readers.draw import Draw
from shardsample_jobs.spark_readers.reading import Input
from shardsample_jobs.usage import UsageError

_FIRST_ROWS, _AUDITED_ROWS = 1000, 1_000_000


def run(settings: Settings) -> None:
    """Run the job. All that can be refused without the sample is refused before it is drawn."""
    request = settings.request.seeded()
    reading = request.reading
    if reading.snapshot is not None:
        raise UsageError(
            "Spark's readers take no --snapshot; give the table's folder as the input, or --catalog"
        )
    if reading.types:
        raise UsageError("Spark's readers take no --types; cast the columns in Spark")
    if reading.skip_rows or (settings.table and reading != type(reading)()):
        raise UsageError("Spark's readers take no --skip-rows, and a table no options for reading")
    if request.date_format:
        raise UsageError("Spark's readers take no --date-format; they read only ISO dates in text")
    writing.check(settings, output.Guard(settings.inputs))
    with spark_session.session(settings) as spark, watching():
        with _named(settings):
            source = Input(spark, settings)
            for name in settings.estimate:
                source.numbers(name)
            if reading.delimiter == ";":
                _refuse_points_of_thousands(source, request, settings.estimate)
        shape = source.shown(source.rows.withColumn(SAMPLE_WEIGHT, F.lit(1.0)))
        writing.rehearse(shape, source.kind, settings, source.guard())
        # An executor can take the sample with it before it is written.
        lines = retried(lambda: _draw_and_write(source, request, settings))
    for line in dict.fromkeys(lines):
        say(line)


def _draw_and_write(source: Input, request: Request, settings: Settings) -> list[str]:
    """Draw and write the output. Return the notes, any estimates and the closing line."""
    is_listed = request.design.size.listed is not None
    needs_keys = bool(settings.summary or settings.require_k or settings.estimate or is_listed)
    with _named(settings), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        draw = Draw(source, request, SAMPLE_WEIGHT in request.add or bool(settings.estimate))
        groups = draw.groups() if needs_keys else draw.merged_groups()
    report = draw.report(groups)
    job.require_k(settings, report)

    warned = [note.message.args[0] for note in caught if type(note.message) is UserWarning]
    if needs_keys:  # The report's notes on keys are better: a listed "" names the null group too.
        warned = [note for note in warned if not isinstance(note, KeyNote)] + [*report.notes()]
    notes = [*map(str, warned)]
    if settings.summary or settings.inputs_then is not None:
        report = dataclasses.replace(report, inputs=source.versions())
        notes += job.changes(settings, report.inputs)
    parts = [*map(source.shown, draw.parts)]
    if source.kind in ("csv", "tsv") and request.reading.quotes and not request.reading.escape:
        notes += _backslash_notes(parts[0])
    answered = None
    if settings.estimate:
        estimating = draw.estimating(source, groups, settings.estimate)
        answered, lines = job.answers(estimating, settings.estimate)
        notes += lines

    summary = job.summary(settings, report, answered) if settings.summary else None
    writing.write(parts, [*map(sum, report.rows)], source.kind, settings, summary)
    return [*notes, *writing.notes(source.kind, settings), report.line()]


@contextmanager
def _named(settings: Settings) -> Iterator[None]:
    """Put the input's name to what the library refuses, and to a cell that `where` cannot read."""
    name = settings.table or settings.inputs[0]
    try:
        yield
    except (InputError, UsageError):
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        found = re.search(r"(?:\] |Exception: )(where: .*?)( SQLSTATE: \w+)?$", str(error), re.M)
        if found is None:
            raise
        raise InputError(f"{name}: {found[1]}") from error


def _refuse_points_of_thousands(source: Input, request: Request, others: tuple[str, ...]) -> None:
    """Refuse a column whose points may mark thousands.

    Beside semicolons, `1.234` among whole numbers is likely to be a thousand times as much. Like
    our own readers, this judges by the first rows.
    """
    tested = where.nodes.read_as_values(request.where.root) if request.where else ()
    for name in filter(None, (*tested, request.amount, *others)):
        first = source.rows.select(exact.numeral(source.column(name))).take(_FIRST_ROWS)
        numerals = [text for (text,) in first if text]
        points = [text for text in numerals if "." in text]
        is_unclear = all(re.fullmatch(spelling.UNCLEAR_NUMBER, text) for text in points)
        if is_unclear and 0 < len(points) < len(numerals):
            raise ValueError(
                f"the point of {points[0]!r} in column {name!r} may mark thousands; "
                "write the numbers without such marks"
            )


def _backslash_notes(rows: DataFrame) -> list[str]:
    """Warn if the sample suggests that the input escapes its quotes with backslashes."""
    rows = rows.toDF(*(f"c{number}" for number in range(len(rows.columns)))).limit(_AUDITED_ROWS)
    if rows.where(F.concat_ws(" ", *rows.columns).contains('\\"')).isEmpty():
        return []
    return [
        'a sampled value holds \\"; if the input escapes its quotes that way, as Spark does by '
        "default, it was misread: give --escape '\\'"
    ]
