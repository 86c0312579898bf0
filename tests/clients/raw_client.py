"""A connection that sends protocol messages one by one, and tells what came back in a line."""

import socket
import struct
from contextlib import contextmanager

import psycopg

TEXT, BINARY = 0, 1
WITHOUT_DETAIL = {"1": "Parsed", "2": "Bound", "3": "Closed", "n": "NoData", "s": "Suspended", "I": "Empty"}


@contextmanager
def raw_client(url):
    """libpq logs in, and then hands its socket over."""
    login = psycopg.connect(url, sslmode="disable")
    try:
        with socket.socket(fileno=socket.dup(login.fileno())) as stream:
            stream.settimeout(30)
            yield RawClient(stream)
    finally:
        login.close()


class RawClient:
    def __init__(self, stream):
        self.stream = stream
        self.queued = b""

    def message(self, tag, body=b""):
        self.queued += tag.encode() + _sized(body, itself=4)
        return self

    def query(self, text):
        """The transcript of a simple query."""
        return self.message("Q", _string(text)).transcript()

    def parse(self, text, name="", types=()):
        return self.message("P", _string(name) + _string(text) + _list("I", types))

    def bind(self, *values, statement="", portal="", formats=(), results=()):
        fields = b"".join(struct.pack("!i", -1) if value is None else _sized(value) for value in values)
        parameters = _list("h", formats) + struct.pack("!h", len(values)) + fields
        return self.message("B", _string(portal) + _string(statement) + parameters + _list("h", results))

    def describe_statement(self, name=""):
        return self.message("D", b"S" + _string(name))

    def describe_portal(self, name=""):
        return self.message("D", b"P" + _string(name))

    def execute(self, portal="", limit=0):
        return self.message("E", _string(portal) + struct.pack("!i", limit))

    def run(self, text, *values):
        return self.parse(text).bind(*values).execute()

    def sync(self):
        """The transcript of everything queued, and a Sync."""
        return self.message("S").transcript()

    def transcript(self, until="Z"):
        return ", ".join(_line(tag, body) for tag, body in self.replies(until) if tag != "N")

    def replies(self, until="Z"):
        """Sends what is queued, and reads as far as the given message or ReadyForQuery."""
        self.stream.sendall(self.queued)
        self.queued, replies = b"", []
        while not replies or replies[-1][0] not in (until, "Z"):
            tag, length = struct.unpack("!ci", self._read(5))
            replies.append((tag.decode(), self._read(length - 4)))
        return replies

    def _read(self, size):
        received = b""
        while len(received) < size:
            if not (more := self.stream.recv(size - len(received))):
                raise ConnectionError("the server closed the connection")
            received += more
        return received


def fields(row):
    """A DataRow's values, whose lengths must account for the whole message."""
    values, offset = [], 2
    for _ in range(int.from_bytes(row[:2])):
        (length,) = struct.unpack_from("!i", row, offset)
        values.append(None if length < 0 else row[offset + 4 : offset + 4 + length])
        offset += 4 + max(length, 0)
    assert offset == len(row)
    return values


def _line(tag, body):
    match tag:
        case "C":
            return body[:-1].decode()
        case "D":
            return " ".join(["Row", *("NULL" if value is None else value.decode("latin-1") for value in fields(body))])
        case "E":
            return "ERROR " + next(field[1:] for field in body.split(b"\0") if field.startswith(b"C")).decode()
        case "S":
            return body[:-1].replace(b"\0", b"=").decode()
        case "T":
            return " ".join(["Columns", *_columns(body)])
        case "t":
            return " ".join(["Parameters", *(str(oid) for (oid,) in struct.iter_unpack("!I", body[2:]))])
        case "G" | "H":
            return f"{'CopyIn' if tag == 'G' else 'CopyOut'} {int.from_bytes(body[1:3])}"
        case "d":
            return f"Data {body.decode().rstrip()}"
        case "c":
            return "CopyDone"
        case "Z":
            return f"Ready {body.decode()}"
    return WITHOUT_DETAIL[tag]


def _columns(description):
    rest = description[2:]
    while rest:
        name, rest = rest.split(b"\0", 1)
        *_, oid, _size, _modifier, code = struct.unpack_from("!IhIhih", rest)
        yield f"{name.decode()}:{oid}{'b' if code == BINARY else ''}"
        rest = rest[18:]


def _string(text):
    return (text.encode() if isinstance(text, str) else text) + b"\0"


def _sized(value, itself=0):
    data = value.encode() if isinstance(value, str) else value
    return struct.pack("!i", len(data) + itself) + data


def _list(code, items):
    return struct.pack(f"!h{len(items)}{code}", len(items), *items)
