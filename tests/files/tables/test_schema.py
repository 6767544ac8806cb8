"""Tables of every Arrow type that the two libraries will write: the same rows, and no crash."""

import random
import re
from contextlib import suppress
from decimal import Decimal
from itertools import cycle

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from tests.command import attempt, one_line
from tests.files.tables.building import KINDS, catalog, everything, local

pytestmark = pytest.mark.usefixtures("here")
ROWS = 12
TEXTS = [
    pa.string(),
    pa.large_string(),
    *([pa.string_view()] if hasattr(pa, "string_view") else []),
]
BYTES = [
    pa.binary(),
    pa.large_binary(),
    *([pa.binary_view()] if hasattr(pa, "binary_view") else []),
]
LISTS = [pa.list_, pa.large_list, lambda kind: pa.list_(kind, 2)]
LISTS += [getattr(pa, name) for name in ("list_view", "large_list_view") if hasattr(pa, name)]
NUMBERS = [pa.type_for_alias(f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMBERS += [pa.float32(), pa.float64(), pa.date32(), pa.time32("s"), pa.time64("us")]
NUMBERS += [pa.duration("us")]
LEAVES = {
    **dict.fromkeys(NUMBERS, (0, 1, 127)),
    **dict.fromkeys([*TEXTS, pa.dictionary(pa.int8(), pa.string())], ("", "é", "long text " * 3)),
    **dict.fromkeys(BYTES, (b"", b"\xff", b"long bytes " * 3)),
    **dict.fromkeys([pa.decimal128(9, 2), pa.decimal256(30, 2)], (Decimal("-1.50"), Decimal(7))),
    **{pa.timestamp(u, z): (0, 5000) for u in ("s", "ms", "us", "ns") for z in (None, "UTC")},
    pa.date64(): (0, 86_400_000),
    pa.bool_(): (True, False),
    pa.binary(3): (b"abc", b"\0\0\0"),
    pa.null(): (None,),
}


def any_type(chance, depth):
    shape = chance.choice(["leaf", "list", "struct", "map"]) if depth else "leaf"
    if shape == "list":
        return chance.choice(LISTS)(any_type(chance, depth - 1))
    if shape == "struct":
        return pa.struct([(name, any_type(chance, depth - 1)) for name in "ab"])
    if shape == "map":
        return pa.map_(chance.choice([*TEXTS, *BYTES, pa.int32()]), any_type(chance, depth - 1))
    return chance.choice(list(LEAVES))


def any_value(chance, kind):
    if chance.random() < 0.2:
        return None
    if kind in LEAVES:
        return chance.choice(LEAVES[kind])
    if pa.types.is_struct(kind):
        return {field.name: any_value(chance, field.type) for field in kind}
    if pa.types.is_map(kind):
        keys = LEAVES[kind.key_type][: chance.randrange(3)]
        return [(key, any_value(chance, kind.item_type)) for key in keys]
    size = getattr(kind, "list_size", chance.randrange(3))
    return [any_value(chance, kind.value_type) for _ in range(size)]


def written(library, name, data, lake):
    """The table, and the rows that it holds."""
    if library == "delta":
        write_deltalake(name, data)
        return name, data
    table = lake.create_table(f"shop.{name}", data.schema)
    table.append(data)
    # PyIceberg turns some null lists and maps into empty ones.
    return table.location(), pq.read_table(local(table.location()) / "data")


def check(library, kinds, chance, here):
    """Returns how many of the types the library would write."""
    lake, count = catalog(here) if library == "iceberg" else None, 0
    for number, kind in enumerate(kinds):
        values, table = [any_value(chance, kind) for _ in range(ROWS)], None
        with suppress(BaseException):  # deltalake panics on some.
            data = pa.table({"id": range(ROWS), "x": pa.array(values, kind)})
            table, expected = written(library, f"t{number}", data, lake)
        if table is None:
            continue
        count += 1
        flags = ["--row-id", "id"] * (number % 2)
        assert everything(table, *flags).to_pylist() == expected.to_pylist(), kind
        output = ["a.csv", "a.jsonl", "a.avro", "a.orc"][number // 2 % 4]
        for flags in (["--by", "x"], ["-o", output]):
            result = attempt(table, "-k", 2, *flags, "--workers", 1)
            assert result.code == 0 or re.search("'x'|cannot hold", one_line(result)), kind
    return count


@pytest.mark.parametrize("library", KINDS)
def test_maps_and_lists_of_every_kind_of_string(library, here):
    kinds = [pa.map_(text, text) for text in TEXTS] + [
        shape(text) for shape, text in zip(LISTS * 2, cycle(TEXTS))
    ]
    kinds += [pa.large_list(pa.struct({"m": pa.map_(pa.large_string(), pa.large_list(TEXTS[1]))}))]
    kinds += [pa.list_(pa.date64(), 2), pa.struct({"at": pa.timestamp("s", "UTC")})]
    assert check(library, kinds, random.Random(1), here) >= 5


@pytest.mark.parametrize("library", KINDS)
def test_random_nested_types(library, here):
    chance = random.Random(2)
    assert check(library, [any_type(chance, 3) for _ in range(25)], chance, here) >= 8


@pytest.mark.deployment
@pytest.mark.parametrize("library", KINDS)
def test_every_plain_type_and_many_nested_ones(library, here):
    chance = random.Random(3)
    kinds = [*LEAVES, *(any_type(chance, 3) for _ in range(150))]
    assert check(library, kinds, chance, here) >= 60
