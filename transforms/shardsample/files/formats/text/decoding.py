"""Turning the bytes of a file into text, and a line of JSON into its values.

Most encodings are scanned as they are, and only names and values are ever decoded. The rest are
recoded to UTF-8 as they are read. An encoding of None means that the file began in ASCII.
"""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any, BinaryIO, TypedDict

from shardsample.files.columns.names import Path, all_paths
from shardsample.files.errors import InputError
from shardsample.files.storage.content import stream_of

# The members of a JSON object: each value is the bytes that spell it, or a view of them.
Members = Mapping[str, bytes]

CODE_PAGES = {"cp932": "Shift-JIS", "cp1252": "Windows-1252"}  # These may be guessed.
TOO_DEEP = "is nested too deeply to parse"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# The second byte of a character in these can look like `|`, `\` or a letter.
_DOUBLE_BYTE = re.compile("shift_jis|cp932|cp949|cp950|big5|gb|johab")
_PUNCTUATION = re.compile(r"[ \t\r\n]*[{:,]?[ \t\r\n]*")


def detect(head: bytes, given: str | None) -> tuple[bytes, str | None]:
    """Find the byte-order mark and the encoding of a file that begins with these bytes."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return mark, encoding
    if given is not None:
        unmarked = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
        return b"", unmarked.get(given, given)
    if b"\0" in head:
        for encoding, zeros, others in (
            ("utf-16-le", head[1::2], head[::2]),
            ("utf-16-be", head[::2], head[1::2]),
        ):
            if zeros.count(0) > len(zeros) / 2 and others.count(0) <= len(others) / 50:
                return b"", encoding
    if head.isascii():
        return b"", None
    # The head of a long file may stop in the middle of a character.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head, final=len(head) < 1 << 16)
    # Other encodings hardly ever form valid UTF-8, so a stray byte among it is just that.
    strays = text.count("\ufffd") - head.count(b"\xef\xbf\xbd")
    if 4 * strays <= len(text) - len(text.encode("ascii", "ignore")):
        return b"", "utf-8"
    return b"", code_page([head])


def code_page(heads: Sequence[bytes]) -> str:
    """Choose one of `CODE_PAGES` for the files that begin so, which are not UTF-8.

    Accented Latin letters often decode as Shift-JIS too, but as lone signs inside words.
    """
    try:
        text = "\n".join(codecs.getincrementaldecoder("cp932")().decode(head) for head in heads)
    except UnicodeDecodeError:
        return "cp1252"
    wide = "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff9f]"
    standing = re.findall(f"(?<![A-Za-z]){wide}+(?![A-Za-z])|{wide}{{3,}}", text)
    is_japanese = 2 * sum(map(len, standing)) > sum(not char.isascii() for char in text)
    return "cp932" if is_japanese else "cp1252"


def agreed(own: str | None, guess: str | None) -> str | None:
    """Take the guess for all the files, unless the start of this one shows that it cannot hold."""
    if guess in CODE_PAGES:
        return guess if own is None or own in CODE_PAGES else own
    return own or ("utf-8" if guess == "utf-8" else None)


def doubts(guess: str | None) -> list[str]:
    """Give the note that a guessed encoding deserves, unless it is ASCII or UTF-8."""
    name = {**CODE_PAGES, "utf-16-le": "UTF-16", "utf-16-be": "UTF-16"}.get(guess or "")
    return [f"not UTF-8, so read as {name}; if that is wrong, give --encoding"] if name else []


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a name or a value. A file that began in ASCII may go on in UTF-8 or Windows-1252."""
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Escapes keep different bytes different.
        return data.decode(encoding or "cp1252", "backslashreplace")


def decode_cells(cells: Sequence[str], encoding: str | None) -> list[str]:
    """Decode the cells of a row from `Dialect.rows`, which have one character for each byte."""
    return [decode(cell.encode("latin-1"), encoding) for cell in cells]


def is_valid(data: bytes, encoding: str) -> bool:
    """Tell whether these bytes are text in this encoding."""
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def needs_recoding(encoding: str | None, marks: str = "") -> bool:
    """Tell whether a byte of another character could pass for a line end, a quote or a mark."""
    if encoding is None:
        return False
    if _DOUBLE_BYTE.match(encoding):
        return any(mark >= "0" for mark in marks)
    stateful = encoding.startswith(("iso2022", "utf-7", "hz"))
    return stateful or '\r\n",'.encode(encoding) != b'\r\n",'


def recoded(stream: BinaryIO, first: bytes, encoding: str, name: str) -> BinaryIO:
    """Make a stream of `first` and then `stream`, as UTF-8. Errors call the file `name`."""
    source = stream_of(stream.read, first)
    decoder = codecs.getincrementaldecoder(encoding)()
    done = 0

    def read(size: int) -> bytes:
        nonlocal done
        while True:
            data = source.read(size)
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                place = done + (error.start if isinstance(error, UnicodeDecodeError) else 0)
                raise InputError(
                    f"{name}, near byte {place:,}: not valid {encoding}; "
                    "the file is cut off, or needs another --encoding"
                ) from error
            done += len(data)
            if text or not data:
                return text.encode()

    return stream_of(read)


class LimitError(ValueError):
    """The line may well be JSON, but it is beyond Python's parser."""


def parse_json(line: bytes, encoding: str | None, loads: Callable[[str], Any] = json.loads) -> Any:
    """Parse one line, or raise a ValueError whose message goes on from "this line"."""
    try:
        return loads(decode(line, encoding))
    except RecursionError:
        raise LimitError(TOO_DEEP) from None
    except json.JSONDecodeError as error:
        if line.startswith(codecs.BOM_UTF8):
            raise ValueError(
                "begins with a byte-order mark, as where files were joined; "
                "give those files as separate inputs"
            ) from None
        if not is_valid(line, encoding or "latin-1"):
            raise ValueError(
                f"is not {encoding}; if the file has another encoding, give --encoding"
            ) from None
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise ValueError(f"is not JSON ({cause} at character {error.pos + 1})") from None
    except ValueError:
        raise LimitError("holds an integer with too many digits to parse") from None


@lru_cache(maxsize=32)
def quick_parser(
    encoding: str | None, paths: tuple[Path, ...] | None = None
) -> Callable[[bytes], Any] | None:
    """Make a parser that builds only the fields at these paths or, given none, `Members`.

    It refuses some lines that `parse_json` takes, such as one with a NaN. There is none for
    another encoding than UTF-8, or on a worker that lacks msgspec.
    """
    with suppress(ImportError):
        if encoding in (None, "utf-8"):
            import msgspec

            kind = dict[str, msgspec.Raw] if paths is None else _type_with(paths)
            return msgspec.json.Decoder(kind).decode
    return None


def _type_with(paths: Sequence[Path]) -> object:
    """Describe to msgspec a value of which only the fields at these paths are wanted."""
    if () in paths:
        return Any
    names = {path[0] for path in paths}
    if not all(map(str.isascii, names)):
        # msgspec can miss such a key of a `TypedDict` without an error, so every field is built.
        return dict[str, Any] | None
    below = {name: _type_with([path[1:] for path in paths if path[0] == name]) for name in names}
    return TypedDict("Fields", below, total=False) | None  # type: ignore[operator]


def members(line: bytes, encoding: str | None) -> Members | None:
    """Split an object into its members, or give None for other JSON. Raise as `parse_json` does."""
    if parse := quick_parser(encoding):
        try:
            return parse(line)  # type: ignore[no-any-return]
        except Exception:  # Whatever it was, the line is parsed again below.
            pass
    if not isinstance(parse_json(line, encoding), dict):
        return None
    encoding = encoding or ("utf-8" if is_valid(line, "utf-8") else "cp1252")
    text, end = line.decode(encoding, "surrogateescape"), 0
    parts: list[Any] = []  # Keys and values take turns.
    while text[start := _PUNCTUATION.match(text, end).end()] != "}":  # type: ignore[union-attr]
        value, end = json.JSONDecoder().raw_decode(text, start)
        is_key = len(parts) % 2 == 0
        parts.append(value if is_key else text[start:end].encode(encoding, "surrogateescape"))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def value_at(own: Members, paths: Sequence[Path], encoding: str | None) -> bytes | None:
    """Give the spelling of the value at the first of these paths that has one."""
    for first, *below in paths:
        value = own.get(first)
        for name in below:
            value = value and (members(bytes(value), encoding) or {}).get(name)
        if value is not None:
            return value
    return None


def field_paths(objects: Sequence[Mapping[str, object]], depth: int) -> list[Path]:
    """List the fields of any of these objects, and those down to `depth` levels inside them."""
    nested = (path for one in objects for path in _nested(one, depth))
    return all_paths(dict.fromkeys(chain.from_iterable(objects)), dict.fromkeys(nested))


def _nested(record: Mapping[str, object], depth: int) -> Iterator[Path]:
    """Yield the paths of the fields inside a record's fields, down to `depth` levels below them."""
    for name, value in record.items():
        if depth and isinstance(value, dict):
            yield from ((name, inner) for inner in value)
            yield from ((name, *path) for path in _nested(value, depth - 1))
