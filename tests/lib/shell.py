# SPDX-License-Identifier: GPL-2.0-or-later
"""The host's end of tests/guest/shell-server.c."""

import socket
import threading
import time
import uuid
from pathlib import Path
from typing import Callable, Optional

PORT_NAME = "org.vmtier.test.shell"

# A request is lost if it comes while the guest boots, and a reply if QEMU is replaced.
ASK_AGAIN_SECONDS = 1.0


class Shell:
    def __init__(self, path: Path, check_alive: Callable[[], None]) -> None:
        self.path = path
        self._check_alive = check_alive
        self._socket: Optional[socket.socket] = None
        self._lock = threading.Lock()

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def run(self, command: str, timeout: float) -> tuple[int, bytes]:
        """Returns the exit status and the output. The command runs once in each boot at most."""
        __tracebackhide__ = True
        request_id = uuid.uuid4().hex.encode()
        deadline = time.monotonic() + timeout
        received = bytearray()
        with self._lock:
            while time.monotonic() < deadline:
                try:
                    self._send(b"\n%s %s .\n" % (request_id, command.encode().hex().encode()))
                    return self._receive(request_id, received)
                except socket.timeout:
                    pass
                except (ConnectionError, FileNotFoundError, BlockingIOError):
                    self.close()
                    time.sleep(0.1)
                self._check_alive()
        raise TimeoutError(f"waited {timeout:g} s for the guest to run: {command}")

    def _send(self, request: bytes) -> None:
        if not self._socket:
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.settimeout(ASK_AGAIN_SECONDS)
            self._socket.connect(str(self.path))
        try:
            self._socket.sendall(request)
        except socket.timeout:
            pass  # The guest is still writing replies to earlier copies: go on to read them.

    def _receive(self, request_id: bytes, received: bytearray) -> tuple[int, bytes]:
        assert self._socket
        while chunk := self._socket.recv(1 << 20):
            received += chunk
            if b"\n" not in chunk:
                continue
            *lines, rest = received.split(b"\n")
            received[:] = rest
            for line in lines:
                words = line.split(b" ")
                if len(words) == 4 and words[0] == request_id and words[3] == b".":
                    return int(words[1]), bytes.fromhex(words[2].decode())
        raise ConnectionResetError
