"""Parquet files that are damaged, or that the log misdescribes, give an error or every row, and never only some."""

import json

import pytest

from delta_log import add, commit, metadata, protocol

ROWS = 12345


def thrift_i64(number):
    """A field that follows the one before it, in Thrift's compact protocol."""
    rest, encoded = (number << 1) ^ (number >> 63), bytearray([0x16])
    while rest > 127:
        encoded.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*encoded, rest])


@pytest.mark.parametrize("claimed", [-1, 100, ROWS + 1, 1 << 40])
def test_a_row_group_with_a_false_count(tarn, folder, claimed):
    action = add(folder, "a.parquet", {"v": [7] * ROWS})
    whole = (folder / "a.parquet").read_bytes()
    start = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    before, _, after = whole[start:-8].rpartition(thrift_i64(ROWS))
    footer = before + thrift_i64(claimed) + after
    action["add"]["size"] = (folder / "a.parquet").write_bytes(
        whole[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1"
    )
    commit(folder, 0, protocol(), metadata({"v": "long"}), action)
    tarn.register(folder)
    assert tarn.error("SELECT sum(v) FROM t")[0] == "XX001"


@pytest.mark.parametrize("claimed", [1, 5, 50])
def test_a_rewrite_keeps_the_rows_that_the_log_miscounts(tarn, folder, claimed):
    action = add(folder, "a.parquet", {"v": range(10)}, json.dumps({"numRecords": claimed}))
    commit(folder, 0, protocol(), metadata({"v": "long"}), action)
    tarn.register(folder)
    assert tarn.count("DELETE FROM t WHERE v = 0") == 1
    assert tarn.column("SELECT v FROM t ORDER BY v") == list(range(1, 10))
