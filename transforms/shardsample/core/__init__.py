"""The sampler itself: two reservoirs, their merge, their random draws and their saved format.

Start with `reservoir`, which has Algorithm R and the merge that is weighted by counts. Then read
`priorities` and `priority_reservoir`, for weights and row ids. Nothing here is public by this name.

This package imports no other of ours, no engine, and does no I/O. NumPy and xxhash are imported
where they are first needed, so that a plain uniform sample runs on a worker that has only the
standard library. Pickled reservoirs name their modules, so those two modules must never move.
"""

VERSION = "1.3.0"
