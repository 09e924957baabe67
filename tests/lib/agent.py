# SPDX-License-Identifier: GPL-2.0-or-later
"""Guests that have vmtier-agent and its module, and a stand-in for the host's end."""

import socket
import struct
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Iterable, Optional

from .base import BUILD, MIB, ROOT, Arguments, require_built, wait_for
from .daemon import Daemon, Json
from .image import Image, Kernel
from .machine import Machine

CHANNEL = "org.vmtier.agent.0"
AGENT = BUILD / "guest-agent/vmtier-agent-static"


def agent_image(kernel: str, append: str = "") -> Image:
    release = kernel if kernel == "newest" else Kernel.get(kernel).release
    module = subprocess.check_output([str(ROOT / "scripts/build-module.sh"), "guest", release],
                                     text=True)
    return Image(kernel=kernel, append=append, files={
        "/vmtier_guest.ko": Path(module.strip()),
        "/bin/vmtier-agent": require_built(AGENT),
        "/bin/memory": require_built(BUILD / "tests/agent/memory")})


def channel_arguments(path: Path) -> Arguments:
    """For Harness.guest(): QEMU listens at path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return ["-chardev", f"socket,id=agent,path={path},server=on,wait=off",
            "-device", f"virtserialport,chardev=agent,name={CHANNEL}"]


def start_swap(guest: Machine) -> None:
    guest.run("mkswap /dev/vda && swapon /dev/vda")


def start_agent(guest: Machine, module: bool = True) -> None:
    if module:
        guest.run("[ -e /dev/vmtier ] || insmod /vmtier_guest.ko")
    guest.run("setsid vmtier-agent </dev/null >>/run/agent.log 2>&1 & echo $! >/run/agent.pid; "
              "echo -1000 >/proc/$!/oom_score_adj")


def wait_agent(daemon: Daemon, name: str, state: str = "active", hidden_bytes: int = 0) -> Json:
    """Until `status` shows that state, and at least so much hidden."""
    def reached() -> Optional[Json]:
        agent: Json = (daemon.find_vm(name) or {}).get("agent") or {"state": None}
        return agent if agent["state"] == state and agent["hidden_bytes"] >= hidden_bytes else None

    return wait_for(reached, f"the agent of {name} to be {state} and hide {hidden_bytes} bytes")


def end_process(guest: Machine, pid: object) -> None:
    guest.run(f"pid={pid}; kill -9 $pid; "
              "while grep -qs '^State:.[^Z]' /proc/$pid/status; do sleep 0.05; done")


def stop_agent(guest: Machine) -> None:
    end_process(guest, "$(cat /run/agent.pid)")


def numbers(guest: Machine, path: str) -> dict[str, int]:
    """A file of names and numbers, such as /proc/meminfo. Sizes come back in bytes."""
    rows = [line.split() for line in guest.run(f"cat {path}").splitlines()]
    return {row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1)
            for row in rows if len(row) > 1 and row[1].isdigit()}


def mlocked_bytes(guest: Machine) -> int:
    """What is hidden by the kernel's count, with what processes have locked."""
    guest.run("echo >/proc/sys/vm/stat_refresh || true")
    return numbers(guest, "/proc/meminfo")["Mlocked"]


class Holder:
    """A process in the guest that holds memory: see tests/agent/memory.c."""

    def __init__(self, guest: Machine, kind: str, mib: int, cgroup: str = "") -> None:
        self.guest = guest
        self.size = mib * MIB
        join = f"echo $$ >{cgroup}/cgroup.procs && " if cgroup else ""
        output = guest.run(f"{join}memory hold {kind} {mib} | cat")
        self.pid, self._address = map(int, output.split())
        self.frames = self.locate()

    def locate(self) -> list[int]:
        """The frames that it has now."""
        output = self.guest.run(f"memory frames {self.pid} {self.size // MIB} {self._address}")
        return [int(frame) for frame in output.split()]

    def resident_bytes(self) -> int:
        """By the guest's count."""
        status = numbers(self.guest, f"/proc/{self.pid}/status")
        return status["VmRSS"]

    def exit(self) -> None:
        end_process(self.guest, self.pid)


@dataclass(frozen=True)
class GuestReport:
    session: int
    flags: int
    pressure_some: int
    pressure_full: int
    hidden_bytes: int
    available_bytes: int
    swap_total_bytes: int
    swap_used_bytes: int
    swapped_in_bytes: int
    swapped_out_bytes: int


class MockHost:
    """Speaks the protocol of docs/agent.md in code of its own. It evicts nothing."""

    MAGIC = b"VMTG"
    WELCOME, RESET, EXTENTS, HELLO, REPORT = 1, 2, 3, 64, 65

    def __init__(self, path: Path) -> None:
        self.report: Optional[GuestReport] = None
        self.can_hide = False
        self._session = 0
        self._sequence = 0
        self._lock = threading.Lock()
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(str(path))
        self._socket.sendall(bytes(1024))
        self._send(self.WELCOME)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._socket.shutdown(socket.SHUT_RDWR)
            self._listener.join()
            self._socket.close()

    @staticmethod
    def _checksum(data: bytes) -> bytes:
        value = 2166136261
        for byte in data:
            value = (value ^ byte) * 16777619 % 2**32
        return struct.pack("<I", value)

    def _send(self, kind: int, payload: bytes = b"") -> None:
        with self._lock:
            header = self.MAGIC + struct.pack("<HHI", kind, len(payload), self._sequence)
            self._sequence += 1
            self._socket.sendall(header + self._checksum(header + payload) + payload)

    def _listen(self) -> None:
        received = b""
        while chunk := self._socket.recv(4096):
            received += chunk
            while (start := received.find(self.MAGIC)) >= 0 and len(received) >= start + 16:
                kind, size = struct.unpack_from("<HH", received, start + 4)
                message = received[start:start + 16 + size]
                if len(message) < 16 + size:
                    break
                assert message[12:16] == self._checksum(message[:12] + message[16:])
                self._take(kind, message[16:])
                received = received[start + len(message):]

    def _take(self, kind: int, payload: bytes) -> None:
        if kind == self.HELLO:
            _, flags, self._session = struct.unpack("<IIQ", payload)
            self.can_hide = bool(flags & 1)
            self.report = None
            self._send(self.RESET, struct.pack("<IIQ", 1, 0, self._session))
        elif kind == self.REPORT:
            report = GuestReport(*struct.unpack("<QIHH6Q", payload))
            if report.session == self._session:
                self.report = report

    def next_report(self) -> GuestReport:
        """Also the sign that the session has settled."""
        self.report = None
        return wait_for(lambda: self.report, "a report from the agent")

    def send_extents(self, extents: Iterable[tuple[int, int, int]]) -> None:
        data = b"".join(struct.pack("<QII", *extent) for extent in extents)
        for start in range(0, len(data), 1024):
            self._send(self.EXTENTS, data[start:start + 1024])

    def evict(self, frames: Iterable[int]) -> None:
        self.send_extents((frame, 1, 1) for frame in frames)

    def restore(self, frames: Iterable[int]) -> None:
        self.send_extents((frame, 1, 0) for frame in frames)

    def wait_hidden(self, least: int, most: Optional[int] = None) -> None:
        """Until the agent reports that many bytes."""
        top = least if most is None else most
        wait_for(lambda: least <= self.next_report().hidden_bytes <= top,
                 f"{least} to {top} hidden bytes")
