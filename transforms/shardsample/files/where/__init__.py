"""One SQL condition on the columns: which rows it keeps, and which files it rules in or out.

A condition takes four steps, each with a module. `parsing` turns its text into `nodes`. `binding`
decides from the columns' types what each value is read as, and refuses types that do not fit.
`evaluation` then finds the rows that match, and `pruning` judges whole files by their bounds.
Spark's readers translate the same bound nodes. `operands` has the operators on typed columns, and
`cells` reads the untyped ones. Start with `Condition`, below.

This package may import `files.errors` and `files.columns`. It imports sqlglot only to parse a
condition, and pyarrow only to apply one.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from shardsample.files.columns import spelling
from shardsample.files.errors import InputError
from shardsample.files.where import nodes
from shardsample.files.where.nodes import Bounds, ColumnType

if TYPE_CHECKING:
    import pyarrow as pa

    from shardsample.files.columns.arrays import Mask
    from shardsample.files.where.pruning import Prospects

__all__ = ["Bounds", "ColumnType", "Condition", "nodes", "parse", "spelling"]


@dataclass(frozen=True)
class Condition:
    """A condition that has been parsed. Two are equal if they have one `meaning`.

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
    _bound: dict[tuple[ColumnType, ...], nodes.Predicate] = field(
        default_factory=dict, compare=False, repr=False
    )

    def bind(self, types: Mapping[str, ColumnType]) -> nodes.Predicate:
        """Give the nodes with the kind of each value set, or raise `InputError` for a wrong type.

        Files may differ in their types, so the work is done once for each set of them.
        """
        from shardsample.files.where import binding

        key = tuple(types[name] for name in self.columns)
        if key not in self._bound:
            self._bound[key] = binding.Binder(self.root, types).predicate(self.root)
        return self._bound[key]

    def bind_arrow(
        self, types: Mapping[str, pa.DataType], untyped: Collection[str] = ()
    ) -> nodes.Predicate:
        """Bind the condition to Arrow's types. The `untyped` columns hold cells.

        A column that is left out is taken to be of the null type, which fits anything.
        """
        import pyarrow as pa

        from shardsample.files.where.binding import arrow_type

        return self.bind(
            {name: arrow_type(types.get(name, pa.null()), name in untyped) for name in self.columns}
        )

    def matches(
        self,
        columns: Mapping[str, pa.Array | pa.ChunkedArray],
        count: int,
        untyped: Collection[str] = (),
        decimal_comma: Collection[str] = (),
    ) -> Mask:
        """Tell for each of `count` rows whether the condition is true, and not false or null.

        `columns` has an array for each name in `self.columns`. The cells of `untyped` ones are
        read as the type that they are compared with, and the first that does not convert raises
        `RecordError`. A column of the wrong type raises `InputError`, even with no rows.
        `decimal_comma` names the untyped columns in which `1,234` is a fraction.
        """
        from shardsample.files.where import binding, evaluation

        binding.check_categories(self.root, columns)
        bound = self.bind_arrow({name: column.type for name, column in columns.items()}, untyped)
        return evaluation.Evaluation(columns, decimal_comma, self.date_format).matches(bound, count)

    def check_schema(self, schema: pa.Schema, paths: Mapping[str, Sequence[str]]) -> set[str]:
        """Raise `InputError` if it compares a column of an extension type with no known order.

        `paths` leads to each column in the `schema`. The result names the ordered categories,
        which must be read, since their bounds are in another order than their own.
        """
        from shardsample.files.where import binding

        return binding.check_schema(self.root, schema, paths)

    def verdicts(self, bounds: Mapping[str, Bounds], n: int) -> Prospects:
        """Tell for each of n files or row groups whether any row may match, and whether all must.

        What cannot be judged, such as a column with no bounds, may match and need not.
        """
        from shardsample.files.where import pruning

        untyped = [name for name in bounds if bounds[name].untyped]
        try:
            bound = self.bind_arrow({name: bounds[name].low.type for name in bounds}, untyped)
        except InputError:  # Rule nothing out, so that the scan says so whatever the values are.
            return pruning.UNKNOWN.prospects(n)
        return pruning.Judge(bounds).outcomes(bound).prospects(n)


def parse(text: str, date_format: str | None = None) -> Condition:
    """Parse one condition of the allowed kinds, or raise `InputError` with the place at fault."""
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
