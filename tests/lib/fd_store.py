# SPDX-License-Identifier: GPL-2.0-or-later
"""Keeps descriptors from one daemon for the next, as systemd does for a service."""

import contextlib
import os
import socket

from .daemon import Daemon
from .harness import Harness


class FdStore:
    """Make it before the daemon starts."""

    def __init__(self, harness: Harness, daemon: Daemon) -> None:
        self._daemon = daemon
        self._fds: dict[str, int] = {}
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(str(daemon.directory / "notify"))
        self._socket.setblocking(False)
        daemon.env["NOTIFY_SOCKET"] = self._socket.getsockname()
        harness.on_close(self._socket.close)
        harness.on_close(lambda: list(map(os.close, self._fds.values())))

    def names(self) -> list[str]:
        """Also takes in what the daemon has sent."""
        with contextlib.suppress(BlockingIOError):
            while True:
                text, fds, _, _ = socket.recv_fds(self._socket, 4096, 1)
                fields = dict(line.split("=", 1) for line in text.decode().splitlines())
                if (name := fields.get("FDNAME", "")) in self._fds:
                    os.close(self._fds.pop(name))
                if "FDSTORE" in fields:
                    (self._fds[name],) = fds
        return list(self._fds)

    def start_daemon(self) -> None:
        """With the one descriptor that is stored."""
        (name,) = self.names()
        fd = self._fds[name]
        self._daemon.inherited_fds = [fd]
        self._daemon.launcher = ["bash", "-c", f'LISTEN_PID=$$ exec "$@" 3<&{fd} {fd}<&-', "bash"]
        self._daemon.start(env={"LISTEN_FDS": "1", "LISTEN_FDNAMES": name})
