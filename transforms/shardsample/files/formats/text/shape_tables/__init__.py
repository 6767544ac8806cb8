"""Turning text records into Arrow tables.

`inferred` has the rules by which cells get a type, and makes a table of records that are all at
hand. `fixed` reads records into types that were decided beforehand, by the user or from the start
of the input, and refuses a record that does not fit them. Start with `inferred`.

Both may import the rest of `text` but its `layout` and `reader`, and both load pyarrow.
"""
