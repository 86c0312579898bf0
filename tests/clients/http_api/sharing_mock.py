"""A provider on loopback that shares one table, `s.d.t`, and says whatever a test tells it to."""

import io
import json
import re
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq

COLUMNS = [{"name": "id", "type": "long", "nullable": True, "metadata": {}}]
METADATA = {
    "id": "t",
    "format": {"provider": "parquet"},
    "schemaString": json.dumps({"type": "struct", "fields": COLUMNS}),
    "partitionColumns": [],
}
HEAD = [{"protocol": {"minReaderVersion": 1}}, {"metaData": METADATA}]
TABLE = "/shares/s/schemas/d/tables/t"


def parquet(ids):
    pq.write_table(pa.table({"id": ids}), written := io.BytesIO())
    return written.getvalue()


def ndjson(lines):
    return "".join(f"{json.dumps(line)}\n" for line in lines).encode()


class Mock(ThreadingHTTPServer):
    """`routes` has each path's body, or its status and body, or a function of the URL's query that gives either."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.requests, self.extra_headers = f"http://127.0.0.1:{self.server_port}", [], {}
        self.routes = {
            "/shares": ndjson([{"items": [{"name": "s"}]}]),
            "/shares/s/all-tables": ndjson([{"items": [{"share": "s", "schema": "d", "name": "t"}]}]),
            f"{TABLE}/metadata": ndjson(HEAD),
        }
        self.answer(*HEAD, {"file": self.file("a", [1, 2, 3])})

    def answer(self, *lines, verb="query"):
        self.routes[f"{TABLE}/{verb}"] = ndjson(lines)

    def file(self, name, ids):
        """Serves a file, and gives the parquet format's line for it."""
        data = self.routes[f"/files/{name}"] = parquet(ids)
        return {"id": name, "url": f"{self.url}/files/{name}", "size": len(data), "partitionValues": {}}

    def stop(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        url = urlsplit(self.path)
        self.server.requests.append((url.path, self.headers.get("Authorization")))
        found = self.server.routes.get(url.path, (404, b""))
        found = found(url.query) if callable(found) else found
        status, body = found if isinstance(found, tuple) else (200, found)
        headers = {"Delta-Table-Version": "5", **self.server.extra_headers}
        if status == 200 and (asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            first, part = int(asked[1]), body[int(asked[1]) : int(asked[2]) + 1]
            headers["Content-Range"] = f"bytes {first}-{first + len(part) - 1}/{len(body)}"
            status, body = 206, part
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = respond  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def mock_provider():
    mock = Mock()
    Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield mock
    finally:
        mock.stop()
