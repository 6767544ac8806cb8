"""One SQL condition on the columns: which rows it keeps, and which files it rules in or out.

sqlglot is imported only to parse a condition, and pyarrow only to apply one.
"""

from shardsample.files.columns import spelling
from shardsample.files.where import nodes
from shardsample.files.where.bounds import Bounds
from shardsample.files.where.condition import Condition, parse

__all__ = ["Bounds", "Condition", "nodes", "parse", "spelling"]
