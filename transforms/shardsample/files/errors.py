"""The errors that a user can mend."""

import re

_CONTROLS = "[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"


class InputError(ValueError):
    """A user can mend this error. Its message is one line that names the place and the way out."""

    def __str__(self) -> str:
        return printable(super().__str__())


class RecordError(Exception):
    """Record `index` of a block is faulty. The reader, which knows the place, rewords it."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(index, problem)
        self.index, self.problem = index, problem


def reason(error: BaseException) -> str:
    """Give what a library's exception says, on one line."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())


def printable(text: str) -> str:
    """Spell out whatever could steer a terminal, as in `\\x1b`."""
    return re.sub(_CONTROLS, lambda found: ascii(found[0])[1:-1], text)
