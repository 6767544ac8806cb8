"""JSON Lines with other fields: some of their own values, as typed, and then new ones."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import repeat
from typing import Any

from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError
from shardsample.files.formats.text import encodings, json_lines

Members = Mapping[str, Any]  # Each value is the bytes that spell it, or a view of them.
_PUNCTUATION = re.compile(r"[ \t\r\n]*[{:,]?[ \t\r\n]*")


def members(line: bytes, encoding: str | None) -> Members | None:
    """Those of an object, or None for other JSON. It raises as `json_lines.parse` does."""
    if encoding in (None, "utf-8") and (decode := _decoder()):
        try:
            return decode(line)
        except Exception:  # Whatever it was, such as a NaN, the line is parsed again below.
            pass
    if not isinstance(json_lines.parse(line, encoding), dict):
        return None
    encoding = encoding or ("utf-8" if encodings.is_valid(line, "utf-8") else "cp1252")
    text, end = line.decode(encoding, "surrogateescape"), 0
    parts: list[Any] = []
    while text[start := _PUNCTUATION.match(text, end).end()] != "}":  # type: ignore[union-attr]
        value, end = json.JSONDecoder().raw_decode(text, start)
        is_key = len(parts) % 2 == 0
        parts.append(value if is_key else text[start:end].encode(encoding, "surrogateescape"))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def with_members(line: bytes, own: Members, added: bytes) -> bytes:
    """The line of an object, with these members at its end."""
    before, brace, after = line.rpartition(b"}")
    return before + (b", " if own and added else b"") + added + brace + after


def shaped(
    lines: Sequence[bytes],
    encoding: str | None,
    kept: Mapping[str, Sequence[Path]] | None,
    added: Mapping[str, Sequence[Any]],
    file: str,
) -> Iterator[bytes]:
    """`kept` has the places where each field may be. One that a record lacks is left out."""
    keys = {name: _key(name, encoding) for name in kept or ()}
    columns = [_spelled(_key(name, encoding), values) for name, values in added.items()]
    rows = zip(*columns, strict=True) if columns else repeat((), len(lines))
    for line, new in zip(lines, rows, strict=True):
        own = _object(line, encoding, file)
        if kept is None and own:
            if not own.keys().isdisjoint(added):
                raise already_there(file, next(name for name in added if name in own))
            yield with_members(line, own, b", ".join(new))
            continue
        found = [
            keys[name] + value
            for name, paths in (kept or {}).items()
            if (value := own.get(name) or value_at(own, paths, encoding)) is not None
        ]
        yield b"{%b}%b" % (b", ".join([*found, *new]), line[len(line.rstrip(b"\r\n")) :])


def value_at(own: Members, paths: Sequence[Path], encoding: str | None) -> Any:
    """The spelling of the value at the first of these paths that has one, or None."""
    for first, *below in paths:
        value = own.get(first)
        for name in below:
            value = value and (members(bytes(value), encoding) or {}).get(name)
        if value is not None:
            return value
    return None


def already_there(file: str, name: str) -> InputError:
    return InputError(
        f"{file}: there is already a column {name!r}, so it cannot be added; "
        "leave it out of --add, or choose the other columns with --columns"
    )


def _object(line: bytes, encoding: str | None, file: str) -> Members:
    """`null` is a record with no fields."""
    try:
        if (own := members(line, encoding)) is not None or line.strip() == b"null":
            return own or {}
        problem = "is not a JSON object"
    except ValueError as error:
        problem = str(error)
    start = encodings.decode(line[:40].strip(), encoding)
    raise InputError(
        f"{file}: the line that starts with {start!r} {problem}, so its columns cannot be "
        "chosen or added to"
    )


def _key(name: str, encoding: str | None) -> bytes:
    is_ascii = encoding != "utf-8" or not name.isprintable()
    return json.dumps(name, ensure_ascii=is_ascii).encode() + b": "


def _spelled(key: bytes, values: Sequence[Any]) -> Iterable[bytes]:
    spellings = {
        value: key + (b"%d" % value if type(value) is int else json.dumps(value).encode())
        for value in set(values)
    }
    return map(spellings.__getitem__, values)


@cache
def _decoder() -> Callable[[bytes], Members] | None:
    with suppress(ImportError):  # A worker may lack it.
        import msgspec

        return msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
    return None
