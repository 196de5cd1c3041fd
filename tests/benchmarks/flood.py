"""Unary calls as bare HTTP/2 frames (RFC 9113), for loads of thousands a second.

A call through grpcio takes its caller a third of a millisecond or more. At such rates that is a
whole core, so the load would take the server's time, fall short, and read its answers late.
"""

import select
import socket
import struct
import time
from collections import deque

_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GO_AWAY, _WINDOW = 0, 1, 3, 4, 6, 7, 8
_ENDS_STREAM = _ACKNOWLEDGES = 1
_ENDS_HEADERS = 4
_FIRST_WINDOW, _LARGEST_WINDOW, _LARGEST_FRAME = 65_535, 2**31 - 1, 16_384


def _frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def _literals(headers):
    """HPACK with no table and no compression, for names and values under 127 bytes."""
    return b"".join(
        b"\0" + b"".join(bytes([len(text)]) + text.encode() for text in header)
        for header in headers.items()
    )


class Flood:
    """One connection, on which every call is of one method and has so many seconds."""

    def __init__(self, address, path, deadline):
        host, _, port = address.rpartition(":")
        self._socket = socket.create_connection((host, int(port)))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
            + _frame(_SETTINGS, 0, 0)
            + _frame(_WINDOW, 0, 0, (_LARGEST_WINDOW - _FIRST_WINDOW).to_bytes(4))
        )
        self._headers = _literals(
            {":method": "POST", ":scheme": "http", ":path": path, ":authority": address}
            | {"content-type": "application/grpc", "te": "trailers"}
            | {"grpc-timeout": f"{round(1e3 * deadline)}m"}
        )
        self._deadline, self._window, self._stream = deadline, _FIRST_WINDOW, -1
        self._unsent, self._unread, self._with_message = deque(), b"", set()
        self.under_way = {}
        self.in_time = []
        """For each call that was answered in time: its tag, and when it ended."""

    def call(self, tag, request):
        """It goes out with the next `send`."""
        message = b"\0" + len(request).to_bytes(4) + request
        assert len(message) <= _LARGEST_FRAME
        self._stream += 2
        self.under_way[self._stream] = tag, time.monotonic()
        self._unsent.append((self._stream, message))

    def listen(self, seconds):
        """Sends what it can, and takes in what comes first within that time."""
        self.send()
        watcher = select.poll()
        watcher.register(self, select.POLLIN)
        if watcher.poll(1e3 * seconds):
            self.receive()

    def fileno(self):
        return self._socket.fileno()

    def send(self):
        frames = []
        while self._unsent and len(self._unsent[0][1]) <= self._window:
            stream, message = self._unsent.popleft()
            self._window -= len(message)
            frames.append(_frame(_HEADERS, _ENDS_HEADERS, stream, self._headers))
            frames.append(_frame(_DATA, _ENDS_STREAM, stream, message))
        if frames:
            self._socket.sendall(b"".join(frames))

    def receive(self):
        news = self._socket.recv(1 << 16)
        assert news, "the server has hung up"
        data, at = self._unread + news, 0
        while (end := at + 9 + int.from_bytes(data[at : at + 3])) <= len(data):
            self._take(*struct.unpack_from(">BBI", data, at + 3), data[at + 9 : end])
            at = end
        self._unread = data[at:]

    def _take(self, kind, flags, stream, payload):
        assert kind != _GO_AWAY, payload
        if kind == _DATA:  # A refusal has none, so its status need not be decoded.
            self._with_message.add(stream)
        elif kind == _RESET or (kind == _HEADERS and flags & _ENDS_STREAM):
            self._end(stream, is_answered=kind == _HEADERS and stream in self._with_message)
        elif kind == _WINDOW and not stream:
            self._window += int.from_bytes(payload)
        elif kind in (_SETTINGS, _PING) and not flags & _ACKNOWLEDGES:
            self._socket.sendall(_frame(kind, _ACKNOWLEDGES, 0, payload * (kind == _PING)))

    def _end(self, stream, *, is_answered):
        self._with_message.discard(stream)
        if stream in self.under_way:
            (tag, made), now = self.under_way.pop(stream), time.monotonic()
            if is_answered and now <= made + self._deadline:
                self.in_time.append((tag, now))

    def __enter__(self):
        return self

    def __exit__(self, kind, *exception):
        """It waits for the calls under way, but not past their deadline."""
        until = time.monotonic() + self._deadline
        while not kind and self.under_way and (left := until - time.monotonic()) > 0:
            self.listen(left)
        self._socket.close()
