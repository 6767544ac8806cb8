"""How text spells a number, a date, a boolean, a missing value or a key, in a literal or a cell.

The patterns mean the same to Python, Arrow and Java.
"""

import calendar
import json
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

# These are null where a number, a date or a boolean is wanted. As text, `NA` may be Namibia.
MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "\\n")
BOOLEANS = dict.fromkeys(("true", "t", "yes", "y", "1"), True)
BOOLEANS |= dict.fromkeys(("false", "f", "no", "n", "0"), False)
SPACES = " \t\r\n"

NUMBER = r"[-+]?(([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)"
# Where the decimal mark is a comma, `1.234` could be either of two numbers.
UNCLEAR_NUMBER = r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}"
# Elsewhere `1,234` could be.
UNCLEAR_COMMA = r"[-+]?[1-9][0-9]{0,2},[0-9]{3}"
# Numbers with marks that can only be those of thousands, as in `1,200.00` or `1 200`.
GAPS = "[ '\u2019\u00a0\u2009\u202f]"
_LEAD = r"[-+]?[1-9][0-9]{0,2}"
GROUPED_BY_COMMAS = rf"{_LEAD}(,[0-9]{{3}})+(,[0-9]{{3}}|\.[0-9]+)"
GROUPED_BY_POINTS = rf"{_LEAD}(\.[0-9]{{3}})+(\.[0-9]{{3}}|,[0-9]+)"
GROUPED_BY_GAPS = rf"{_LEAD}({GAPS}[0-9]{{3}})+([.,][0-9]+)?"
# Any number with a comma or with marks of thousands.
MARKED_NUMBER = (
    rf"[-+]?([0-9]+,[0-9]*|,[0-9]+)(e[-+]?[0-9]+)?"
    rf"|{GROUPED_BY_COMMAS}|{GROUPED_BY_POINTS}|{GROUPED_BY_GAPS}"
)
_CLOCK = r"([01][0-9]|2[0-3])(?::([0-5][0-9])(?::([0-5][0-9])(?:\.([0-9]{1,9}))?)?)?"
_ZONE = r" ?(?:z|utc|([-+])([01][0-9]|2[0-3])(?::?([0-5][0-9]))?)"
MOMENT = rf"([0-9]{{4}})-([0-9]{{1,2}})-([0-9]{{1,2}})(?:[t ]{_CLOCK}(?:{_ZONE})?)?"
# A date in any order, as three numbers or with a month's name, and then perhaps a time.
_ANY_DATE = (
    r"([0-9]{1,4}|[a-z]{3,9})(?:[-/. ]|\. )([0-9]{1,2}|[a-z]{3,9})(?:[-/. ]|[.,] )([0-9]{1,4})"
)
_ANY_MOMENT = re.compile(rf"{_ANY_DATE}(?:(?:t|,? )([0-9]{{1,2}})(:.*))?")
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)
}

# What an error calls each kind of value.
WANTED = {
    "number": "a number",
    "moment": "a date or timestamp such as 2024-01-31 or 2024-01-31 09:30:00",
    "time": "a time such as 09:30:00",
    "boolean": "true or false",
}
# Exact arithmetic on a number with a larger exponent would take any amount of memory.
MAX_EXPONENT = 400
SECOND = 10**9
_EPOCH = datetime(1970, 1, 1)
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}


class Moment(NamedTuple):
    """A date or a timestamp. A date is its midnight, and a time with no zone is in UTC."""

    nanoseconds: int

    def __str__(self) -> str:
        return f"TIMESTAMP '{self.clock()}'"

    def after(self, count: int, unit: str) -> "Moment | None":
        """Add so many units, or give None if there is no such time.

        A month after 31 January is the last day of February.
        """
        seconds, rest = divmod(self.nanoseconds, SECOND)
        start, unit = _EPOCH + timedelta(seconds=seconds), unit.lower().removesuffix("s")
        try:
            if unit in _MONTHS:
                year, month = divmod(start.year * 12 + start.month - 1 + count * _MONTHS[unit], 12)
                day = min(start.day, calendar.monthrange(year, month + 1)[1])
                end = start.replace(year, month + 1, day)
            else:
                end = start + timedelta(seconds=count * _SECONDS[unit])
        except (KeyError, ValueError, OverflowError):
            return None
        return Moment((end - _EPOCH) // timedelta(seconds=1) * SECOND + rest)

    def clock(self) -> str:
        """Spell the date and time in UTC."""
        seconds, rest = divmod(self.nanoseconds, SECOND)
        fraction = f".{rest:09}".rstrip("0").rstrip(".")
        return f"{_EPOCH + timedelta(seconds=seconds)}{fraction}"


def number(text: str) -> Decimal | None:
    """Read a number that has no mark but a decimal point, or give None."""
    if not re.fullmatch(NUMBER, text := _bare(text)):
        return None
    try:
        return Decimal(text)
    except InvalidOperation:  # An exponent beyond even `Decimal`.
        return Decimal(float(text))


def is_workable(value: Decimal) -> bool:
    """Tell whether exact arithmetic can take this number."""
    exponent = value.as_tuple().exponent
    return isinstance(exponent, int) and max(-exponent, value.adjusted()) <= MAX_EXPONENT


def moment(text: str) -> Moment | None:
    """Read an ISO date or timestamp, or give None."""
    if not (found := re.fullmatch(MOMENT, _bare(text))):
        return None
    year, month, day, *clock, sign, hours, minutes = found.groups("0")
    ahead = timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if sign == "-" else 1)
    time = _nanoseconds(*clock)
    try:
        start = datetime(int(year), int(month), int(day))
        start + (timedelta(seconds=time // SECOND) - ahead)  # It must be in the years 1 to 9999.
    except (ValueError, OverflowError):
        return None
    return Moment((start - _EPOCH - ahead) // timedelta(seconds=1) * SECOND + time)


def in_iso_order(cell: str, date_format: str | None = None) -> str:
    """Rewrite a cell's date for `moment`. A cell that could be two dates, or none, is unchanged.

    With `date_format`, only that pattern is rewritten, so that a wrong pattern comes to light.

    >>> [in_iso_order(cell) for cell in ("31 Jan 2024", "1/31/2024 9:30", "1/2/2024")]
    ['2024-1-31', '2024-1-31 09:30', '1/2/2024']
    >>> in_iso_order("1/2/2024", "%d/%m/%Y")
    '2024-02-01T00:00:00'
    """
    if date_format is not None:
        with suppress(ValueError):
            if not re.fullmatch(MOMENT, _bare(cell)):
                return datetime.strptime(cell.strip(SPACES), date_format).isoformat()
        return cell
    if not (found := _ANY_MOMENT.fullmatch(_bare(cell))):
        return cell
    first, second, third, hour, rest = found.groups()
    is_year_first = len(first) == 4 and first.isdigit()
    orders = (
        [(first, second, third)]
        if is_year_first
        else [(third, first, second), (third, second, first)]
    )
    dates = {
        f"{year}-{_MONTH_NUMBERS.get(month, month.lstrip('0'))}-{day.lstrip('0')}"
        for year, month, day in orders
    }
    if len(valid := [date for date in dates if moment(date)]) != 1:
        return cell
    return f"{valid[0]} {hour:0>2}{rest}" if hour else valid[0]


def check_date_format(pattern: str) -> None:
    """Refuse a pattern that cannot read back a date, or that contradicts how one is read anyway.

    Folders are pruned without the pattern, which is safe because no cell has two meanings.
    """
    if not isinstance(pattern, str):
        raise TypeError(f"date_format must be text such as '%d/%m/%Y', not {pattern!r}")
    with suppress(ValueError, re.error):
        example = datetime(2024, 1, 2, 3, 4, 5, tzinfo=UTC).strftime(pattern)
        read = datetime.strptime(example, pattern)
        # `strptime` drops the zone that %Z names, and knows other names on each machine.
        is_sound = read.year == 2024 and "%Z" not in pattern
        if is_sound and moment(in_iso_order(example)) in (None, moment(read.isoformat())):
            return
    raise ValueError(
        f"the date format {pattern!r} must be a strptime pattern such as '%d/%m/%Y', with a year "
        "and without %Z; if the year comes first, the month must come before the day"
    )


def time(text: str) -> int | None:
    """Read a time of day as the nanoseconds since midnight, or give None."""
    found = re.fullmatch(_CLOCK, _bare(text))
    return _nanoseconds(*found.groups("0")) if found else None


def boolean(text: str) -> bool | None:
    """Read a boolean, or give None."""
    return BOOLEANS.get(_bare(text))


def label(value: object) -> str:
    """Spell a group's key as text. A struct or a list is a JSON array of its parts' labels."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return json.dumps(
            [part if part is None else label(part) for part in parts], ensure_ascii=False
        )
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return "NaN" if value != value else str(int(value) if value.is_integer() else value)
    return value.hex() if isinstance(value, bytes) else str(value)


def why_unclear(cell: str) -> str:
    """Give advice about a cell that could be either of two numbers, and no text for any other."""
    if re.fullmatch(UNCLEAR_COMMA, cell.strip()):
        return "a comma here could mark decimals or thousands, so remove it"
    if re.fullmatch(UNCLEAR_NUMBER, cell.strip()):
        return "in this column a point could mark thousands, so remove it or use a comma"
    return ""


def bad_cell(cell: str, name: str, kind: str, date_format: str | None = None) -> str:
    """Word the error for a cell that is not of the kind that the condition compares it with."""
    advice = "mend the cell, or compare the column with text in 'single quotes'"
    if kind == "number" and (unclear := why_unclear(cell.strip("'"))):
        advice = unclear
    elif kind == "moment" and date_format:
        advice = f"nor does it fit --date-format {date_format!r}, so mend the cell or the pattern"
    elif kind == "moment":
        advice = "say how it is written with --date-format (date_format=), such as '%d/%m/%Y'"
    return f"{cell} in column {name!r} is not {WANTED[kind]}, as the condition needs; {advice}"


def _nanoseconds(hours: str, minutes: str, seconds: str, fraction: str) -> int:
    """Count the nanoseconds from midnight to the time that has these digits."""
    whole = (int(hours) * 60 + int(minutes)) * 60 + int(seconds)
    return whole * SECOND + int(fraction.ljust(9, "0"))


def _bare(text: str) -> str:
    """Remove the capitals and the outer spaces, as the patterns expect."""
    return text.strip(SPACES).lower()
