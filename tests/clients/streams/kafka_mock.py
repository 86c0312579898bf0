"""A Kafka cluster on loopback, for what Tansu lacks: transactions, retention, times, leaders, logins and faults.

librdkafka writes to it and reads from it in the same tests, which keeps it true to the protocol.
"""

import socket
import struct
import threading
import time
from contextlib import suppress
from io import BytesIO
from itertools import count

from kafka_brokers import Broker
from kafka_log import Log
from kafka_logins import exchange

OFFSET_OUT_OF_RANGE, UNKNOWN_TOPIC, NOT_LEADER, NOT_ENOUGH_REPLICAS, TOPIC_DENIED = 1, 3, 6, 19, 29
UNSUPPORTED_MECHANISM, UNSUPPORTED_VERSION, LOGIN_FAILED = 33, 35, 58
# Each key's method and versions. All are from before the protocol had tagged fields.
APIS = {
    0: ("produce", 3, 8),
    1: ("fetch", 4, 11),
    2: ("list_offsets", 1, 5),
    3: ("metadata", 1, 8),
    10: ("find_coordinator", 0, 1),
    17: ("sasl_handshake", 0, 1),
    18: ("api_versions", 0, 2),
    22: ("init_producer_id", 0, 1),
    24: ("add_partitions_to_txn", 0, 1),
    26: ("end_txn", 0, 1),
    36: ("sasl_authenticate", 0, 1),
}


def pack(layout, *values):
    return struct.pack(">" + layout, *values)


def string(text):
    return pack("h", -1) if text is None else pack("h", len(text.encode())) + text.encode()


def sized(data):
    return pack("i", len(data)) + data


def array(items):
    items = list(items)
    return pack("i", len(items)) + b"".join(items)


class Request(BytesIO):
    def __init__(self, data):
        super().__init__(data)
        self.key, self.version, self.correlation = self.take("hhi")
        self.string()

    def take(self, layout):
        return struct.unpack(">" + layout, self.read(struct.calcsize(">" + layout)))

    def since(self, version, field):
        """A field, or its layout, if this version has it."""
        return field if self.version >= version else field[:0]

    def string(self):
        [length] = self.take("h")
        return None if length < 0 else self.read(length).decode()

    def sized(self):
        return self.read(*self.take("i"))

    def each_partition(self, answer):
        """Reads topics and their partitions, and lays out the answers alike."""

        def topic(name):
            numbers = (self.take("i")[0] for _ in range(*self.take("i")))
            return string(name) + array(pack("i", number) + answer(name, number) for number in numbers)

        return array(topic(self.string()) for _ in range(*self.take("i")))


class Cluster(Broker):
    """`login` is a mechanism, a user and a password. `settings` are librdkafka's."""

    def __init__(self, nodes=1, tls=None, login=None, **settings):
        self.tls, self.login, self.lock = tls, login, threading.RLock()
        self.logs, self.producers, self.connections, self.acks = {}, count(1), [], set()
        self.most_bytes = 2**31
        # By the name of a request: error codes to answer with in turn, and a function that alters each answer.
        self.errors, self.faults = {}, {}
        self.listeners = [_bound(0) for _ in range(nodes)]
        self.ports = [listener.getsockname()[1] for listener in self.listeners]
        super().__init__(f"127.0.0.1:{self.ports[0]}", **settings)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._hang_up()

    def create(self, name, partitions):
        """Or adds partitions."""
        with self.lock:
            logs = self.logs.setdefault(name, [])
            logs += [Log(leader=number % len(self.ports)) for number in range(len(logs), partitions)]

    def start(self):
        for node, listener in enumerate(self.listeners):
            listener.listen()
            threading.Thread(target=self._accept, args=(node, listener), daemon=True).start()

    def stop(self):
        """It keeps its ports and its records, and refuses connections."""
        self._hang_up()
        self.listeners = [_bound(port) for port in self.ports]

    def _hang_up(self):
        for sockets in self.listeners, self.connections:
            while sockets:
                with sockets.pop() as ending, suppress(OSError):
                    ending.shutdown(socket.SHUT_RDWR)

    def _accept(self, node, listener):
        with suppress(OSError):
            while True:
                connection, _ = listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=Visit(self, node).serve, args=(connection,), daemon=True).start()


def _bound(port):
    bound = socket.socket()
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    bound.bind(("127.0.0.1", port))
    return bound


class Visit:
    """One connection to one node."""

    def __init__(self, cluster, node):
        self.cluster, self.node, self.is_admitted, self.exchange = cluster, node, not cluster.login, None

    def serve(self, connection):
        with suppress(OSError, struct.error):
            if self.cluster.tls:
                connection = self.cluster.tls.wrap_socket(connection, server_side=True)
            self.cluster.connections.append(connection)
            with connection, connection.makefile("rb") as incoming:
                while (length := struct.unpack(">I", incoming.read(4))[0]) < 2**24:
                    if not self._answer(Request(incoming.read(length)), connection):
                        return

    def _answer(self, request, connection):
        """Whether the connection goes on."""
        self.api, _, _ = APIS[request.key]
        if not self.is_admitted and self.api not in ("api_versions", "sasl_handshake", "sasl_authenticate"):
            return False
        self.pause = 0
        with self.cluster.lock:
            answer = sized(pack("i", request.correlation) + getattr(self, self.api)(request))
        time.sleep(self.pause)
        sent = self.cluster.faults.get(self.api, bytes)(answer)
        connection.sendall(sent)
        return len(sent) >= 4 and sent == sized(sent[4:])

    def _find(self, topic, number):
        """An error code, and the partition's log."""
        logs = self.cluster.logs.get(topic, [])
        if not 0 <= number < len(logs):
            return UNKNOWN_TOPIC, None
        if logs[number].leader != self.node:
            return NOT_LEADER, None
        return next(self.cluster.errors.get(self.api, iter([])), 0), logs[number]

    def _address(self, node):
        return pack("i", node) + string("127.0.0.1") + pack("i", self.cluster.ports[node])

    def api_versions(self, request):
        versions = array(pack("hhh", key, least, most) for key, (_, least, most) in APIS.items())
        if request.version > 2:
            return pack("h", UNSUPPORTED_VERSION) + versions
        return pack("h", 0) + versions + request.since(1, bytes(4))

    def sasl_handshake(self, request):
        mechanism = self.cluster.login[0]
        self.exchange = exchange(*self.cluster.login)
        return pack("h", 0 if request.string() == mechanism else UNSUPPORTED_MECHANISM) + array([string(mechanism)])

    def sasl_authenticate(self, request):
        try:
            message, self.is_admitted = self.exchange.send(request.sized())
            answer = pack("h", 0) + string(None) + sized(message)
        except StopIteration:
            answer = (
                pack("h", LOGIN_FAILED) + string("Authentication failed: Invalid username or password") + sized(b"")
            )
        return answer + request.since(1, bytes(8))

    def metadata(self, request):
        def partition(number, log):
            replicas, epoch = array([pack("i", log.leader)]), request.since(7, bytes(4))
            return pack("hii", 0, number, log.leader) + epoch + replicas * 2 + request.since(5, array([]))

        def topic(name):
            logs = self.cluster.logs.get(name, [])
            head = pack("h", 0 if logs else UNKNOWN_TOPIC) + string(name) + pack("?", name.startswith("__"))
            return head + array(partition(*each) for each in enumerate(logs)) + request.since(8, bytes(4))

        [asked] = request.take("i")
        names = self.cluster.logs if asked < 0 else [request.string() for _ in range(asked)]
        nodes = array(self._address(node) + string(None) for node in range(len(self.cluster.ports)))
        head = request.since(3, bytes(4)) + nodes + request.since(2, string("mock")) + pack("i", 0)
        return head + array(map(topic, names)) + request.since(8, bytes(4))

    def list_offsets(self, request):
        def partition(topic, number):
            *_, at = request.take(request.since(4, "i") + "q")
            (error, log), offset = self._find(topic, number), -1
            if not error:
                offset = {-2: log.start, -1: log.readable_end(committed_only)}[at] if at < 0 else log.offset_at(at)
            return pack("hqq", error, -1, offset) + request.since(4, bytes(4))

        committed_only = any(request.take("i" + request.since(2, "?"))[1:])
        return request.since(2, bytes(4)) + request.each_partition(partition)

    def fetch(self, request):
        def partition(topic, number):
            request.take(request.since(9, "i"))
            offset, *_, most_bytes = request.take("q" + request.since(5, "q") + "i")
            (error, log), ends, aborted, records = self._find(topic, number), (-1, -1, -1), [], b""
            if not error and not log.start <= offset <= log.end:
                error = OFFSET_OUT_OF_RANGE
            if not error:
                ends = log.end, log.readable_end(True), log.start
                aborted = [pack("qq", *each) for *each, last in log.aborted if committed_only and last >= offset]
                records = log.read(offset, committed_only, min(most_bytes, self.cluster.most_bytes))
            if error or records:
                self.pause = 0
            head = pack("hqq", error, *ends[:2]) + request.since(5, pack("q", ends[2]))
            return head + array(aborted) + request.since(11, pack("i", -1)) + sized(records)

        _, wait, _, _, committed_only, *_ = request.take("iiii?" + request.since(7, "ii"))
        self.pause = min(wait / 1000, 0.05)
        return bytes(4) + request.since(7, bytes(6)) + request.each_partition(partition)

    def produce(self, request):
        def partition(topic, number):
            records, (error, log) = request.sized(), self._find(topic, number)
            head = pack("hqq", error, -1 if error else log.append(records), -1)
            return head + request.since(5, bytes(8)) + request.since(8, array([]) + string(None))

        request.string()
        self.cluster.acks.add(request.take("hi")[0])
        return request.each_partition(partition) + bytes(4)

    def find_coordinator(self, request):
        return request.since(1, bytes(4)) + pack("h", 0) + request.since(1, string(None)) + self._address(0)

    def init_producer_id(self, _):
        return pack("ihqh", 0, 0, next(self.cluster.producers), 0)

    def add_partitions_to_txn(self, request):
        request.string()
        request.take("qh")
        return bytes(4) + request.each_partition(lambda *_: pack("h", 0))

    def end_txn(self, request):
        request.string()
        producer, _, committed = request.take("qh?")
        for logs in self.cluster.logs.values():
            for log in logs:
                log.end_transaction(producer, committed)
        return bytes(6)
