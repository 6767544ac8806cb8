"""What the command does, from a script or a notebook: on files, on tables and on data frames.

Each call makes a `Request` of its keywords and a `Plan` of its inputs, and runs that locally. The
file layer needs NumPy, so it is imported only when one of them is called.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from shardsample.results import LOST_INDEX, FileSample, SplitCounts, warn

if TYPE_CHECKING:
    from shardsample.design.parts import PartSizes
    from shardsample.design.sizes import Sizes
    from shardsample.files import Inputs, Names, Plan, Request
    from shardsample.files.frames import InMemory


def sample_files(
    inputs: Inputs,
    k: Sizes,
    *,
    seed: int | None = None,
    by: Names = None,
    weight: str | None = None,
    row_id: Names = None,
    replace: bool = False,
    unit: Names = None,
    workers: int | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    escape: str | None = None,
    encoding: str | None = None,
    header: bool = True,
    skip_rows: int | None = None,
    quotes: bool = True,
    split_size: int | None = None,
    snapshot: int | None = None,
    catalog: str | None = None,
    where: str | None = None,
    columns: Names = None,
    add: Names = None,
    cost: str | None = None,
    rounding: str = "largest",
    stable: bool = False,
    state: str | os.PathLike[str] | None = None,
    date_format: str | None = None,
    require_k: bool = False,
    types: Mapping[str, str] | None = None,
    shuffle: bool = False,
) -> FileSample:
    """Exactly min(k, n) records of files or tables, with every subset equally likely.

    `inputs` is a file, folder, glob, URL or table, or a list of them. With `catalog`, it is the
    name of a table there. The keywords are the command's flags, and a seed gives the records that
    it gives there. Bad input raises `ValueError`, and the command's notes are warnings. With
    `require_k`, a sample or a group that is smaller than was asked for raises `ValueError` too.
    With `shuffle`, the same rows come in random order.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("id,code\\n1,007\\n2,008\\n")
    ...     result = sample_files(folder, 10, where="id < 2")
    >>> result.seen, result.to_arrow().to_pylist()
    (1, [{'id': 1, 'code': '007'}])
    """
    from shardsample import files

    if state == "":
        raise ValueError("state is empty; give the path of a file, or None")
    path = None if state is None else files.storage.as_path(os.fspath(state))

    def check(guard: files.output.Guard, _: object) -> None:
        if path:
            guard.check({"state": path})
            files.storage.check_writable(path)

    paths = _paths(inputs, workers)
    request = files.request_of(
        k,
        seed=seed,
        by=by,
        weight=weight,
        row_id=row_id,
        replace=replace,
        unit=unit,
        format=format,
        delimiter=delimiter,
        escape=escape,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        quotes=quotes,
        split_size=split_size,
        snapshot=snapshot,
        catalog=catalog,
        where=where,
        columns=columns,
        add=add,
        cost=cost,
        rounding=rounding,
        stable=stable,
        date_format=date_format,
        require_k=require_k,
        types=types,
        shuffle=shuffle,
    )
    plan = files.Plan(paths, request, path, check)
    sample = files.run_locally(plan, workers)
    assert isinstance(sample, files.Sample)
    if require_k:
        sample.report.require_k()
    if path:
        files.storage.publish({path: sample.new_state()}, (path, plan.saved.version))
    warn(sample.notes)
    others = {"workers": workers and int(workers), "require_k": bool(require_k) or None}
    return FileSample(sample, _settings(plan, state=path, **others))


def split_files(
    inputs: Inputs,
    sizes: PartSizes,
    output: str | os.PathLike[str],
    *,
    rest: str = "rest",
    seed: int | None = None,
    by: Names = None,
    row_id: Names = None,
    unit: Names = None,
    where: str | None = None,
    columns: Names = None,
    add: Names = None,
    rounding: str = "largest",
    stable: bool = False,
    workers: int | None = None,
    output_format: str | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    escape: str | None = None,
    encoding: str | None = None,
    header: bool = True,
    skip_rows: int | None = None,
    quotes: bool = True,
    split_size: int | None = None,
    snapshot: int | None = None,
    catalog: str | None = None,
    date_format: str | None = None,
    count: str = "units",
    types: Mapping[str, str] | None = None,
) -> SplitCounts:
    """Write each record to exactly one part, with every assignment of these sizes equally likely.

    `sizes` gives each part a number or a `Percent`, or is `Folds`. In `output`, `{part}` stands for
    a part's name, and a last slash makes it a folder that several workers write. No process holds
    the rows. The input is read twice, or once if `stable`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("id\\n1\\n2\\n3\\n")
    ...     counts = split_files(f"{folder}/a.csv", {"test": 1}, folder + "/out/{part}.csv")
    >>> counts.rows
    {'test': 1, 'rest': 2}
    """
    from shardsample import files
    from shardsample.design.parts import Parts

    parts, pattern = Parts(sizes, rest), files.storage.as_path(os.fspath(output))
    to = files.Destination(pattern, parts.names, output_format)
    request = files.request_of(
        parts,
        seed=seed,
        by=by,
        row_id=row_id,
        unit=unit,
        where=where,
        columns=columns,
        add=add,
        rounding=rounding,
        stable=stable,
        format=format,
        delimiter=delimiter,
        escape=escape,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        quotes=quotes,
        split_size=split_size,
        snapshot=snapshot,
        catalog=catalog,
        date_format=date_format,
        count=count,
        types=types,
    )
    plan = files.Plan(_paths(inputs, workers), request, check=partial(to.check, others={}))
    with to.abandoned_on_failure():
        written = files.run_locally(plan, workers, to)
        assert isinstance(written, files.Written)
        to.complete(written.files, {})
    warn(written.notes)
    settings = _settings(
        plan, workers=workers and int(workers), output=pattern, output_format=output_format
    )
    return SplitCounts(written.report, settings)


def sample_frame(
    data: Any,
    k: Sizes,
    *,
    seed: int | None = None,
    by: Names = None,
    weight: str | None = None,
    row_id: Names = None,
    replace: bool = False,
    unit: Names = None,
    where: str | None = None,
    columns: Names = None,
    add: Names = None,
    cost: str | None = None,
    rounding: str = "largest",
    stable: bool = False,
    date_format: str | None = None,
    require_k: bool = False,
    shuffle: bool = False,
) -> FileSample:
    """`sample_files` for anything that has `__arrow_c_stream__`: pandas, Polars, a DuckDB query.

    A stream is read once, in memory that follows k. For a `Percent` or for units, which need two
    passes, it is first copied to a temporary file. Of a frame of pandas or Polars, only the columns
    that the keywords name are converted, and `to_native()` gives the frame's own rows.

    >>> import pyarrow as pa
    >>> table = pa.table({"id": range(100), "kind": ["a", "b"] * 50})
    >>> sample_frame(table, 3, by="kind").groups
    {'a': (50, 3), 'b': (50, 3)}
    """
    from shardsample import files
    from shardsample.files.frames import in_memory

    request = files.request_of(
        k,
        seed=seed,
        by=by,
        weight=weight,
        row_id=row_id,
        replace=replace,
        unit=unit,
        where=where,
        columns=columns,
        add=add,
        cost=cost,
        rounding=rounding,
        stable=stable,
        date_format=date_format,
        require_k=require_k,
        shuffle=shuffle,
    )
    frame = in_memory(data)
    sample = files.run_locally(_frame_plan(data, frame, request, by_places=True), 1)
    assert isinstance(sample, files.Sample)
    if require_k:
        sample.report.require_k()
    warn(sample.notes)
    rows = frame.taken(sample.table(), request.columns).typed_as(frame) if frame else None
    return FileSample(sample, {"require_k": bool(require_k) or None}, rows)


def split_frame(
    data: Any,
    sizes: PartSizes,
    *,
    rest: str = "rest",
    seed: int | None = None,
    by: Names = None,
    row_id: Names = None,
    unit: Names = None,
    where: str | None = None,
    columns: Names = None,
    add: Names = None,
    rounding: str = "largest",
    stable: bool = False,
    date_format: str | None = None,
    count: str = "units",
    shuffle: bool = False,
    native: bool | None = None,
) -> dict[str, Any]:
    """`split_files` for anything that has `__arrow_c_stream__`. It gives the parts by name.

    With `native=True`, the parts of a frame of pandas or Polars are such frames too, with their own
    index, labels and types. Otherwise each is a `pyarrow.Table`. That loses pandas' default index,
    which raises a warning unless `native` is False. With `shuffle`, each part is in random order.

    >>> import pyarrow as pa
    >>> from shardsample import Percent
    >>> parts = split_frame(pa.table({"id": range(100)}), {"test": Percent(10)}, rest="train")
    >>> {name: len(part) for name, part in parts.items()}
    {'test': 10, 'train': 90}
    """
    from shardsample import files
    from shardsample.design.parts import Parts
    from shardsample.files.frames import in_memory

    parts = Parts(sizes, rest)
    request = files.request_of(
        parts,
        seed=seed,
        by=by,
        row_id=row_id,
        unit=unit,
        where=where,
        columns=columns,
        add=add,
        rounding=rounding,
        stable=stable,
        date_format=date_format,
        count=count,
        shuffle=shuffle,
    )
    frame, to = in_memory(data), files.Tables(parts.names)
    plan = _frame_plan(data, frame, request, by_places=bool(native))
    warn(files.run_locally(plan, 1, to).notes)
    found = to.tables(plan.request)
    if frame and native:
        found = [frame.taken(places, request.columns).native() for places in found]
    elif frame and frame.loses_index and native is None:
        warn([LOST_INDEX.format("native=True keeps the index, and native=False gives Arrow")])
    return dict(zip(parts.names, found, strict=True))


def _paths(inputs: Inputs, workers: int | None) -> list[str]:
    """Check the number of workers, and give the inputs as a list that is not empty."""
    from shardsample import files
    from shardsample.core.checks import check_count

    if workers is not None and check_count(workers, "workers") == 0:
        raise ValueError("workers must be 1 or more, not 0")
    if not (paths := files.paths_of(inputs)):
        raise ValueError("give at least one input: a file, folder, glob or URL")
    return paths


def _frame_plan(data: Any, frame: InMemory | None, request: Request, by_places: bool) -> Plan:
    """Plan a run whose one input is `data`. `frame` is what `in_memory` made of that.

    With `by_places`, a run on such a frame gives the places of its rows, and not the rows.
    """
    from shardsample import files
    from shardsample.files.frames import stream_source

    if "source_file" in request.add:
        raise ValueError("a frame has no source_file to add; source_row gives a row's number")
    named = request.named if by_places else None
    return files.Plan(frame.source(named) if frame else stream_source(data), request)


def _settings(plan: Plan, **others: object) -> Mapping[str, object]:
    """Give the settings for the summary that the request does not have."""
    inputs = plan.guard.inputs
    source = {"table": inputs[0]} if plan.request.reading.catalog else {"input": [*inputs]}
    return {**source, "engine": "local", **others}
