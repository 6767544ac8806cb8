"""A parsed condition, as the rest of the program sees it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from shardsample.files.columns import spelling
from shardsample.files.errors import InputError
from shardsample.files.where import nodes
from shardsample.files.where.bounds import Bounds
from shardsample.files.where.exact import Mask


@dataclass(frozen=True)
class Condition:
    """Two conditions are equal if they have one `meaning`.

    >>> condition = parse("paid and price between 1 and 2.50")
    >>> condition.columns
    ('paid', 'price')
    >>> condition.meaning
    '(("paid" = TRUE) AND (1 <= "price") AND ("price" <= 2.5))'
    """

    text: str = field(compare=False)  # As it was given.
    meaning: str  # The same for any spacing, comments, spare brackets and version of the parser.
    columns: tuple[str, ...] = field(compare=False)  # As they were typed; nested ones have dots.
    root: nodes.Predicate = field(compare=False, repr=False)
    date_format: str | None = None  # A `strptime` pattern for the dates in untyped cells.

    def matches(
        self,
        columns: Mapping[str, Any],
        count: int,
        untyped: Collection[str] = (),
        decimal_comma: Collection[str] = (),
    ) -> Mask:
        """For each of `count` rows, whether the condition is true, and so neither false nor null.

        `columns` has an Arrow array for each name in `self.columns`. The cells of `untyped` ones
        are read as the type that they are compared with, and the first that does not convert
        raises `RecordError`. A column of the wrong type raises `InputError`, even with no rows.
        `decimal_comma` names the untyped columns in which `1,234` is a fraction.
        """
        from shardsample.files.where import evaluation

        return evaluation.matches(
            self.root, columns, count, untyped, decimal_comma, self.date_format
        )

    def check_schema(self, schema: Any, paths: Mapping[str, Sequence[str]]) -> set[str]:
        """Raise `InputError` if it compares a column of an extension type with no known order.

        `paths` leads to each column in the Arrow `schema`. The result names the ordered categories,
        which must be read, since their bounds are in another order than their own.
        """
        from shardsample.files.where import orders

        return orders.check_schema(self.root, schema, paths)

    def verdicts(self, bounds: Mapping[str, Bounds], n: int) -> tuple[Mask, Mask]:
        """For each of n files or row groups, whether any row may match, and whether all must.

        What cannot be judged, such as a column with no bounds, may match and need not.
        """
        from shardsample.files.where import pruning

        return pruning.verdicts(self.root, bounds, n)


def parse(text: str, date_format: str | None = None) -> Condition:
    """Raises `InputError`, with the place, for anything but one condition of the allowed kinds."""
    from shardsample.files.where import parsing

    if not isinstance(text, str):
        raise TypeError(f'where must be SQL text such as "price > 10", not {type(text).__name__}')
    root = parsing.predicate_of(text)
    if date_format is not None:
        spelling.check_date_format(date_format)
        literals = (node.value for node in nodes.walk(root) if isinstance(node, nodes.Literal))
        if not any(isinstance(value, spelling.Moment) for value in literals):
            raise InputError(
                "where: a date format applies to cells that are compared with a date, and this "
                "condition has none; write DATE '2024-01-31', since '2024-01-31' is only text"
            )
    return Condition(text, str(root), nodes.names(root), root, date_format)
