"""What the two ways of writing share: the files of one task."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from shardsample.files.destination import Destination, Outlet
from shardsample.files.formats.interface import Layout
from shardsample.files.request import Request

CHANGED = "the input changed between two passes, so nothing was kept; run again"


class Outlets:
    """The files of one task, each opened when its first record comes."""

    def __init__(self, request: Request, to: Destination, layout: Layout | None, task: int) -> None:
        self._request, self._to, self._layout, self._task = request, to, layout, task
        self._shaped = layout and layout.shaped(request.columns, request.added)
        self._open: dict[int, Outlet] = {}
        self.cleanup = ExitStack()

    def write(self, part: int, items: Sequence[Any], added: Mapping[str, Any]) -> None:
        assert self._layout is not None
        self.open(part).write(self._layout.shape(items, self._request.columns, added))

    def open(self, part: int) -> Outlet:
        if part not in self._open:
            self._open[part] = self._to.open(part, self._task, self._shaped, self.cleanup)
        return self._open[part]

    def commit(self, others: Mapping[str, bytes] | None = None) -> list[str]:
        """Put the files in place and give their paths. Single files take `others` with them."""
        for part in range(0 if self._to.is_folder else len(self._to.paths)):
            self.open(part)
        self._to.commit(self._open.values(), others or {})
        return [outlet.path for outlet in self._open.values()]
