"""MERGE by delta-rs. A `Worker` calls it, so that the process's peak memory is the merge's own."""

from pathlib import Path

from deltalake import DeltaTable

from benches.timing import seconds_of


def time_merge(target: Path, source: Path, condition: str) -> float:
    """The source is read into memory first, and that is not timed."""
    table, rows = DeltaTable(target), DeltaTable(source).to_pyarrow_table()

    def merge() -> None:
        merger = table.merge(rows, condition, source_alias="s", target_alias="t")
        merger.when_matched_update_all().when_not_matched_insert_all().execute()

    return seconds_of(merge)
