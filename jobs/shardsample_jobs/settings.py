"""The job's settings: flags over a config file, checked once and frozen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from shardsample import files, flags
from shardsample.files import Destination, Report, Request, storage
from shardsample_jobs import spellings
from shardsample_jobs.usage import UsageError

_STANDARD_OUTPUT = ("-", "/dev/stdout")


@dataclass(frozen=True)
class Settings:
    inputs: tuple[str, ...]
    request: Request
    engine: str = "local"
    output: str | None = None  # None for standard output.
    output_format: str | None = None
    state: str | None = None
    summary: str | None = None  # "-" for standard output.
    config: str | None = None
    workers: int | None = None
    table: str | None = None
    spark_format: str | None = None
    estimate: tuple[str, ...] = ()
    require_k: bool = False
    inputs_then: Mapping[str, Any] | None = None  # If a summary is repeated, its inputs by path.
    beam_options: tuple[str, ...] = ()

    @property
    def spark_reads(self) -> bool:
        """Whether the input is for Spark's own readers. They take Azure's Hadoop URLs too."""
        is_hadoop = (
            storage.spark_opens
            if self.engine == "spark" and not self.state
            else storage.needs_spark
        )
        return bool(self.table or self.spark_format or any(map(is_hadoop, self.inputs)))

    @property
    def is_written(self) -> bool:
        """Whether workers write the records, so that no process holds them."""
        return bool(self.request.design.parts) or files.is_folder(self.output)

    @property
    def other_files(self) -> dict[str, str]:
        """Those that are written besides the output, under what they are for."""
        named = {"state": self.state, "summary": self.summary}
        return {what: path for what, path in named.items() if path and path != "-"}

    def destination(
        self, describe: Callable[[Report], Mapping[str, bytes]] | None = None
    ) -> Destination | None:
        """For one run, if `is_written`."""
        parts = self.request.design.parts
        if not self.is_written:
            return None
        if self.output is None:
            raise ValueError("a split needs an output with {part} in its name, as -o 'out/{part}/'")
        return Destination(
            self.output, parts.names if parts else None, self.output_format, describe
        )

    def for_summary(self) -> dict[str, Any]:
        """The options that the request does not have."""
        keys = ("engine", "output", "output_format", "state", "summary", "workers", "spark_format")
        source: dict[str, Any] = {"input": [*self.inputs] or None, "table": self.table}
        if self.request.reading.catalog:
            source = {"table": self.inputs[0]}
        more = {"estimate": [*self.estimate] or None, "require_k": self.require_k or None}
        return {key: getattr(self, key) for key in keys} | source | more


def build(values: Mapping[str, Any], beam_options: tuple[str, ...] = ()) -> Settings:
    """`values` has the keys of a config file, and `config` if there was one."""
    for key, flag in flags.FLAGS.items():
        if key in values and isinstance(flag.value, tuple) and values[key] not in flag.value:
            raise UsageError(f"{key} must be one of {', '.join(flag.value)}, not {values[key]!r}")
    for key in ("output", "state", "summary", "weight", "cost", "table", "catalog", "spark_format"):
        if values.get(key) == "":
            raise UsageError(f"{key} is empty")
    if values.get("workers", 1) < 1:
        raise UsageError(f"workers must be 1 or more, not {values['workers']}")
    inputs, table = values.get("input", ()), values.get("table")
    if "catalog" in values:
        if not table or inputs or "spark_format" in values:
            raise UsageError("--catalog needs --table, and takes no input files or --spark-format")
        inputs, table = table, None  # The file layer reads it, and not Spark.
    paths: dict[str, Any] = {
        key: storage.as_path(values[key])
        for key in ("output", "state", "summary", "config")
        if key in values and (key != "output" or values[key] not in _STANDARD_OUTPUT)
    }
    plain = ("engine", "workers", "spark_format", "output_format", "require_k", "inputs_then")
    try:
        settings = Settings(
            (inputs,) if isinstance(inputs, str) else tuple(inputs),
            files.request_of(spellings.sizes(values), spellings.keywords(values)),
            table=table,
            estimate=spellings.names(values, "estimate"),
            beam_options=beam_options,
            **{key: values[key] for key in plain if key in values},
            **paths,
        )
        _check_input(settings)
        _check_output(settings)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None
    return settings


def _check_input(settings: Settings) -> None:
    if settings.table and (settings.inputs or settings.spark_format):
        raise UsageError("--table cannot be combined with input files or --spark-format")
    if not settings.table and not settings.inputs:
        raise UsageError("give at least one INPUT: a file, folder, glob or URL, or - for stdin")
    if "" in settings.inputs:
        raise UsageError("an INPUT is empty")
    if settings.state and storage.STDIN in settings.inputs:
        raise UsageError("--state cannot be combined with standard input, which has no identity")
    for path in settings.inputs if settings.inputs_then is not None else ():
        if path.endswith(files.report.LEFT_OUT):
            raise UsageError(f"{path}: a summary keeps no query or password; give the INPUT again")
    if settings.state == storage.STDIN:
        raise UsageError("--state needs a file, and not -")
    if settings.state:
        files.state.check(settings.request)
    if settings.spark_reads and settings.engine != "spark":
        url = next(filter(storage.needs_spark, settings.inputs), "--spark-format")
        what, other = ("--table", ", or --catalog") if settings.table else (url, "")
        raise UsageError(f"{what} needs --engine spark{other}")
    if settings.spark_reads and settings.state:
        raise UsageError("--state cannot be combined with --table, --spark-format or Hadoop URLs")


def _check_output(settings: Settings) -> None:
    design = settings.request.design
    settings.destination()
    if settings.is_written and (settings.state or settings.estimate):
        what = "--state" if settings.state else "--estimate"
        raise UsageError(f"{what} needs the sample in one file, not a folder or a split")
    kept = settings.request.columns and [*settings.request.columns, *settings.request.add]
    for name in settings.estimate if kept else ():
        if all(
            files.match_column(n, kept or (), "--columns") is None
            for n in (name, name.split(".")[0])
        ):
            raise UsageError(
                f"an estimate is made from the sample, so --columns must have {name!r}"
            )
    if settings.require_k and (design.parts or design.stable):
        raise UsageError("--require-k cannot be combined with a split or --stable, which have no k")
    if settings.summary == "-" and not settings.output:
        raise UsageError(
            "the summary can go to standard output only if -o takes the sample elsewhere"
        )
    for path in (settings.output, settings.state, settings.summary):
        if path and storage.needs_spark(path) and not settings.spark_reads:
            raise UsageError(f"{path}: write to a local path, s3://, gs:// or az://")
