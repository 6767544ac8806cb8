"""The older way to call `names.Fields`, which only the text formats still use."""

from collections.abc import Sequence
from typing import Any

from shardsample.files.columns import names
from shardsample.files.columns.spelling import label

__all__ = ["Fields", "label"]


class Fields(names.Fields):
    def __init__(self, own: Sequence[str], folders: Sequence[str], split: Any, query: Any) -> None:
        values = {name: value for name, value in split.source.folders if name in folders}
        super().__init__(query.named, own, values, split.source.name)
