"""Asks a gate about many tokens in one write, which leaves the processors to the system under test."""

import re
import socket
import time

from .history import PERMIT, UNDECIDED

HEADER = re.compile(rb"^(content-length|rescind-reason): *([^\r]*)", re.IGNORECASE | re.MULTILINE)


class Checks:
    """One thread's pipelined connection to the gate at `address`."""

    def __init__(self, address):
        host, port = address.split(":")
        self._address = host, int(port)
        self._socket = None
        self._unread = b""

    def ask(self, tokens):
        """For each token, the verdict and when it came."""
        answers, is_reused = [], self._socket is not None
        try:
            self._socket = self._socket or socket.create_connection(self._address, timeout=5)
            request = "GET /v1/check HTTP/1.1\r\nHost: gate\r\nX-Forwarded-Uri: /\r\nAuthorization: Bearer {}\r\n\r\n"
            self._socket.sendall("".join(map(request.format, tokens)).encode())
            for _ in tokens:
                answers.append((self._verdict(), time.monotonic()))
        except OSError as error:
            self.close()
            # As a gateway does, if the gate has restarted since the connection was last used.
            if is_reused and not answers and isinstance(error, ConnectionError):
                return self.ask(tokens)
        return answers + [(UNDECIDED, time.monotonic())] * (len(tokens) - len(answers))

    def close(self):
        if self._socket:
            self._socket.close()
        self._socket, self._unread = None, b""

    def _verdict(self):
        while b"\r\n\r\n" not in self._unread:
            self._receive()
        head, _, self._unread = self._unread.partition(b"\r\n\r\n")
        headers = {name.lower(): value for name, value in HEADER.findall(head)}
        length = int(headers[b"content-length"])
        while len(self._unread) < length:
            self._receive()
        self._unread = self._unread[length:]
        status = head.split(maxsplit=2)[1].decode()
        return {"200": PERMIT, "503": UNDECIDED}.get(status) or headers.get(b"rescind-reason", b"").decode() or status

    def _receive(self):
        if not (data := self._socket.recv(65536)):
            raise ConnectionResetError
        self._unread += data
