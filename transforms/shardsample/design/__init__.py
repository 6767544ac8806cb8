"""What to draw, and what may be concluded from it. Every engine follows the rules that are here.

Start with `design`, whose `Design` holds a caller's options. `sizes` has the public ways to give a
size, and `allocations`, `parts` and `shares` work out what each group gets. `reservoirs` fills
reservoirs for a design. `sample_weights`, `estimates` and `intervals` go from a sample back to its
population.

This package is private. It may import `core`, but no engine, and it does no I/O.
"""
