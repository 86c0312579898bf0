"""A proxy on loopback in front of moto or Azurite, which records requests and lets a test tamper with them."""

import hashlib
import hmac
import re
import threading
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote

from object_stores import ACCESS_KEY_ID, AZURE_VERSION, SECRET_ACCESS_KEY


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: dict
    body: bytes = field(repr=False)

    @property
    def is_commit(self):
        return self.method == "PUT" and re.search(r"/_delta_log/\d{20}\.json$", self.path) is not None

    @property
    def reads_data(self):
        return self.method == "GET" and self.path.endswith(".parquet")


@dataclass
class Response:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)


def refusal(status, code, details=""):
    return Response(status, f"<Error><Code>{code}</Code>{details}</Error>".encode())


class Proxy:
    """`answer` takes a request, and gives a response or, to hang up, `None`."""

    def __init__(self, port, store_port):
        self.port, self.store_port = port, store_port
        self.requests = []
        self.answer = self.forward
        # moto tests a condition and then writes, with no lock between.
        self._conditional = threading.Lock()

    def forward(self, request):
        connection = HTTPConnection("127.0.0.1", self.store_port)
        with self._conditional if "if-none-match" in request.headers else nullcontext():
            try:
                connection.request(request.method, f"{request.path}?{request.query}", request.body, request.headers)
                response = connection.getresponse()
                headers = {name.lower(): value for name, value in response.getheaders()}
                return Response(response.status, response.read(), headers)
            finally:
                connection.close()

    def spoil(self, is_chosen, fault, times=1):
        """Has `fault` answer the next few requests of some kind. Gives the list that they are added to."""
        spoilt, choosing = [], threading.Lock()

        def answer(request):
            with choosing:
                is_spoilt = len(spoilt) < times and is_chosen(request)
                if is_spoilt:
                    spoilt.append(request)
            return fault(request) if is_spoilt else self.forward(request)

        self.answer = answer
        return spoilt

    def unbatched(self, request):
        """Azurite takes a batch of deletes only with an account key, so this answers each of them on its own."""
        if "comp=batch" not in request.query:
            return self.forward(request)
        body = ""
        deletes = re.findall(r"DELETE ([^?\s]+)\??(\S*) HTTP/1.1\r\n(.*?)\r\n\r\n", request.body.decode(), re.DOTALL)
        for number, (path, query, lines) in enumerate(deletes):
            headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines.splitlines())}
            status = HTTPStatus(self.answer(Request("DELETE", path, query, headers, b"")).status)
            body += f"--part\r\nContent-Type: application/http\r\nContent-ID: {number}\r\n\r\n"
            body += f"HTTP/1.1 {status.value} {status.phrase}\r\nx-ms-version: {AZURE_VERSION}\r\n\r\n"
        return Response(202, f"{body}--part--".encode(), {"content-type": "multipart/mixed; boundary=part"})

    def check_signature(self, request):
        """Answers as S3 does, whose refusals quote the key's id and the signed headers. moto takes any key."""
        parts = r"Credential=(\w+)/(\S+), SignedHeaders=(\S+), Signature=(\w+)"
        if not (found := re.search(parts, request.headers.get("authorization", ""))):
            return refusal(403, "AccessDenied")
        key_id, scope, names, signature = found.groups()
        pairs = sorted(parse_qsl(request.query, keep_blank_values=True))
        query = "&".join(f"{quote(name, safe='')}={quote(value, safe='')}" for name, value in pairs)
        headers = "".join(f"{name}:{request.headers[name]}\n" for name in names.split(";"))
        canonical = [request.method, request.path, query, headers, names, request.headers["x-amz-content-sha256"]]
        digest = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
        key = f"AWS4{SECRET_ACCESS_KEY}".encode()
        for step in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{request.headers['x-amz-date']}\n{scope}\n{digest}"]:
            key = hmac.digest(key, step.encode(), "sha256")
        details = f"<AWSAccessKeyId>{key_id}</AWSAccessKeyId><CanonicalRequest>{headers}</CanonicalRequest>"
        if key_id != ACCESS_KEY_ID:
            return refusal(403, "InvalidAccessKeyId", details)
        return self.forward(request) if key.hex() == signature else refusal(403, "SignatureDoesNotMatch", details)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def relay(self):
        path, _, query = self.path.partition("?")
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, path, query, headers, self.rfile.read(int(headers.get("content-length", 0))))
        self.server.proxy.requests.append(request)
        response = self.server.proxy.answer(request)
        if response is None:
            self.close_connection = True
            return
        self.send_response_only(response.status)
        for name, value in ({"content-length": len(response.body)} | response.headers).items():
            if name not in {"connection", "transfer-encoding"}:
                self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)
            self.close_connection = len(response.body) < int(response.headers.get("content-length", 0))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay  # noqa: N815

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def proxy_to(store_port):
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.proxy = Proxy(server.server_port, store_port)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.proxy
        finally:
            server.shutdown()
