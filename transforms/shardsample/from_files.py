"""`sample_files`: what the command does, from a script or a notebook."""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shardsample.core.sizes import Sizes
    from shardsample.files import Inputs, Names, Plan, Selection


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
) -> FileSample:
    """Exactly min(k, n) records of files or tables, with every subset equally likely.

    `inputs` is a file, folder, glob, URL or table, or a list of them. With `catalog`, it is the
    name of a table there. The keywords are the command's flags, and a seed gives the records that
    it gives there. Bad input raises `ValueError`, and the command's notes are warnings.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("id,code\\n1,007\\n")
    ...     result = sample_files(folder, 10)
    >>> result.seen, result.to_arrow().to_pylist()
    (1, [{'id': 1, 'code': '007'}])
    """
    from shardsample import files
    from shardsample.core.checks import check_count

    reading = files.Reading(
        format=format,
        delimiter=delimiter,
        escape=escape,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        quotes=quotes,
        split_size=files.SPLIT_SIZE if split_size is None else split_size,
        snapshot=snapshot,
        catalog=catalog,
    )
    request = files.request_of(
        k, seed, reading, by=by, weight=weight, row_id=row_id, replace=replace, unit=unit
    )
    if workers is not None and check_count(workers, "workers") == 0:
        raise ValueError("workers must be 1 or more, not 0")
    if not (paths := files.paths_of(inputs)):
        raise ValueError("give at least one input: a file, folder, glob or URL")
    plan = files.Plan(paths, request)
    selection = files.run_locally(plan, workers)
    for note in selection.notes:
        warnings.warn(note, stacklevel=2)
    return FileSample(plan, selection)


class FileSample:
    """What `sample_files` returns. Polars and DuckDB can read it as they would an Arrow table."""

    def __init__(self, plan: Plan, selection: Selection) -> None:
        self._paths, self._selection = plan.paths, selection
        self._snapshots = {snapshot.name: snapshot.number for snapshot in plan.snapshots}

    @property
    def seen(self) -> int:
        """How many records the sample was drawn from."""
        return self._selection.seen

    @property
    def seed(self) -> int:
        """The seed that repeats this sample, whether it was given or picked."""
        return self._selection.request.seed

    @property
    def snapshot(self) -> int | dict[str, int | None] | None:
        """The snapshot of the table that was read; of several tables, a dict by name."""
        numbers = self._snapshots
        return dict(numbers) if len(numbers) > 1 else next(iter(numbers.values()), None)

    def to_arrow(self) -> Any:
        """A `pyarrow.Table`, in input order.

        For text formats, types are inferred, but a column stays text if that would change a value.
        """
        return self._selection.table()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the bytes that the command would write to this file or URL, whole or not at all."""
        from shardsample.files import InputError, storage

        path = storage.as_path(os.fspath(path))
        for given in self._paths:
            if storage.would_list(given, path):
                raise InputError(
                    f"{path}: this would be part of the input {given}; write elsewhere"
                )
        file = storage.Staged(path, self._selection.write(path))
        try:
            file.commit()
        finally:
            file.discard()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_arrow().__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        return f"<{self._selection.sampled:,} of {self.seen:,} records, seed {self.seed}>"
