"""A TCP proxy on loopback, which stands for the network between one endpoint and PostgreSQL."""

import socket
import threading
from contextlib import contextmanager, suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from urllib.parse import urlsplit


class Link:
    def __init__(self, url, far_port):
        self.url, self._far_port = url, far_port
        self._sockets, self._lock = set(), threading.Lock()
        self._is_cut, self._flowing = False, threading.Event()
        self._flowing.set()

    def cut(self):
        """Ends its connections, and hangs up on new ones."""
        with self._lock:
            self._is_cut = True
            _hang_up(*self._sockets)
        self._flowing.set()

    def stall(self):
        """Holds back every byte, and tells neither side."""
        self._flowing.clear()

    def mend(self):
        self._is_cut = False
        self._flowing.set()

    def carry(self, near):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._far_port)) as far:
            with self._lock:
                if self._is_cut:
                    return
                self._sockets |= {near, far}
            answers = threading.Thread(target=self._pump, args=[far, near], daemon=True)
            answers.start()
            self._pump(near, far)
            answers.join()
            with self._lock:
                self._sockets -= {near, far}

    def _pump(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            while data := source.recv(1 << 16):
                self._flowing.wait()
                sink.sendall(data)
        # PostgreSQL must not learn through a stalled link that its client has given up, and so release its locks.
        self._flowing.wait()
        _hang_up(source, sink)


def _hang_up(*sockets):
    for end in sockets:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


class _Handler(BaseRequestHandler):
    def handle(self):
        self.server.link.carry(self.request)


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128


@contextmanager
def link_to(url):
    far_port = urlsplit(url).port
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.link = Link(url.replace(f":{far_port}/", f":{server.server_address[1]}/"), far_port)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.link
        finally:
            server.link.cut()
            server.shutdown()
