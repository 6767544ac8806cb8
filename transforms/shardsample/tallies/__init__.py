"""What a pass over the records keeps of them. Tallies merge in any order, with the same result.

Start with `counts`, whose `Groups` counts each group and is the base of the others. `strata` holds
each group's best records, which is a sample. `brackets` and `units` hold only enough to find the
`cuts` between the parts of a split. `smallest` draws from a count alone, and `buckets` finds cuts
for Beam.

This package is private. It may import `core` and `design`, but no engine, and it does no I/O.
"""
