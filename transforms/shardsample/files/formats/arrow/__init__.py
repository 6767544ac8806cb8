"""What the formats with typed rows share. A record of theirs is a row of an Arrow table.

Start with `reader`, which fetches rows by their numbers, and then `layout`, which gives the files
of a run one schema. `rows` picks and joins rows, `writer` gives them out, and `calendars` mends old
dates. The package may import `interface` and what lies below `formats`, but no single format.
"""
