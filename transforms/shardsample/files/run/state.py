"""A state file keeps the sample of every file counted so far, so that a run reads only new ones.

`dump` writes one, and `load` turns it back into a scan that merges with the new files' scan.
`_Body` and `_COLUMNS` are the stored format, which docs/reference/saved-format.md describes.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from shardsample.design.sample_weights import by_threshold
from shardsample.files import storage
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.interface import implementation_of
from shardsample.files.formats.query import Query
from shardsample.files.run.request import Request, settings_of
from shardsample.files.run.scan import Scan, Stretch
from shardsample.files.run.select import Selection
from shardsample.files.storage import Source
from shardsample.flags import FLAGS
from shardsample.tallies.counts import Key
from shardsample.tallies.strata import Held, Strata

MAX_SIZE = 1 << 30
_KIND, _VERSION = "JobState", 4
# The first blobs have these types. They are each held record's group, priority, draw, file,
# position and (since version 3) amount. The records themselves follow.
_COLUMNS = ("<i8", "<f8", "<i8", "<i8", "<i8", "<f8")


class _Body(TypedDict):
    """This is the part of a state file that is JSON."""

    settings: dict[str, Any]  # Those that must not change from run to run.
    files: list[tuple[str, str]]  # The path and the version of each file that was counted.
    layout: dict[str, Any] | None
    groups: list[tuple[Key, int, int]]  # Each group's key, its records, and the drawable ones.
    runs: NotRequired[list[Stretch] | None]  # This and `next_unit` came in version 3.
    next_unit: NotRequired[int | None]


class State(NamedTuple):
    """A state is what the earlier runs have left. Without any, its scan is empty."""

    scan: Scan[Strata]
    counted: dict[str, str]  # The version of each file that was counted, in order.
    version: str | None = None  # Of the state file itself, when it was read.
    next_unit: int | None = None  # The draw of the best unit that was not drawn.
    # This is False if the state began before version 3. Such a state kept neither the best unit or
    # weighted record that was not drawn, nor the counts from which a row's number is worked out.
    is_recent: bool = True


def check(request: Request) -> None:
    """Refuse what a state cannot follow."""
    design = request.design
    if design.parts:
        raise ValueError("--state cannot be combined with a split; to keep parts, give --stable")
    if design.size.is_percent:
        raise ValueError(
            "--state cannot be combined with a percentage: the sample would have to grow, "
            "and the old files are not read again"
        )
    if design.draws.by_unit and design.grouped:
        raise ValueError("--state cannot be combined with --unit and --by together")


def require_recent(state: State, path: str | None, what: str) -> None:
    """Refuse a state that is too old to give `what`."""
    if not state.is_recent:
        raise InputError(
            f"{path}: this state began before release 1.2, and lacks what {what} needs; "
            "start a new state file"
        )


def uncounted(sources: Sequence[Source], counted: Mapping[str, str], path: str) -> list[Source]:
    """List the files to read now. An empty one is not among them, since it may yet be filled."""
    by_looks = {(os.path.basename(old), version): old for old, version in counted.items()}
    new: dict[str, Source] = {}
    for source in sources:
        if source.size is None:
            raise InputError(f"{source.name}: --state needs files, and this is a pipe or a stream")
        if (identity := storage.without_secrets(source.path)) in new:
            raise InputError(f"{source.name}: two links to this file are among the inputs")
        if counted.get(identity, source.version) != source.version:
            raise InputError(
                f"{source.name} has changed since {path} counted it, and its old records cannot "
                "be taken back; leave it out, or start a new state file"
            )
        if identity in counted or not source.size:
            continue
        moved = by_looks.get((os.path.basename(identity), source.version))
        for old in filter(None, (storage.strip_suffix(identity), moved)):
            # A link that has lost its secrets cannot be asked for.
            if old in counted and not storage.is_web(old) and storage.current_version(old) is None:
                raise InputError(
                    f"{source.name} seems to be {old}, which {path} has counted, moved or "
                    "compressed; leave it out or, if its records are new, rename it"
                )
        new[identity] = source
    return [*new.values()]


def dump(selection: Selection, before: State, counted: Mapping[str, str], path: str) -> bytes:
    """Give the bytes of the state that follows `before`. `path` is only for an error."""
    from shardsample.core import saved

    layout, held = selection.layout, selection.held
    records = layout.pack(held.item.tolist()) if layout else []
    _check_size(sum(map(len, records)), path)
    body: _Body = {
        "settings": _settings(selection.request),
        "files": list(counted.items()),
        "layout": {k: saved.encode(v) for k, v in layout.saved().items()} if layout else None,
        "groups": [
            *zip(selection.keys, selection.seen.tolist(), selection.drawable.tolist(), strict=True)
        ],
        "runs": selection.places.stretches if before.is_recent else None,
        "next_unit": selection.next_unit,
    }
    columns = (held.group, held.priority, held.draw, held.file, held.position, held.amount)
    blobs = [column.astype(kind).tobytes() for column, kind in zip(columns, _COLUMNS, strict=True)]
    data = saved.pack(_KIND, dict(body), [*blobs, *records], _VERSION)
    _check_size(len(data), path)
    return data


def load(path: str | None, request: Request) -> State:
    """Read the state, if there is one. A request with no seed takes the state's, or a new one."""
    if path:
        check(request)
    version = path and storage.current_version(path)
    if not path or not version:
        return State(_empty(request.seeded()), {})
    from shardsample.core import saved

    _check_size(storage.size_in(version), path)
    data = storage.read_all(path)
    try:
        with saved.unpack([_KIND], data) as (body, blobs):
            scan = _empty(_same_request(request, body["settings"]))
            try:
                state = _fill(scan, cast(_Body, body), blobs)._replace(version=version)
            except MemoryError:
                raise
            except Exception as error:  # Each format's library has errors of its own.
                raise ValueError(f"saved data is damaged: {reason(error)}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    for name in request.add:
        if name != "sample_weight" or by_threshold(request.design):
            require_recent(state, path, name)
    return state


def _empty(request: Request) -> Scan[Strata]:
    """Make a scan that holds nothing yet."""
    return Scan(request, partial(Strata, request.design))


def _fill(scan: Scan[Strata], body: _Body, blobs: list[memoryview]) -> State:
    """Fill an empty scan from a state, and check it. Nonsense can have a right checksum."""
    from shardsample.core import saved

    if "runs" not in body:  # Before version 3.
        blobs = [*blobs[:5], np.ones(len(blobs[0]) // 8, "<f8").data, *blobs[5:]]
    items = []
    if body["layout"]:
        fields = {name: saved.decode(value) for name, value in body["layout"].items()}
        scan.layout = implementation_of(fields["format"]).LAYOUT.load(fields)
        items = list(scan.layout.unpack(blobs[len(_COLUMNS) :]))
        scan.layout.write(items[:1], scan.layout.format)
        scan.layout.audit(items[:1], (), Query())
    keys = [tuple(key) for key, _, _ in body["groups"]]
    seen, drawable = np.array([group[1:] for group in body["groups"]], np.int64).reshape(-1, 2).T
    held = Held._make([*map(np.frombuffer, blobs, _COLUMNS), np.fromiter(items, object)])
    paths = [storage.without_secrets(os.fsdecode(os.fsencode(path))) for path, _ in body["files"]]
    counted: dict[str, str] = {}
    for number, (path, (_, version)) in enumerate(zip(paths, body["files"], strict=True)):
        # An old state may hold two signed links to one file. Each keeps its number.
        counted[f"{path}#{number}" if path in counted else path] = version
    scan.stretches = [Stretch(*map(int, saved)) for saved in body.get("runs") or ()]
    texts = [*counted.values(), *(p for key in keys for p in key if p is not None)]
    if (
        not all(isinstance(text, str) for text in texts)
        or any(len(key) != len(scan.request.by) for key in keys)
        or len(set(keys)) < len(keys)
        or {len(column) for column in held} != {len(items)}
        or not all(0 <= stretch.file < len(counted) for stretch in scan.stretches)
    ):
        raise ValueError("its parts do not fit together")
    strata = scan.tally
    strata.number(keys)
    strata.seen += seen
    strata.drawable += drawable
    strata.hold(held)
    if (drawable > seen).any() or not strata.is_whole():
        raise ValueError("its records do not match its counts")
    next_unit = body.get("next_unit")
    next_unit = None if next_unit is None else int(np.int64(next_unit))
    return State(scan, counted, None, next_unit, body.get("runs") is not None)


def _settings(request: Request) -> dict[str, object]:
    """Give the settings that must not change from run to run."""
    fixed = {key: value for key, value in settings_of(request).items() if FLAGS[key].is_fixed}
    return fixed | {
        "allocate": request.design.size.allocate,
        "where": request.where and request.where.meaning,
    }


def _same_request(request: Request, before: dict[str, Any]) -> Request:
    """Give the request the state's seed if it has none, and refuse any setting that differs."""
    if request.design.seed is None:
        design = dataclasses.replace(request.design, seed=int(before["seed"]))
        request = dataclasses.replace(request, design=design)
    for name, value in _settings(request).items():
        # A setting that is newer than the state was not given.
        if (old := None if before.get(name) == [] else before.get(name)) != value:
            raise ValueError(
                f"this state was made with {name} = {old!r}, not {value!r}; "
                "keep the settings, or start a new state file"
            )
    return request


def _check_size(size: int, path: str) -> None:
    """Refuse a state that is too large to read whole on every run."""
    if size > MAX_SIZE:
        raise InputError(
            f"{path}: a state of {size:,} bytes is above the limit of {MAX_SIZE:,}; "
            "use a smaller k or fewer groups"
        )
