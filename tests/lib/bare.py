# SPDX-License-Identifier: GPL-2.0-or-later
"""A QEMU with no guest, which starts at once. The test plays the daemon, and the CPU if need be."""

import functools
import socket
from pathlib import Path
from typing import Any, Optional

from .attach_peer import Peer, listen
from .base import QEMU, TIMEOUT, Arguments, read_log, require_alive, spawn, wait_for
from .harness import Harness
from .libvirt import hand_over
from .qmp import Qmp

# What libvirt asks for.
SANDBOX = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"

RAM_MIB = 64


def memfd(name: str, size: str) -> list[str]:
    """QEMU's arguments for memory that the pager can take."""
    return ["-object", f"memory-backend-memfd,id={name},size={size},share=on"]


SHARED_RAM = (*memfd("ram", f"{RAM_MIB}M"), "-machine", "memory-backend=ram")


class BareQemu:
    """With policy=None it has no vmtier object. Otherwise that is vt, and connects to us."""

    def __init__(self, harness: Harness, args: Arguments = (), policy: Optional[str] = "class=lc",
                 ram: Arguments = SHARED_RAM, accel: str = "qtest", qemu: Path = QEMU,
                 **popen_options: Any) -> None:
        self.harness = harness
        self.directory = harness.new_directory("bare")
        hand_over(self.directory)
        self.log_path = self.directory / "qemu.log"
        self.vm_socket = self.directory / "vm.sock"
        if policy is not None:
            args = ["-object", f"vmtier,id=vt,socket={self.vm_socket},{policy}", *args]
        self.process = spawn([
            qemu, "-name", "bare", "-accel", accel, "-nodefaults", "-display", "none",
            "-sandbox", SANDBOX, "-m", f"{RAM_MIB}M,slots=4,maxmem=8G",
            "-qmp", f"unix:{self.directory}/qmp.sock,server=on,wait=off",
            "-qtest", f"unix:{self.directory}/qtest.sock,server=on,wait=off", "-qtest-log", "none",
            *ram, *args], self.log_path, **popen_options)
        harness.on_close(self.process.wait)
        harness.on_close(self.process.kill)

    @functools.cached_property
    def qmp(self) -> Qmp:
        def connect() -> Optional[Qmp]:
            require_alive(self.process, "QEMU", self.log_path)
            try:
                return Qmp(self.directory / "qmp.sock")
            except (ConnectionError, FileNotFoundError):
                return None

        qmp = wait_for(connect, "QEMU's monitor")
        self.harness.on_close(qmp.close)
        return qmp

    @functools.cached_property
    def _listener(self) -> socket.socket:
        self.qmp.execute("query-status")
        listener = listen(self.vm_socket)
        listener.settimeout(TIMEOUT)
        self.harness.on_close(listener.close)
        return listener

    @functools.cached_property
    def _qtest(self) -> socket.socket:
        self.qmp.execute("query-status")
        connection = socket.socket(socket.AF_UNIX)
        self.harness.on_close(connection.close)
        connection.settimeout(TIMEOUT)
        connection.connect(str(self.directory / "qtest.sock"))
        return connection

    def log(self) -> str:
        return read_log(self.log_path)

    def failure(self) -> str:
        """What it printed, given that it must fail to start."""
        assert self.process.wait(TIMEOUT) == 1, self.log()
        return self.log()

    def accept(self) -> Peer:
        """The socket exists only from the first call on, when QEMU is up."""
        peer = Peer(self._listener.accept()[0])
        self.harness.on_close(peer.close)
        return peer

    def described(self) -> Peer:
        peer = self.accept()
        obstacle = peer.welcome()
        assert obstacle is None, obstacle
        return peer

    def engaged(self) -> Peer:
        peer = self.described()
        obstacle = peer.engage()
        assert obstacle is None, obstacle
        return peer

    def add_object(self, qom_type: str, name: str, **properties: object) -> None:
        __tracebackhide__ = True
        self.qmp.execute("object-add", {"qom-type": qom_type, "id": name, **properties})

    def add_device(self, driver: str, **properties: object) -> None:
        __tracebackhide__ = True
        self.qmp.execute("device_add", {"driver": driver, **properties})

    def hmp(self, command: str, timeout: float = TIMEOUT) -> str:
        return str(self.qmp.execute("human-monitor-command", {"command-line": command},
                                    timeout=timeout))

    def poke(self, command: str, address: int, value: int) -> None:
        """Acts as the CPU: outb, outw, outl, writel and so on."""
        self._qtest.sendall(f"{command} {address:#x} {value:#x}\n".encode())
        answer = self._qtest.recv(64)
        assert answer == b"OK\n"
