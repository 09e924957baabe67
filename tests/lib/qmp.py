# SPDX-License-Identifier: GPL-2.0-or-later
"""A QMP client."""

import json
import socket
from pathlib import Path
from typing import Any, Optional, Sequence

from .base import TIMEOUT


class QmpError(Exception):
    """QEMU refused a command. The message is QEMU's."""


class Qmp:
    def __init__(self, path: Path) -> None:
        self.events: list[dict[str, Any]] = []
        self._received = b""
        self._last_id = 0
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.connect(str(path))
            self.execute("qmp_capabilities")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._socket.close()

    def _read(self, timeout: float) -> dict[str, Any]:
        self._socket.settimeout(timeout)
        while b"\n" not in self._received:
            if not (chunk := self._socket.recv(1 << 16)):
                raise ConnectionResetError("QEMU closed its monitor")
            self._received += chunk
        line, self._received = self._received.split(b"\n", 1)
        message: dict[str, Any] = json.loads(line)
        if "event" in message:
            self.events.append(message)
        return message

    def execute(self, command: str, arguments: Optional[dict[str, Any]] = None,
                fds: Sequence[int] = (), timeout: float = TIMEOUT) -> Any:
        """Returns what the command returns. The monitor stays usable after a TimeoutError."""
        __tracebackhide__ = True
        self._last_id += 1
        request = json.dumps({"execute": command, "arguments": arguments or {},
                              "id": self._last_id}).encode()
        if fds:
            socket.send_fds(self._socket, [request], fds)
        else:
            self._socket.sendall(request)
        while (reply := self._read(timeout)).get("id") != self._last_id:
            pass
        if "error" in reply:
            raise QmpError(reply["error"]["desc"])
        return reply["return"]

    def wait_event(self, name: str, timeout: float = TIMEOUT) -> dict[str, Any]:
        """Takes the oldest event of that name, past or future."""
        while True:
            for event in self.events:
                if event["event"] == name:
                    self.events.remove(event)
                    return event
            self._read(timeout)
