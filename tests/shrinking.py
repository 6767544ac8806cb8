"""The sizes that tests shrink, so that a small input reaches the code for a large one.

A test names a size, and only this table knows where the source keeps it.
"""

SIZES = {
    # beam
    "bundle_bytes": "shardsample.beam.bundles.MAX_BYTES",
    # files/formats/arrow
    "row_group_bytes": "shardsample.files.formats.arrow.writer.GROUP_BYTES",
    # files/formats/text
    "head_bytes": "shardsample.files.formats.text.guess_top._SIZE",
    "comment_bytes": "shardsample.files.formats.text.guess_top._MOST_COMMENTS",
    "record_bytes": "shardsample.files.formats.text.dialects.MAX_RECORD",
    "first_quote_step": "shardsample.files.formats.text.dialects._FIRST_STEP",
    "few_bits": "shardsample.files.formats.text.scan_bitmaps._FEW",
    "near_bytes": "shardsample.files.formats.text.reader._NEAR",
    "block_bytes": "shardsample.files.formats.text.scan_records.BLOCK_SIZE",
    # files/run
    "most_places_held": "shardsample.files.run.stages.MOST_HELD",
    "large_k": "shardsample.files.run.stages._LARGE_K",
    "start_bytes": "shardsample.files.run.plan._START_BYTES",
    "most_units_counted": "shardsample.files.run.write._MOST_UNITS",
    "state_bytes": "shardsample.files.run.state.MAX_SIZE",
    # files/storage
    "packed_at_once": "shardsample.files.storage.compression._PACKED_AT_ONCE",
    # spark
    "broadcast_groups": "shardsample.spark.columns.MAX_BROADCAST",
    "rows_by_file": "shardsample.spark.stand_ins._MAX_ROWS",
    "files_per_row": "shardsample.spark.stand_ins._FILES_PER_ROW",
    "modest_rows": "shardsample.spark.ranks.MODEST",
    # tallies
    "most_in_brackets": "shardsample.tallies.brackets.MOST_HELD",
    "bracket_sigmas": "shardsample.tallies.brackets._SIGMAS",
}


def shrink(monkeypatch, **sizes):
    """Set these sizes until the test ends. A size that has moved is an error."""
    for name, value in sizes.items():
        monkeypatch.setattr(SIZES[name], value)
