"""CONVERT TO DELTA makes a folder of Parquet files a table in place."""

import pyarrow as pa
import pyarrow.parquet as pq

import delta_log
from client import bag

ROWS = [(1, "a b"), (2, "100%"), (3, "x/y"), (4, None), (5, None)]


def write_partitions(folder):
    ids, parts = zip(*ROWS, strict=True)
    pq.write_to_dataset(pa.table({"id": ids, "part": parts}), folder, partition_cols=["part"])
    (folder / "_SUCCESS").touch()


def test_files_stay_where_they_are(tarn, folder, read):
    write_partitions(folder)
    files = delta_log.stored_paths(folder)
    tarn.run(f"CONVERT TO DELTA parquet.`{folder}` PARTITIONED BY (part STRING)")
    assert delta_log.live_paths(folder) == delta_log.stored_paths(folder) == files
    tarn.register(folder)
    assert bag(tarn.rows("SELECT * FROM t")) == bag(read(folder)) == bag(ROWS)
    assert tarn.column("EXPLAIN SELECT * FROM t WHERE id = 4")[-1].endswith("Files: 1 read, 3 skipped")
    assert tarn.count("DELETE FROM t WHERE id = 5") == 1
    assert bag(read(folder)) == bag(ROWS[:4])


def test_a_wrong_partition_type_converts_nothing(tarn, folder):
    write_partitions(folder)
    _, message = tarn.error(f"CONVERT TO DELTA parquet.`{folder}` PARTITIONED BY (part INT)")
    assert "partition value" in message
    assert delta_log.versions(folder) == []
