"""A name server on loopback, which gives every name one address."""

import contextlib
import socket
import threading


class NameServer:
    def __init__(self, host):
        self.host = host
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        threading.Thread(target=self._serve, daemon=True).start()

    def target(self, port):
        return f"dns://127.0.0.1:{self._socket.getsockname()[1]}/scheduler.test.:{port}"

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                query, asker = self._socket.recvfrom(512)
                question = query[12 : query.index(0, 12) + 5]
                is_ipv4 = question.endswith(b"\0\1\0\1")
                # The name by reference, its type and class, no lifetime, and four bytes.
                record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + socket.inet_aton(self.host)
                header = query[:2] + b"\x85\x80\0\1" + is_ipv4.to_bytes(2) + bytes(4)
                self._socket.sendto(header + question + record * is_ipv4, asker)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._socket.close()
