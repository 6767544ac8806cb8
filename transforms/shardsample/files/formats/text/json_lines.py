"""One line of JSON Lines as a Python value, and a value as JSON again."""

import codecs
import json
from collections.abc import Callable
from typing import Any

from shardsample.files.formats.text import encodings

TOO_DEEP = "is nested too deeply to parse"


class LimitError(ValueError):
    """The line may well be JSON, but it is beyond Python's parser."""


def parse(line: bytes, encoding: str | None, loads: Callable[[str], Any] = json.loads) -> Any:
    """Raises a ValueError whose message goes on from "this line"."""
    try:
        return loads(encodings.decode(line, encoding))
    except RecursionError:
        raise LimitError(TOO_DEEP) from None
    except json.JSONDecodeError as error:
        if line.startswith(codecs.BOM_UTF8):
            raise ValueError(
                "begins with a byte-order mark, as where files were joined; "
                "give those files as separate inputs"
            ) from None
        if not encodings.is_valid(line, encoding or "latin-1"):
            raise ValueError(
                f"is not {encoding}; if the file has another encoding, give --encoding"
            ) from None
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise ValueError(f"is not JSON ({cause} at character {error.pos + 1})") from None
    except ValueError:
        raise LimitError("holds an integer with too many digits to parse") from None


def spell(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
