"""What the core says of rows with ids, in plain Python, for Spark's answers to be compared with."""

from collections import defaultdict

from shardsample.core.priorities import id_draw
from shardsample.design.design import Design
from shardsample.design.parts import Parts


def grouped(members, key):
    groups = defaultdict(list)
    for member in members:
        groups[key(member)].append(member)
    return groups


def ranked(groups, seed):
    return {g: sorted(members, key=lambda n: id_draw(seed, n)) for g, members in groups.items()}


def allocated(groups, k, seed, **options):
    """The sorted ids in each part, or in the sample alone; and the warnings."""
    groups = ranked(groups, seed)
    options = Design.of(k, seed, grouped=True, **options).counted(sum(map(len, groups.values())))
    allocation = options.allocation((id_draw(seed, m[0]), g, len(m)) for g, m in groups.items())
    found = [[] for _ in allocation.parts]
    for group, sizes in allocation.sizes().items():
        members = groups[group]
        for part, size in zip(found, sizes, strict=True):
            part += members[:size]
            members = members[size:]
    return [sorted(part) for part in found], allocation.notes


def reference(groups, sizes, seed):
    """The ids in each part of a split, given the ids in each group."""
    parts = Parts(sizes)
    return dict(zip(parts.names, allocated(groups, parts, seed)[0], strict=True))
