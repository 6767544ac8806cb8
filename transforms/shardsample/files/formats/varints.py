"""Whole numbers that are stored with seven bits to a byte, the lowest bits first.

Parquet's footer, ORC's tail and Avro's records all hold them. A byte whose top bit is set has
another after it. Reading one that is cut off raises `IndexError`.
"""


def read(data: bytes, at: int) -> tuple[int, int]:
    r"""Read the number that begins at `at`, and tell where it ends.

    >>> read(b"\xac\x02", 0)
    (300, 2)
    """
    value = shift = 0
    while (byte := data[at]) > 127:
        value, shift, at = value | (byte & 127) << shift, shift + 7, at + 1
        if shift > 63:
            raise ValueError("a number of more than 64 bits")
    return value | byte << shift, at + 1


def read_signed(data: bytes, at: int) -> tuple[int, int]:
    """Do as `read` does, for a number in zigzag form, whose lowest bit is its sign."""
    value, at = (data[at], at + 1) if data[at] < 128 else read(data, at)  # Most are small.
    return value >> 1 ^ -(value & 1), at


def append(out: bytearray, value: int) -> None:
    """Append a number that is not negative."""
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
