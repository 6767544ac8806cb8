"""This package decides where a run may write, and makes its output appear whole or not at all.

`output` has the guard that keeps every output away from the inputs. `destination` names the files
of a split or of a large sample, and writes them. `claims` is the protocol that puts them in place,
over any `FileSystem`: our own storage, or Hadoop's on Spark. Start with `destination.Destination`.

It may import `errors`, `storage` and `formats`, and knows nothing of how rows are drawn.
"""
