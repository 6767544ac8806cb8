"""What one run reads. It is made once, so that every worker and every retry sees the same files."""

from collections.abc import Callable, Sequence

from shardsample.files import splits, state, storage
from shardsample.files.formats.request import Request
from shardsample.files.part import Part, Progress
from shardsample.files.selection import Selection
from shardsample.files.storage import Source


class Plan:
    """An engine scans `splits` with `request`, and gives the merged part to `select`."""

    def __init__(
        self,
        inputs: Sequence[str],
        request: Request,
        state_path: str | None = None,
        check: Callable[[Sequence[Source], Sequence[str]], None] = lambda *_: None,
        progress: Progress = lambda _: None,
    ) -> None:
        """List the inputs and load the state. Pipes are read here, since no worker can.

        `check` may refuse the listed files, and the paths that the state has counted.
        """
        self.state_path = state_path
        self._known, self._counted, self.state_version = state.load(state_path, request)
        self.request = self._known.request
        sources = storage.find(inputs, allow_empty_folders=bool(self._counted))
        check(sources, list(self._counted))
        new = state.uncounted(sources, self._counted, state_path) if state_path else sources
        self.already_counted = sum(source.path in self._counted for source in sources)
        pieces = splits.cut(new, self.request.reading.split_size, len(self._counted))
        self._counted |= {source.path: source.version for source in new}
        self.splits = [split for split in pieces if split.source.size is not None]
        self.size = sum(source.size or 0 for source in new)
        self.paths = [*inputs, *filter(None, [state_path])]
        self._known.scan([split for split in pieces if split.source.size is None], progress)

    def select(self, scanned: Part) -> Selection:
        whole = scanned
        if self._known.layout is not None:
            whole = Part(self.request).merge(self._known).merge(scanned)
        return Selection(whole, keep_all=bool(self.state_path))

    def new_state(self, selection: Selection) -> bytes:
        return state.dump(selection, self._counted, str(self.state_path))
