"""A TCP relay on loopback that can lose an answer, or all that a connection carries."""

import contextlib
import socket
import threading


class Relay:
    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._marker, self._size = None, 0
        self.answers_lost = self._generation = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def lose_answer_to(self, marker, size=0):
        """After the next request that holds the marker, cuts its connection at the first answer
        of at least `size` bytes."""
        self._marker, self._size = marker, size

    def silence_open_connections(self):
        """As when a NAT forgets them. New ones work."""
        self._generation += 1

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server, doomed = socket.create_connection(self._target), threading.Event()
                for ends in ((client, server, True), (server, client, False)):
                    threading.Thread(target=self._pump, args=(*ends, doomed), daemon=True).start()

    def _pump(self, source, sink, carries_requests, doomed):
        generation = self._generation
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if generation != self._generation:
                    continue
                if carries_requests and self._marker and self._marker in data:
                    self._marker = None
                    doomed.set()
                elif not carries_requests and doomed.is_set() and len(data) >= self._size:
                    self.answers_lost += 1
                    break
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
