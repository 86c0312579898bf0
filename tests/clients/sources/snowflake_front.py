"""Stands before `fakesnow`, and adds what Snowflake does and the emulator does not.

It checks passwords, lets sessions expire, has long queries polled and aborted, and sends results as JSON, in chunks and
in Snowflake's compact Arrow types. The messages are those that snowflake-connector-python sends and reads.
"""

import gzip
import json
import threading
from base64 import b64decode, b64encode
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from math import inf
from urllib.parse import parse_qsl, urlsplit
from uuid import uuid4

import pyarrow as pa

from database_servers import PASSWORD, USER

CHUNK_HEADERS = {
    "x-amz-server-side-encryption-customer-algorithm": "AES256",
    "x-amz-server-side-encryption-customer-key": "a2V5",
}


@dataclass
class Manner:
    format: str = "fakesnow"  # Or "json", or "compact".
    chunk_rows: int | None = None
    lost_chunk: int | None = None
    # How often a query of the rows of the table SLOW says that it is still in progress.
    polls: float = 0
    password: str = PASSWORD


@dataclass
class Query:
    request_id: str
    answer: dict
    polls: float
    aborted: threading.Event = field(default_factory=threading.Event)


class Front:
    def __init__(self, port, far_port):
        self.port, self._far_port = port, far_port
        # The emulator's token for each of ours, and for each master token.
        self._sessions, self._masters = {}, {}
        self.reset()

    def reset(self):
        self.manner = Manner()
        self.logins, self.statements, self.long_queries, self.chunks = [], [], {}, {}

    def expire_sessions(self, masters_too):
        self._sessions.clear()
        if masters_too:
            self._masters.clear()

    def execute(self, *statements):
        """On the emulator itself, in one session. Gives the last statement's rows, as text."""
        token = self._forward("/session/v1/login-request", {"data": {"SESSION_PARAMETERS": {}}})["data"]["token"]
        for statement in statements:
            answer = self._forward("/queries/v1/query-request", {"sqlText": statement}, token)
            assert answer["success"], answer
        data = answer["data"]
        return _text_rows(_table(data), data["rowtype"]) if data.get("rowsetBase64") else []

    def answer(self, target, token, body):
        route, parameters = urlsplit(target).path, dict(parse_qsl(urlsplit(target).query))
        if route == "/session/v1/login-request":
            return self._log_in(target, parameters, body)
        if route == "/session/token-request":
            if token not in self._masters:
                return _refusal("390114", "Authentication token has expired. The user must authenticate again.")
            return _success({"sessionToken": self._session(self._masters[token]), "masterToken": token})
        if token not in self._sessions:
            return _refusal("390112", "Your session has expired. Please login again.")
        match route.split("/")[1:]:
            case ["queries", "v1", "query-request"]:
                return self._query(target, parameters, token, body)
            case ["queries", "v1", "abort-request"]:
                for query in self.long_queries.values():
                    if query.request_id == body["requestId"]:
                        query.aborted.set()
                return _success(None)
            case ["queries", query_id, "result"]:
                return self._poll(query_id)
        return self._forward(target, body, self._sessions[token])

    def _log_in(self, target, parameters, body):
        self.logins.append(parameters)
        if (body["data"]["LOGIN_NAME"], body["data"].get("PASSWORD")) != (USER, self.manner.password):
            return _refusal("390100", "Incorrect username or password was specified.")
        answer, master = self._forward(target, body), uuid4().hex
        self._masters[master] = answer["data"]["token"]
        answer["data"] |= {"token": self._session(self._masters[master]), "masterToken": master}
        return answer

    def _session(self, far_token):
        self._sessions[token := uuid4().hex] = far_token
        return token

    def _query(self, target, parameters, token, body):
        self.statements.append(f"{body['sqlText']} {body.get('bindings') or ''}")
        answer = self._forward(target, body, self._sessions[token])
        if not answer["success"] or not answer["data"].get("total"):
            return answer
        self._reshape(answer["data"])
        if "SLOW" not in body["sqlText"] or "information_schema" in body["sqlText"].lower():
            return answer
        query_id = answer["data"]["queryId"]
        self.long_queries[query_id] = Query(parameters["requestId"], answer, self.manner.polls)
        return self._poll(query_id)

    def _poll(self, query_id):
        query = self.long_queries[query_id]
        if query.aborted.wait(0.05 if query.polls == inf else 0):
            return _refusal("000604", "SQL execution canceled", {"sqlState": "57014"})
        if query.polls == 0:
            return query.answer
        query.polls -= 1
        progress = {"queryId": query_id, "getResultUrl": f"/queries/{query_id}/result"}
        return _success(progress) | {"code": "333334" if query.polls % 2 else "333333"}

    def _reshape(self, data):
        manner = self.manner
        if manner.format == "fakesnow" or data["queryResultFormat"] != "arrow":
            return
        table, size = _table(data), manner.chunk_rows or data["total"]
        first, *rest = (table.slice(start, size) for start in range(0, len(table), size))
        if manner.format == "json":
            del data["rowsetBase64"]
            data |= {"queryResultFormat": "json", "rowset": _text_rows(first, data["rowtype"])}
            # A chunk is a list of rows without its outer brackets.
            bodies = [json.dumps(_text_rows(part, data["rowtype"]))[1:-1].encode() for part in rest]
        else:
            data["rowtype"] = [it | {"scale": 6} if it["type"] == "timestamp_ntz" else it for it in data["rowtype"]]
            data["rowsetBase64"] = b64encode(_compact(first, data["rowtype"])).decode()
            bodies = [_compact(part, data["rowtype"]) for part in rest]
        data |= {"returned": data["total"], "chunks": [], "chunkHeaders": CHUNK_HEADERS}
        for number, (part, body) in enumerate(zip(rest, bodies, strict=True)):
            route, packed = f"/chunks/{uuid4().hex}?signature=a%2Fb", gzip.compress(body)
            sizes = {"rowCount": len(part), "uncompressedSize": len(body), "compressedSize": len(packed)}
            data["chunks"].append({"url": f"http://127.0.0.1:{self.port}{route}", **sizes})
            if number != manner.lost_chunk:
                self.chunks[route] = packed

    def _forward(self, target, body, token=None):
        headers = {"Authorization": f'Snowflake Token="{token}"'} if token else {}
        with closing(HTTPConnection("127.0.0.1", self._far_port)) as connection:
            connection.request("POST", target, json.dumps(body).encode(), headers)
            return json.load(connection.getresponse())


def _success(data):
    return {"success": True, "code": None, "message": None, "data": data}


def _refusal(code, message, data=None):
    return {"success": False, "code": code, "message": message, "data": data}


def _table(data):
    return pa.ipc.open_stream(b64decode(data["rowsetBase64"])).read_all()


def _text_rows(table, rowtype):
    columns = [[_text(it, kind["type"]) for it in table[n].to_pylist()] for n, kind in enumerate(rowtype)]
    return list(zip(*columns, strict=True))


def _text(value, kind):
    match value:
        case None | {"epoch": None}:
            return None
        case bool():
            return str(int(value))
        case float():
            return repr(value).replace("nan", "NaN")
        case bytes():
            return value.hex().upper()
        case date():
            return str((value - date(1970, 1, 1)).days)
        case {"epoch": seconds, "fraction": nanoseconds}:
            zone = f" {1440 + 330}" if kind == "timestamp_tz" else ""
            return f"{seconds + Decimal(nanoseconds).scaleb(-9):.9f}{zone}"
        case int() if kind == "time":
            return f"{Decimal(value).scaleb(-9):.9f}"
        case Decimal():
            return f"{value:f}"
    return str(value)


def _compact(table, rowtype):
    """Each number in the narrowest integer that holds this part's values, so that parts differ in their types."""
    columns, fields = [], []
    for column, old, kind in zip(table.columns, table.schema, rowtype, strict=True):
        values, metadata = column.to_pylist(), dict(old.metadata)
        if kind["type"] == "fixed":
            column = _narrowed(values) or column
        elif kind["type"].startswith("timestamp"):
            values = [it if it and it["epoch"] is not None else None for it in values]
            column = pa.array(values, pa.struct([(part.name, part.type) for part in old.type]))
            if kind["type"] == "timestamp_ntz":
                column = pa.array([it and it["epoch"] * 10**6 + it["fraction"] // 1000 for it in values], pa.int64())
                metadata[b"scale"] = b"6"
        columns.append(column)
        fields.append(pa.field(old.name, column.type, metadata=metadata))
    sink, schema = pa.BufferOutputStream(), pa.schema(fields)
    with pa.ipc.new_stream(sink, schema) as writer:
        writer.write_table(pa.Table.from_arrays(columns, schema=schema))
    return sink.getvalue().to_pybytes()


def _narrowed(numbers):
    unscaled = [None if it is None else int(_text(it, "fixed").replace(".", "")) for it in numbers]
    for kind in pa.int8(), pa.int16(), pa.int32(), pa.int64():
        if all(abs(it or 0) < 2 ** (kind.bit_width - 1) for it in unscaled):
            return pa.array(unscaled, kind)
    return None


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        if not self.path.startswith("/chunks/"):
            return self.do_POST()
        # As a bucket does, it wants the key, and refuses a second kind of authorization beside the link's signature.
        has_key = all(self.headers[name] == value for name, value in CHUNK_HEADERS.items())
        if not has_key or "Authorization" in self.headers:
            return self._send(400, b"")
        chunk = self.server.front.chunks.get(self.path)
        return self._send(200, chunk, {"Content-Encoding": "gzip"}) if chunk else self._send(404, b"")

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        body = gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body
        token = self.headers.get("Authorization", "").removeprefix("Snowflake Token=").strip('"')
        answer = self.server.front.answer(self.path, token, json.loads(body or "{}"))
        self._send(200, json.dumps(answer).encode(), {"Content-Type": "application/json"})

    def _send(self, status, body, headers=()):
        self.send_response_only(status)
        for name, value in dict(headers, **{"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def handle(self):
        with suppress(ConnectionError):
            super().handle()


@contextmanager
def front_of(far_port):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.front = Front(server.server_port, far_port)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.front
        finally:
            server.shutdown()
