"""The reading half of Iceberg's REST catalog protocol, on loopback, over tables that pyiceberg made."""

import json
from base64 import b64encode
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread
from urllib.parse import parse_qsl, unquote, urlsplit

from iceberg_tables import metadata_of

WAREHOUSE, PREFIX = "analytics & more", "ws/7"
TOKEN, CLIENT_ID, CLIENT_SECRET = "hush-token", "tarn", "hush:secret&=+"
LEVEL_SEPARATOR = "\x1f"
PAGE_SIZE = 2


class RefusalError(Exception):
    def __init__(self, status, kind, message):
        self.status, self.body = status, {"error": {"message": message, "type": kind, "code": status}}


class RestCatalog:
    """`tables` is keyed by a namespace's levels and a name. `fault` is a status and a body to answer with."""

    def __init__(self):
        self.tables, self.tokens, self.fault = {}, {TOKEN}, None
        self.requests, self.logins = [], []
        self.answering = Event()
        self.answering.set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.catalog = self
        self.uri = f"http://127.0.0.1:{self._server.server_port}/api"

    def __enter__(self):
        Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    def answer(self, method, target, authorization, body):
        url = urlsplit(target)
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        self.requests.append((method, url.path))
        if method == "POST" and url.path in {"/api/v1/oauth/tokens", "/login"}:
            return self._log_in(dict(parse_qsl(body)), authorization)
        if authorization.removeprefix("Bearer ") not in self.tokens:
            raise RefusalError(401, "NotAuthorizedException", "Not authorized")
        if url.path == "/api/v1/config":
            if query.get("warehouse") != WAREHOUSE:
                raise RefusalError(404, "NoSuchWarehouseException", "The given warehouse does not exist")
            return {"defaults": {"prefix": "overridden"}, "overrides": {"prefix": PREFIX}}
        match [method, *map(unquote, url.path.removeprefix(f"/api/v1/{PREFIX}/").split("/"))]:
            case ["GET", "namespaces"]:
                parent = self._namespace(query["parent"]) if query.get("parent") else ()
                return _page("namespaces", sorted(n for n in self._namespaces() if n[:-1] == parent), query)
            case ["GET", "namespaces", namespace]:
                return {"namespace": self._namespace(namespace), "properties": {}}
            case ["GET", "namespaces", namespace, "tables"]:
                levels = self._namespace(namespace)
                names = sorted(name[-1] for name in self.tables if name[:-1] == levels)
                return _page("identifiers", [{"namespace": levels, "name": name} for name in names], query)
            case ["GET", "namespaces", namespace, "tables", name]:
                if not (table := self.tables.get((*self._namespace(namespace), name))):
                    raise RefusalError(404, "NoSuchTableException", f"Table does not exist: {name}")
                return {"metadata-location": table.metadata_location, "metadata": metadata_of(table), "config": {}}
        raise RefusalError(400, "BadRequestException", f"No route for {method} {url.path}")

    def _log_in(self, form, authorization):
        self.logins.append(form)
        in_form = (form.get("client_id"), form.get("client_secret")) == (CLIENT_ID, CLIENT_SECRET)
        in_header = authorization == f"Basic {b64encode(f'{CLIENT_ID}:{CLIENT_SECRET}'.encode()).decode()}"
        if form.get("grant_type") != "client_credentials" or not (in_form or in_header):
            refusal = RefusalError(401, "", "")
            refusal.body = {"error": "invalid_client", "error_description": "The client is not known"}
            raise refusal
        self.tokens.add(token := f"hush-issued-{len(self.logins)}")
        return {"access_token": token, "token_type": "bearer", "expires_in": 3600}

    def _namespaces(self):
        return {name[:depth] for name in self.tables for depth in range(1, len(name))}

    def _namespace(self, text):
        if (levels := tuple(text.split(LEVEL_SEPARATOR))) not in self._namespaces():
            raise RefusalError(404, "NoSuchNamespaceException", f"Namespace does not exist: {text}")
        return levels


def _page(key, items, query):
    """As some real catalogs do, this one pages even for a client that has not asked for it with an empty token."""
    start = int(query.get("pageToken", "").removeprefix("a+b&") or 0)
    end = start + PAGE_SIZE
    return {key: items[start:end], "next-page-token": f"a+b&{end}" if end < len(items) else None}


class _Handler(BaseHTTPRequestHandler):
    def _serve(self):
        catalog = self.server.catalog
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        catalog.answering.wait()
        try:
            answer = catalog.answer(self.command, self.path, self.headers.get("Authorization", ""), sent)
            status, body = 200, json.dumps(answer)
        except RefusalError as refusal:
            status, body = refusal.status, json.dumps(refusal.body)
        status, body = catalog.fault or (status, body)
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body.encode())))
            self.end_headers()
            self.wfile.write(body.encode())

    do_GET = do_POST = do_DELETE = _serve  # noqa: N815

    def log_message(self, *_):
        pass
