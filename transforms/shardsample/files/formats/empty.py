"""The old home of `empty_file`."""

from shardsample.files.formats.interface import empty_file as empty_file
