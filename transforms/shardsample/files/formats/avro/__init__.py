"""Avro. Rows are chosen from the counts in the blocks' heads, and only their blocks are decoded.

A record is held as its own bytes, so that Avro output has every value and union branch unchanged.
Start with `reader`; `layout` holds and writes the records, and `schemas` has their types. The
package may import `arrow` and `interface`, but no other format.
"""

from shardsample.files.errors import InputError

try:
    import fastavro  # noqa: F401
except ImportError:
    raise InputError("Avro needs the extra shardsample[avro], which is not installed") from None

from shardsample.files.formats.avro.layout import AvroEncoder, AvroLayout
from shardsample.files.formats.avro.reader import AvroReader

READER, LAYOUT, ENCODER = AvroReader, AvroLayout, AvroEncoder
