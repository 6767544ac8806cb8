"""How a run describes itself: the summary file and the closing line."""

import json
from collections.abc import Iterable, Mapping, Sequence

from shardsample.files import Request

GroupCounts = tuple[Sequence[str | None], int, int]  # key, seen, sampled


def summary(request: Request, groups: Iterable[GroupCounts], units: int | None = None) -> bytes:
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
