"""Which column a name means, and what number or key a cell is.

Conditions, groups, weights, ids and estimates all ask here, so they cannot disagree. This package
imports only `files.errors`, `core` and `design`.

Start with `names`, which finds a column, and `spelling`, which reads one cell. Plain CSV needs no
more than those, so they do not import Arrow. `cells` reads whole arrays by the same rules, and
`arrays` puts any Arrow array in a form that can be computed with.
"""
