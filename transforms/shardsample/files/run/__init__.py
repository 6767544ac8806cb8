"""One run over files, from a caller's keywords to its output. It is the same on every engine.

A sample passes through these modules, in order:

    request    checks the keywords, and makes of them one value
    plan       lists the inputs and divides them into splits, after `state` has read any saved run
    stages     lists the passes that the design needs, and hands on what each one finds
    workers    runs each pass's tasks on this machine; Beam and Spark can do that instead
    scan       reads a split, gives each record its draw, and offers it to a tally
    converter  reads a record's group, weight and id, if the design names any
    select     makes the final choice, and goes back for records that were deferred
    sample     holds the chosen records, and gives them as bytes, values or estimates
    report     words the counts

A split, or a sample too large to hold, goes through `write` in place of `sample`.

Start reading at `stages`, and then `scan`. This package may import the rest of `files`, the table
of `flags`, `tallies`, `design` and `core`. Nothing else in `files` imports it.
"""
