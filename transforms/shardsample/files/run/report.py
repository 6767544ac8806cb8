"""A `Report` has a run's counts, and words its notes, its closing line and its summary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from shardsample.core import VERSION
from shardsample.design.allocations import unlisted_warning, unmatched_warning
from shardsample.design.keys import group_name
from shardsample.files import storage
from shardsample.files.columns.names import loose
from shardsample.files.errors import InputError
from shardsample.files.run.request import Request, settings_of
from shardsample.flags import FLAGS
from shardsample.tallies.counts import Key

LEFT_OUT = "?..."  # In a summary, for the query or the password of a link.
_COMPARED_VALUES = 10_000


@dataclass(frozen=True)
class Report:
    """A report has what a run counted. Each list of counts has one for each of `keys`."""

    request: Request  # With its seed.
    keys: Sequence[Key]  # In the order of `sort_key`.
    seen: Sequence[int]
    rows: Sequence[Sequence[int]]  # For each part. A sample has one.
    units: Sequence[Sequence[int]] | None = None  # Likewise, where they were counted.
    spent: Sequence[float] | None = None  # Of each budget.
    inputs: Sequence[Mapping[str, object]] = ()
    snapshots: Mapping[str, int | None] = field(default_factory=dict)  # By the tables' names.
    # For the closing line alone, groups that have rows in the same parts can be added up into one.
    merged: Sequence[int] | None = None  # How many groups each then stands for.

    @property
    def snapshot(self) -> int | dict[str, int | None] | None:
        """The snapshot of the one table that was read, or those of several by their names."""
        numbers = self.snapshots
        return dict(numbers) if len(numbers) > 1 else next(iter(numbers.values()), None)

    def line(self) -> str:
        """Word the closing line, which has all that is needed to repeat the draw."""
        request, seen, groups = self.request, sum(self.seen), sum(self._merged())
        within = f" in {_counted(groups, 'group')}" if request.by else ""
        if request.design.parts:
            parts = (f"{name} {_described(counts)}" for name, counts in self.parts().items())
            line = f"split {seen:,} records{within} into {', '.join(parts)}"
        else:
            line = f"sampled {sum(self.rows[0]):,} of {seen:,} records{within}"
            if self.units is not None:
                line += f", all the rows of {_counted(sum(self.units[0]), 'unit')}"
            if self.spent is not None:
                line += f", which cost {sum(self.spent):,.15g}"
        line += f", seed {request.seed}"
        for table, number in self.snapshots.items():
            line += ", no snapshot" if number is None else f", snapshot {number}"
            line += f" of {table}" if len(self.snapshots) > 1 else ""
        return line

    def summary(self, settings: Mapping[str, object]) -> dict[str, Any]:
        """Make the summary. `settings` are those that a request lacks, such as the input."""
        request, design = self.request, self.request.design
        document: dict[str, object] = {
            "k": self._k(),
            "seen": sum(self.seen),
            "sampled": sum(map(sum, self.rows)),
            "seed": design.seed,
            "by": [*request.by],
            "allocate": request.design.size.allocate if request.by else None,
            "weight": design.named()["weight"],
            "row_id": [*request.ids] if design.draws.by_row_id else [],
            "replace": design.replace,
        }
        if design.draws.by_unit:
            document |= {
                "unit": [*request.ids],
                "units": self.units and sum(map(sum, self.units)),
            }
        if self.spent is not None:
            document["spent"] = sum(self.spent)
        if self.snapshots:
            document["snapshot"] = self.snapshot
        if design.parts:
            document["parts"] = self.parts()
        else:
            document["without_rows"] = self._without_rows(self.rows[0])
        document |= {"version": VERSION, "inputs": [*map(dict, self.inputs)]}
        given: dict[str, Any] = {**dict.fromkeys(FLAGS), **settings_of(request), **settings}
        if isinstance(self.snapshot, int):
            given["snapshot"] = self.snapshot
        given["input"] = given["input"] and [*map(_without_query, given["input"])]
        document["options"] = given
        return document | ({"groups": [*self._groups()]} if request.by else {})

    def notes(self) -> Iterator[str]:
        """Warn of empty parts, and of keys that may have been mistyped."""
        if parts := self.request.design.parts:
            yield from parts.empty_notes(map(sum, self.rows))
        if (sizes := self.request.design.size.by_key) is not None:
            if unlisted := [key for key in self.keys if key not in sizes]:
                yield unlisted_warning(bare(unlisted[0]))
            if unmatched := self._unmatched(sizes):
                yield unmatched_warning([*map(bare, unmatched)])
        for index, name in enumerate(self.request.by):
            values = sorted({key[index] or "" for key in self.keys})
            spellings: dict[str, str] = {}
            for value in values[:_COMPARED_VALUES]:
                if (other := spellings.setdefault(loose(value), value)) != value:
                    both = f"{other!a} and {value!a} in {name!r}"
                    yield f"{both} are two groups: values count as typed"
                    break

    def require_k(self) -> None:
        """Raise if the sample is smaller than was asked for."""
        if shortfall := self.shortfall():
            raise InputError(f"{shortfall} (require_k)")

    def shortfall(self) -> str | None:
        """Say where the sample is smaller than was asked for, or give None.

        An unspent budget counts as too small only if its group ran out of rows.
        """
        design = self.request.design
        taken: Sequence[float] = self.spent or (self.units or self.rows)[0]
        got = dict(zip(self.keys, taken, strict=True))
        asked: Mapping[Key, int]
        if (listed := design.size.by_key) is not None:
            # A percentage of units is never short, and the units that were taken show as much.
            counts = zip(map(group_name, self.keys), (self.units or [self.seen])[0], strict=True)
            k, unmatched = design.counted(0, counts).size, {*self._unmatched(listed)}
            asked = {g: k.capacity(group_name(g)) for g in listed if g in got or g in unmatched}
        elif design.size.is_shared or not got:
            got, asked = {(): sum(taken)}, {(): self._k() or 0}
        else:
            asked = dict.fromkeys(got, design.size.capacity())
        ended = {g for g, a, b in zip(self.keys, self.rows[0], self.seen, strict=True) if a < b}
        what = "units" if design.draws.by_unit else "cost" if design.measure.is_cost else "records"
        for key, size in asked.items():
            if got.get(key, 0) < size and not (design.measure.is_cost and key in ended):
                whose = f"the group {bare(key)!r}" if key else "the sample"
                return f"{whose} has {got.get(key, 0):,.15g} of the {size:,} {what} asked for"
        return None

    def _unmatched(self, sizes: Mapping[Key, object]) -> list[Key]:
        """Find the listed keys that no group has. Of a key's spellings, give only the first."""
        found = {_unspelled(key) for key in self.keys if key in sizes}
        firsts: dict[Key, Key] = {}
        for key in sizes:
            firsts.setdefault(_unspelled(key), key)
        return [key for plain, key in firsts.items() if plain not in found]

    def _k(self) -> int | None:
        """Give the size that was asked for, if it comes to one number."""
        design = self.request.design
        if design.parts or design.stable or design.size.listed is not None:
            return None
        if design.size.is_percent and self.units is not None:
            return sum(self.units[0])
        return design.counted(sum(self.seen)).size.capacity()

    def parts(self) -> dict[str, dict[str, Any]]:
        """Give the counts of each part of a split, by its name."""
        assert self.request.design.parts
        parts: dict[str, dict[str, Any]] = {}
        for number, name in enumerate(self.request.design.parts.names):
            rows = self.rows[number]
            parts[name] = {"rows": sum(rows)}
            if self.units is not None:
                parts[name]["units"] = sum(self.units[number])
            if self.request.by:
                parts[name]["groups"] = sum(compress(self._merged(), rows))
                parts[name]["without_rows"] = self._without_rows(rows)
        return parts

    def _without_rows(self, rows: Sequence[int]) -> dict[str, int]:
        """Count the groups that got no row, and the rows that they have."""
        missed = [not taken for taken in rows]
        groups = sum(compress(self._merged(), missed))
        return {"groups": groups, "rows": sum(compress(self.seen, missed))}

    def _merged(self) -> Sequence[int]:
        """Say how many groups each of `keys` stands for."""
        return self.merged or [1] * len(self.keys)

    def _groups(self) -> Iterator[dict[str, object]]:
        """Yield each group's entry in the summary."""
        parts = self.request.design.parts
        for key, seen, *rows in zip(self.keys, self.seen, *self.rows, strict=True):
            group = {"key": dict(zip(self.request.by, key, strict=True)), "seen": seen}
            group["sampled"] = sum(rows)
            yield group | ({"parts": dict(zip(parts.names, rows, strict=True))} if parts else {})


def sort_key(key: Key) -> list[tuple[bool, str]]:
    """Order the groups by their keys as text, with nulls first."""
    return [(part is not None, part or "") for part in key]


def bare(key: Key) -> str | Key | None:
    """Give a key as a user would write it: a value for one column, and a tuple for several."""
    return key[0] if len(key) == 1 else key


def _without_query(path: str) -> str:
    """Hide a link's secrets, and mark that something was left out."""
    return path if storage.shown(path) == path else storage.shown(path) + LEFT_OUT


def _unspelled(key: Key) -> Key:
    """Give one form to the spellings of a listed key: "" is null too, and NumPy's True is true."""
    return tuple(part.lower() if part in ("True", "False") else part or "" for part in key)


def _counted(count: int, noun: str) -> str:
    """Word a count, as in "1 group" or "2 groups"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _described(part: Mapping[str, Any]) -> str:
    """Word a part's counts for the closing line."""
    more = [_counted(part[f"{noun}s"], noun) for noun in ("unit", "group") if f"{noun}s" in part]
    return f"{part['rows']:,} ({', '.join(more)})" if more else f"{part['rows']:,}"
