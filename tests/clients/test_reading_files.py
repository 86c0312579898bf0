"""Files of each format, and as people save them, through `read_files` and COPY INTO; and what is said of them."""

import gzip
import json
from datetime import date
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from logins import observe
from saved_files import avro, workbook

NAMES = ("id", "name", "joined")
MEMBERS = [(1, "Zoë Müller", date(2024, 1, 31)), (2, "Renée Lefèvre", date(2024, 2, 1))]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in MEMBERS]
CLEAN = "id,name,joined\n1,Zoë Müller,2024-01-31\n2,Renée Lefèvre,2024-02-01\n"
LINES = "".join(json.dumps(record, default=str) + "\n" for record in RECORDS)


def zstd(text):
    return pa.compress(text.encode(), "zstd", asbytes=True)


def parquet(records):
    pq.write_table(pa.Table.from_pylist(records), saved := pa.BufferOutputStream())
    return saved.getvalue().to_pybytes()


FILES = {
    "clean.csv": ("CSV", CLEAN),
    "tabs.tsv": ("TSV", CLEAN.replace(",", "\t")),
    "packed.csv.gz": ("CSV", gzip.compress(CLEAN.encode())),
    "packed.csv.zst": ("CSV", zstd(CLEAN)),
    "lines.json": ("JSON", LINES),
    "array.json": ("JSON", json.dumps(RECORDS, default=str, indent=2)),
    "packed.json.gz": ("JSON", gzip.compress(LINES.encode())),
    "packed.jsonl.zst": ("JSON", zstd(LINES)),
    "columns.parquet": ("PARQUET", parquet(RECORDS)),
    "records.avro": ("AVRO", avro(MEMBERS)),
    "book.xlsx": ("EXCEL", workbook(Members=[NAMES, *MEMBERS])),
    "marked.csv": ("CSV", CLEAN.encode("utf-8-sig")),
    "wide.csv": ("CSV", CLEAN.encode("utf-16")),
    "wide-unmarked.csv": ("CSV", CLEAN.encode("utf-16-le")),
    "windows.csv": ("CSV", CLEAN.encode("cp1252")),
    "semicolons.csv": ("CSV", CLEAN.replace(",", ";")),
    "bars.csv": ("CSV", CLEAN.replace(",", "|")),
    "stated.csv": ("CSV", "sep=;\n" + CLEAN.replace(",", ";")),
    "crlf.csv": ("CSV", CLEAN.replace("\n", "\r\n")),
    "cr.csv": ("CSV", CLEAN.replace("\n", "\r")),
    "titled.csv": ("CSV", "Member export,,\n,,\n" + CLEAN),
    "empty-rows.csv": ("CSV", CLEAN.replace("\n", "\n\n,,\n")),
    "spaces.csv": ("CSV", CLEAN.replace(",", " , ")),
    "capitals.csv": ("CSV", CLEAN.replace("id,name", "ID,Name")),
    "day-first.csv": ("CSV", CLEAN.replace("2024-01-31", "31/01/2024").replace("2024-02-01", "01/02/2024")),
    "month-first.csv": ("CSV", CLEAN.replace("2024-01-31", "1/31/24").replace("2024-02-01", "2/1/24")),
    "month-names.csv": ("CSV", CLEAN.replace("2024-01-31", "31 Jan 2024").replace("2024-02-01", "1 Feb 2024")),
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def reading(client, file, options=""):
    return observe(client, f"SELECT * FROM read_files('{file}'{options and ', '}{options})")


@pytest.mark.parametrize("name", FILES)
def test_each_file_gives_the_same_rows(tarn, save, name):
    kind, content = FILES[name]
    # In JSON a date is a string.
    joined = "joined::date" if kind == "JSON" else "joined"
    for file in [save(content, name), save(content, "without-extension")]:
        assert tarn.rows(f"SELECT id, name, {joined} FROM read_files('{file}')") == MEMBERS
    tarn.run("CREATE TABLE t (joined DATE, id INT, name STRING)")
    assert tarn.count(f"COPY INTO t FROM '{save(content, name)}' FILEFORMAT = {kind}") == 2
    assert tarn.rows("SELECT id, name, joined FROM t ORDER BY id") == MEMBERS


def test_a_sheet_is_picked_by_name_and_an_open_workbooks_lock_is_passed_over(tarn, save, tmp_path):
    save(workbook(Notes=[["note"], ["none"]], Members=[NAMES, *MEMBERS]), "book.xlsx")
    save(b"\x03ana" + bytes(161), "~$book.xlsx")
    assert reading(tarn, tmp_path)["rows"] == [("none",)]
    assert reading(tarn, tmp_path, "dataAddress => 'Members'")["rows"] == MEMBERS


def test_text_and_binary_files(tarn, save):
    text, picture = save(gzip.compress(b"one, two\r\n\nthree"), "a.txt.gz"), save(b"\x89PNG\0\xff", "a.png")
    assert tarn.column(f"SELECT value FROM text.`{text}`") == ["one, two", "", "three"]
    assert reading(tarn, text, "wholeText => true")["rows"] == [("one, two\r\n\nthree",)]
    assert reading(tarn, picture)["state"] == "0A000"
    tarn.run("CREATE TABLE t", f"COPY INTO t FROM '{picture}' FILEFORMAT = BINARYFILE COPY_OPTIONS (mergeSchema true)")
    assert tarn.rows("SELECT path, length, content FROM t") == [(str(picture), 6, b"\x89PNG\0\xff")]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "1.234,25"], [1.5, 1234.25]),
        (["1,234.5", "1,000,000"], [1234.5, 1e6]),
        (["1 234,5", "(2)"], [1234.5, -2]),
        (["TRUE", "false"], [True, False]),
        (["Yes", "no"], [True, False]),
        (["1", "NULL", "N/A", "#N/A", ""], [1, None, None, None, None]),
        (["DE", "NA", "NULL"], ["DE", "NA", None]),
        (["12", "007"], ["12", "007"]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["12345678901234567890123", "1"], [Decimal(12345678901234567890123), 1]),
    ],
)
def test_the_usual_spellings_of_values(tarn, save, cells, values):
    file = save("n;v\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells)))
    assert tarn.column(f"SELECT v FROM read_files('{file}')") == values


@pytest.mark.parametrize(
    ("name", "guess", "option"),
    [
        ("semicolons.csv", "separator ';'", "sep => ';'"),
        ("windows.csv", "windows-1252", "encoding => 'cp1252'"),
        ("titled.csv", "skipped as a title", "skipRows => 2"),
    ],
)
def test_a_guess_is_told_with_the_option_that_settles_it(tarn, save, name, guess, option):
    file = save(FILES[name][1], name)
    [notice] = reading(tarn, file)["notices"]
    assert all(part in notice for part in [name, guess, option.split()[0]]), notice
    assert (
        reading(tarn, file, option) == reading(tarn, save(CLEAN)) == {"tag": "SELECT 2", "rows": MEMBERS, "notices": []}
    )


@pytest.mark.parametrize(
    ("cell", "kind", "meanings"),
    [
        ("03/04/2024", "DATE", {"dateFormat => 'd/M/yyyy'": date(2024, 4, 3), "locale => 'en-US'": date(2024, 3, 4)}),
        ("1,234", "DOUBLE", {"locale => 'de-DE'": 1.234, "locale => 'en-US'": 1234}),
    ],
)
def test_an_ambiguous_value_is_refused_until_an_option_settles_it(tarn, save, cell, kind, meanings):
    file = save(f'n,v\n1,"{cell}"\n')
    tarn.run(f"CREATE TABLE t (n INT, v {kind})")
    loading = observe(tarn, f"COPY INTO t FROM '{file}' FILEFORMAT = CSV")
    for told in [reading(tarn, file), reading(tarn, file, "mode => 'PERMISSIVE'"), loading]:
        message, _, hint, _ = told["error"]
        assert message.startswith(f'{file}, line 2, column "v": "{cell}" is ambiguous')
        assert all(option.split()[0] in hint for option in meanings)
    for option, value in meanings.items():
        assert reading(tarn, file, option)["rows"] == [(1, value)]


def test_a_bad_value_is_placed_or_kept_and_never_lost_in_silence(tarn, save):
    file, schema = save("id,n\n1,5\n2,five\n"), "schema => 'id INT, n INT'"
    told = reading(tarn, file, schema)
    assert told["state"] == "22P02"
    assert told["error"][0].startswith(f'{file}, line 3, column "n": "five"')
    for mode, rows in {"PERMISSIVE": [(1, 5), (2, None)], "DROPMALFORMED": [(1, 5)]}.items():
        told = reading(tarn, file, f"{schema}, mode => '{mode}'")
        assert told["rows"] == rows
        assert ["1 malformed row" in notice and "line 3" in notice for notice in told["notices"]] == [True]
    for option in ["rescuedDataColumn => '_rescued_data'", "schemaEvolutionMode => 'rescue'"]:
        good, bad = tarn.rows(f"SELECT n, _rescued_data FROM read_files('{file}', {schema}, {option})")
        assert (good, bad[0], json.loads(bad[1])) == ((5, None), None, {"n": "five", "_file_path": str(file)})


def test_a_large_file_keeps_its_order_and_a_late_misfit_is_an_error(tarn, save):
    """It is too large to be read whole for its types."""
    count, filler = 40_000, "x" * 1000
    file = save("n,filler\n" + "".join(f"{n},{filler}\n" for n in range(count)) + "late,x\n")
    assert tarn.error(f"SELECT sum(n) FROM read_files('{file}')")[1].startswith(f'{file}, line {count + 2}, column "n"')
    assert tarn.column(f"SELECT n FROM read_files('{file}', mode => 'PERMISSIVE')") == [*range(count), None]


def test_a_delta_table_is_not_taken_for_plain_files_in_silence(tarn, folder):
    tarn.run(f"CREATE TABLE delta.`{folder}` AS SELECT 1 AS n", f"UPDATE delta.`{folder}` SET n = 2")
    told = reading(tarn, folder)
    assert told["rows"] == [(1,), (2,)]
    assert ["delta.`" in notice for notice in told["notices"]] == [True]
