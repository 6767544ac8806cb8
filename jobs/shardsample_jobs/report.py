"""How a run describes itself: the summary file and the closing line."""

import json
from collections.abc import Iterable, Mapping, Sequence

from shardsample.files import Request

GroupCounts = tuple[Sequence[str | None], int, int]  # key, seen, sampled
Snapshots = Mapping[str, int | None]  # Of each input that is a table.


def summary(
    request: Request,
    groups: Iterable[GroupCounts],
    units: int | None = None,
    snapshots: Snapshots | None = None,
) -> bytes:
    options, counts = request.options, list(groups)
    document: dict[str, object] = {
        "k": None if isinstance(options.k, Mapping) else options.capacity(),
        "seen": sum(seen for _, seen, _ in counts),
        "sampled": sum(sampled for _, _, sampled in counts),
        "seed": options.seed,
        "by": request.by,
        "allocate": request.allocation if request.by else None,
        "weight": options.weight,
        "row_id": options.row_id or (),
        "replace": options.replace,
    }
    if options.unit:
        document |= {"unit": options.unit, "units": units}
    if snapshots:
        document["snapshot"] = next(iter(snapshots.values())) if len(snapshots) == 1 else snapshots
    if request.by:
        document["groups"] = [
            {"key": dict(zip(request.by, key, strict=True)), "seen": seen, "sampled": sampled}
            for key, seen, sampled in counts
        ]
    return json.dumps(document, indent=2).encode() + b"\n"


def closing_line(
    request: Request, seen: int, sampled: int, groups: int, units: int | None = None
) -> str:
    within = f" in {groups:,} group{'s' * (groups != 1)}" if request.by else ""
    if units is not None:
        within += f", all the rows of {units:,} unit{'s' * (units != 1)}"
    return f"sampled {sampled:,} of {seen:,} records{within}, seed {request.seed}"


def naming(snapshots: Snapshots) -> str:
    """What the closing line adds to the seed, so that a table's sample can be repeated."""
    return "".join(
        (", no snapshot" if number is None else f", snapshot {number}")
        + (f" of {table}" if len(snapshots) > 1 else "")
        for table, number in snapshots.items()
    )
