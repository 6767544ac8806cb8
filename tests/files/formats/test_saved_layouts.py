"""The names under which a state holds a layout are a stored format."""

import dataclasses

import pytest

from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import implementation_of

TYPED = "schema unread is_empty lacking origins floats"
NAMES = {
    "text": "delimiter quotes escape spaced decimal_comma encoding recoded mark header newline "
    "guessed_encoding paths types comma_columns has_row_names",
    "parquet": f"{TYPED} footer held_schema marks",
    "avro": f"{TYPED} avro_schema",
    "orc": TYPED,
}


@pytest.mark.parametrize("format", FORMATS)
def test_a_layout_saves_every_field_under_its_released_name(format):
    layout = implementation_of(format).LAYOUT(0, "a", format)
    expected = f"file name format columns folders {NAMES[FORMATS[format].module]}".split()
    assert list(layout.saved()) == expected
    assert len(dataclasses.fields(layout)) == len(expected)
