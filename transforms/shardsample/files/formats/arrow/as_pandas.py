"""The old home of `frame_of`."""

from shardsample.files.formats.arrow.writer import frame_of as frame_of
