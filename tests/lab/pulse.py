# SPDX-License-Identifier: GPL-2.0-or-later
"""Notices when the lab host has hung, which the time limits of the tests inside it cannot.

We send a byte to a serial port several times a second, and the host's init sends it back.
"""

import contextlib
import select
import socket
import time
from typing import IO, Iterator

PERIOD_SECONDS = 0.2
# Covers a boot on a loaded machine.
SILENCE_SECONDS = 300


class Pulse:
    def __init__(self) -> None:
        self._ours, self.port = socket.socketpair()
        self._ours.setblocking(False)
        self._sent = self._answered = time.monotonic()

    def close(self) -> None:
        self._ours.close()
        self.port.close()

    def arguments(self) -> list[str]:
        """Give QEMU its next serial port. It must inherit `port`."""
        return ["-chardev", f"socket,id=pulse,fd={self.port.fileno()}", "-serial", "chardev:pulse"]

    def _beat(self) -> None:
        now = time.monotonic()
        if now - self._sent < PERIOD_SECONDS:
            return
        self._sent = now
        with contextlib.suppress(BlockingIOError, ConnectionError):
            self._ours.send(b".")
        with contextlib.suppress(BlockingIOError, ConnectionError):
            self._ours.recv(4096)
            self._answered = now
        if now - self._answered > SILENCE_SECONDS:
            raise TimeoutError(f"the lab host has not answered for {SILENCE_SECONDS} s")

    def follow(self, output: IO[bytes]) -> Iterator[bytes]:
        """Yields an unbuffered stream to its end. Raises TimeoutError if the host hangs first."""
        while True:
            self._beat()
            if select.select([output], [], [], PERIOD_SECONDS)[0]:
                if not (chunk := output.read(4096)):
                    return
                yield chunk
