"""Parquet. Rows are chosen from the counts in the footer, and only those rows are fetched.

Start with `reader`. It goes to `pages` for a few rows of a large file, and to `statistics` for what
a condition may skip. `layout` writes a sample that says of itself what its input did. Below those,
`footer` and `thrift` read and change a file's metadata, and `times` keeps Spark's timestamps true.
The package may import `arrow` and `interface`, but no other format.
"""

from shardsample.files.formats.parquet.layout import ParquetEncoder, ParquetLayout
from shardsample.files.formats.parquet.reader import ParquetReader

READER, LAYOUT, ENCODER = ParquetReader, ParquetLayout, ParquetEncoder
