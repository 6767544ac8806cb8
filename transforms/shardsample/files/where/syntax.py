"""Having sqlglot parse a condition, and saying plainly where it could not."""

import re
from itertools import pairwise, takewhile
from typing import Any

from sqlglot import Dialect, exp
from sqlglot.errors import ParseError, TokenError

from shardsample.files.errors import InputError

ALLOWED = (
    "use columns, literals, comparisons, IN, BETWEEN, LIKE, IS NULL, AND, OR, NOT and + - * / %"
)
_BEFORE_BRACKET = {"AND", "OR", "NOT", "IN", "BETWEEN", "LIKE", "ILIKE", "FROM", "CAST"}
_MAX_JOINS = 20_000
# The words that an interval may be made of: counts, quoted text and units.
_INTERVAL_WORD = re.compile(
    r"(?is)[0-9.].*|.*['$]|interval|(year|quarter|month|week|day|hour|minute|second)s?"
)
_ONE_STEP = r"-?[0-9.]* ?[a-z]*"
_FURTHER_STEPS = r"( -?[0-9]+ ?(week|day|hour|minute|second)s?)*"


def tree_of(text: str) -> Any:
    dialect = Dialect.get_or_raise("duckdb")
    if odd := re.search("[\ud800-\udfff]", text):
        raise refusal(text, odd.start(), "this is not valid Unicode; write the condition in UTF-8")
    try:
        tokens = dialect.tokenize(text)
    except TokenError:
        closed = re.match(r"""('[^']*'|"[^"]*"|--.*|/\*[\s\S]*?\*/|(?!/\*)[^'"])*""", text)
        at = closed.end() if closed and closed.end() < len(text) else None
        raise refusal(text, at, "a quote or a comment is never closed") from None
    while tokens and tokens[-1].token_type.name == "SEMICOLON":
        tokens.pop()
    if not tokens:
        raise InputError('where: the condition is empty; give one such as "price > 10"')
    words = [(token.start, text[token.start : token.end + 1]) for token in tokens]
    if sum(word.upper() in ("AND", "OR") for _, word in words) > _MAX_JOINS:
        problem = f"it has more than {_MAX_JOINS:,} ANDs and ORs; list values with IN instead"
        raise refusal(text, None, problem)
    _check_words(text, words)
    _check_intervals(text, words)
    try:
        [tree] = dialect.parser().parse_into(exp.Condition, tokens, text)
    except ParseError as error:
        if isinstance(error.__cause__, RecursionError):
            raise error.__cause__ from None
        place = error.errors[0] if error.errors else {}
        at_fault = (t for t in tokens if (t.line, t.col) == (place.get("line"), place.get("col")))
        token = next(at_fault, tokens[-1])
        problem = f"the SQL is incomplete or wrong at {shown(text[token.start : token.end + 1])}"
        hint = "text goes in 'single quotes', and a name with spaces in \"double quotes\""
        raise refusal(text, token.start, f"{problem}; {hint}") from None
    if tree is None:
        raise refusal(text, 0, f"this is not a condition; {ALLOWED}")
    return tree


def _check_words(text: str, words: list[tuple[int, str]]) -> None:
    """The parser rewrites some functions, and forgets where they were. So they are found here."""
    for (at, word), (_, following) in pairwise([*words, (len(text), "")]):
        if word == ";":
            raise refusal(text, at, "a second statement is not allowed; give one condition")
        if word.upper() == "SELECT":
            raise refusal(text, at, f"a query is not allowed; {ALLOWED}")
        if word.upper() == "WHERE" and at == words[0][0]:
            raise refusal(text, at, "leave out the word WHERE")
        if word.startswith("`"):
            raise refusal(text, at, 'put a name in "double quotes", not in backticks')
        if following == "(" and word.isidentifier() and word.upper() not in _BEFORE_BRACKET:
            raise refusal(text, at, f"the function {word} is not allowed; {ALLOWED}")


def _check_intervals(text: str, words: list[tuple[int, str]]) -> None:
    """Refuse the intervals that the parser would misread.

    It takes `1 DAY 2 HOURS` for `1 DAY + 2 HOURS`, which is wrong after a minus, and for months,
    whose lengths differ. sqlglot 27 also drops whatever follows the unit in `'1 day ago'`.
    """
    for number, ((_, sign), (at, word)) in enumerate(pairwise(words)):
        if sign in ("+", "-") and word.upper() == "INTERVAL":
            later = [part for _, part in words[number + 2 : number + 32]]
            parts = takewhile(_INTERVAL_WORD.fullmatch, later[later[:1] in (["-"], ["+"]) :])
            steps = " ".join(" ".join(parts).replace("'", " ").lower().split())
            if not re.fullmatch(_ONE_STEP + (_FURTHER_STEPS if sign == "+" else ""), steps):
                example = f"{sign} INTERVAL 1 DAY {sign} INTERVAL 2 HOURS"
                raise refusal(text, at, f"give each INTERVAL one count and unit, as in {example}")


def shown(sql: str) -> str:
    line = " ".join(sql.split())
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    return f"`{line if len(line) <= 60 else line[:57] + '...'}`"


def refusal(text: str, at: int | None, problem: str) -> InputError:
    place = "" if at is None else f", character {at + 1}"
    return InputError(f"where {shown(text)}{place}: {problem}")
