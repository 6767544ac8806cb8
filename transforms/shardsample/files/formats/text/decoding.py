"""Which encoding a file has. Most are scanned as they are; the rest go through UTF-8.

One line of JSON Lines as a Python value, and a value as JSON again.
"""

import codecs
import json
import re
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

from shardsample.files.errors import InputError
from shardsample.files.storage.content import stream_of

CODE_PAGES = {"cp932": "Shift-JIS", "cp1252": "Windows-1252"}  # Those that may be guessed.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# The second byte of a character in these can look like `|`, `\` or a letter.
_DOUBLE_BYTE = re.compile("shift_jis|cp932|cp949|cp950|big5|gb|johab")


def detect(head: bytes, given: str | None) -> tuple[bytes, str | None]:
    """The byte-order mark, and the encoding, which is None while all is ASCII."""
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
    """One of `CODE_PAGES` for all of these, which are not UTF-8.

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
    """The guess for all the files, unless the start of this one shows that it cannot hold."""
    if guess in CODE_PAGES:
        return guess if own is None or own in CODE_PAGES else own
    return own or ("utf-8" if guess == "utf-8" else None)


def notes(guess: str | None) -> list[str]:
    name = {**CODE_PAGES, "utf-16-le": "UTF-16", "utf-16-be": "UTF-16"}.get(guess or "")
    return [f"not UTF-8, so read as {name}; if that is wrong, give --encoding"] if name else []


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a name or a value. A file that began in ASCII may go on in UTF-8 or Windows-1252."""
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is None:
            return decode(data, "cp1252")
        # Escapes keep different bytes different.
        return data.decode(encoding, "backslashreplace")


def is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def needs_recoding(encoding: str | None, marks: str = "") -> bool:
    """Whether a byte of another character could pass for a line end, a quote or one of `marks`."""
    if encoding is None:
        return False
    if _DOUBLE_BYTE.match(encoding):
        return any(mark >= "0" for mark in marks)
    stateful = encoding.startswith(("iso2022", "utf-7", "hz"))
    return stateful or '\r\n",'.encode(encoding) != b'\r\n",'


def recoded(stream: BinaryIO, first: bytes, encoding: str, name: str) -> BinaryIO:
    """`first` and then `stream`, as UTF-8."""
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
                place = done + getattr(error, "start", 0)
                raise InputError(
                    f"{name}, near byte {place:,}: not valid {encoding}; "
                    "the file is cut off, or needs another --encoding"
                ) from error
            done += len(data)
            if text or not data:
                return text.encode()

    return stream_of(read)


TOO_DEEP = "is nested too deeply to parse"


class LimitError(ValueError):
    """The line may well be JSON, but it is beyond Python's parser."""


def parse(line: bytes, encoding: str | None, loads: Callable[[str], Any] = json.loads) -> Any:
    """Raises a ValueError whose message goes on from "this line"."""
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


def spell(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
