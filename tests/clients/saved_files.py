"""Avro files and Excel workbooks, written straight from their specifications."""

import json
import zlib
from datetime import date
from io import BytesIO
from xml.sax.saxutils import escape
from zipfile import ZipFile

OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
SHEETS = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"


def avro(rows):
    """Rows of an id, a name and a date, in one deflated block."""
    kinds = {"id": "long", "name": "string", "joined": {"type": "int", "logicalType": "date"}}
    schema = {"type": "record", "name": "member", "fields": [{"name": n, "type": t} for n, t in kinds.items()]}
    about = [b"avro.schema", json.dumps(schema).encode(), b"avro.codec", b"deflate"]
    records = (_long(n) + _sized(name.encode()) + _long((day - date(1970, 1, 1)).days) for n, name, day in rows)
    block, sync = zlib.compress(b"".join(records), wbits=-15), bytes(range(16))
    header = b"Obj\x01" + _long(2) + b"".join(map(_sized, about)) + _long(0) + sync
    return header + _long(len(rows)) + _sized(block) + sync


def _long(number):
    rest, encoded = (number << 1) ^ (number >> 63), bytearray()
    while rest > 127:
        encoded.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*encoded, rest])


def _sized(content):
    return _long(len(content)) + content


def workbook(**sheets):
    """Each sheet is a list of rows of strings, numbers and dates."""
    listed = "".join(f'<sheet name="{name}" sheetId="{n}" r:id="{name}"/>' for n, name in enumerate(sheets, 1))
    links = [(name, "worksheet", f"worksheets/{name}.xml") for name in sheets]
    formats = '<cellXfs count="2"><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs>'
    parts = {
        "[Content_Types].xml": '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types"/>',
        "_rels/.rels": _links(("book", "officeDocument", "xl/workbook.xml")),
        "xl/workbook.xml": f'<workbook xmlns="{SHEETS}" xmlns:r="{OFFICE}"><sheets>{listed}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": _links(*links, ("styles", "styles", "styles.xml")),
        "xl/styles.xml": f'<styleSheet xmlns="{SHEETS}">{formats}</styleSheet>',
        **{f"xl/worksheets/{name}.xml": _sheet(rows) for name, rows in sheets.items()},
    }
    with ZipFile(saved := BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return saved.getvalue()


def _links(*links):
    listed = "".join(f'<Relationship Id="{name}" Type="{OFFICE}/{kind}" Target="{to}"/>' for name, kind, to in links)
    return (
        f'<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{listed}</Relationships>'
    )


def _sheet(rows):
    lines = (
        f'<row r="{n}">{"".join(_cell(f"{chr(65 + column)}{n}", value) for column, value in enumerate(row))}</row>'
        for n, row in enumerate(rows, 1)
    )
    return f'<worksheet xmlns="{SHEETS}"><sheetData>{"".join(lines)}</sheetData></worksheet>'


def _cell(place, value):
    match value:
        case str():
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        case date():
            return f'<c r="{place}" s="1"><v>{(value - date(1899, 12, 30)).days}</v></c>'
    return f'<c r="{place}"><v>{value}</v></c>'
