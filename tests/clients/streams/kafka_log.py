"""A partition of the mock broker, and record batches written straight from Kafka's description of them."""

import struct
from typing import NamedTuple

GZIP, SNAPPY, LZ4, ZSTD = 1, 2, 3, 4
LOG_APPEND_TIME, TRANSACTIONAL, CONTROL = 8, 16, 32
# From the attributes on, which is the part that the checksum covers.
HEADER = struct.Struct(">hiqqqhii")
HEADER_AT = 21


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def varint(number):
    rest, written = number << 1 ^ number >> 63, bytearray()
    while rest > 127:
        written.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*written, rest])


def record(delta, value, key=None):
    fields = b"".join(varint(-1) if field is None else varint(len(field)) + field for field in (key, value))
    body = b"\0\0" + varint(delta) + fields + b"\0"
    return varint(len(body)) + body


def batch(body, count, *, span=None, attributes=0, producer=-1, times=(1000, 1000), magic=2):
    """`span` is the number of offsets that it takes, which is more than `count` once it has been compacted."""
    covered = HEADER.pack(attributes, (span or count) - 1, *times, producer, 0, -1, count) + body
    return struct.pack(">qiibI", 0, len(covered) + 9, 0, magic, crc32c(covered)) + covered


class Stored(NamedTuple):
    first: int
    last: int
    data: bytes

    def times(self):
        """The offset and time of each record. The batch must not be compressed."""
        _, _, base_time, *_ = HEADER.unpack_from(self.data, HEADER_AT)
        at = HEADER_AT + HEADER.size
        while at < len(self.data):
            length, body = self._varint(at)
            time_delta, at = self._varint(body + 1)
            yield self.first + self._varint(at)[0], base_time + time_delta
            at = body + length

    def _varint(self, at):
        length = next(n for n, byte in enumerate(self.data[at : at + 10], 1) if byte < 128)
        number = sum((byte & 127) << 7 * n for n, byte in enumerate(self.data[at : at + length]))
        return number >> 1 ^ -(number & 1), at + length


class Log:
    def __init__(self, leader):
        self.leader, self.start, self.end = leader, 0, 0
        self.batches, self.open, self.aborted = [], {}, []

    def append(self, data):
        attributes, last_delta, _, _, producer, *_ = HEADER.unpack_from(data, HEADER_AT)
        first = self.end
        if attributes & TRANSACTIONAL:
            self.open.setdefault(producer, first)
        self.batches.append(Stored(first, first + last_delta, struct.pack(">q", first) + data[8:]))
        self.end += last_delta + 1
        return first

    def end_transaction(self, producer, committed):
        if producer in self.open:
            marker = record(0, bytes(6), key=struct.pack(">hh", 0, committed))
            last = self.append(batch(marker, 1, attributes=TRANSACTIONAL | CONTROL, producer=producer))
            if not committed:
                self.aborted.append((producer, self.open[producer], last))
            del self.open[producer]

    def readable_end(self, committed_only):
        return min(self.open.values()) if committed_only and self.open else self.end

    def offset_at(self, time):
        found = (offset for stored in self.batches for offset, at in stored.times() if at >= time)
        return next((offset for offset in found if offset >= self.start), -1)

    def read(self, offset, committed_only, most_bytes):
        """As Kafka does, it gives the first batch whole, and may cut a later one short."""
        end = self.readable_end(committed_only)
        found = [stored.data for stored in self.batches if offset <= stored.last < end]
        return b"".join(found)[: max(most_bytes, len(found[0]))] if found else b""
