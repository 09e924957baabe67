# SPDX-License-Identifier: GPL-2.0-or-later
"""Plays the daemon's end of include/vmtier/attach.h, one step at a time, to test QEMU's end."""

import enum
import fcntl
import mmap
import os
import select
import socket
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Optional, Sequence

from .base import PAGE, TIMEOUT

MAGIC = 0x41544D56
PIN_BYTES = 1 << 16

UFFDIO_REGISTER = 0xC020AA00
UFFDIO_UNREGISTER = 0x8010AA01
UFFDIO_REGISTER_MODE_MISSING = 1

Type = enum.IntEnum("Type", {
    "WELCOME": 1, "ENGAGE": 2, "DISENGAGE": 3, "REFUSED": 4, "DROP": 5, "DISCARDED": 6,
    "HELLO": 64, "BLOCK": 65, "BLOCK_GONE": 66, "MAP": 67, "READY": 68, "ENGAGED": 69,
    "BLOCKED": 70, "DISENGAGED": 71, "DROPPED": 72, "DISCARD": 73, "SCAN": 74})


def _text(field: bytes) -> str:
    return field[:field.index(0)].decode()


@dataclass(frozen=True)
class Hello:
    engaged: bool
    instance: bytes
    name: str
    policy: list[str]  # class, min, max, shares
    uffd: int


@dataclass(frozen=True)
class Block:
    serial: int
    host_address: int
    size: int
    memfd: int
    pin_table: int

    def pinned(self) -> set[int]:
        """The offsets of the chunks that are pinned."""
        table = os.pread(self.pin_table, self.size // PIN_BYTES * 4, 0)
        return {index * PIN_BYTES for index, count in enumerate(memoryview(table).cast("I"))
                if count}

    def fill(self) -> None:
        os.pwrite(self.memfd, b"\1" * self.size, 0)

    def punch(self, offset: int) -> None:
        with mmap.mmap(self.memfd, PAGE, offset=offset) as page:
            page.madvise(mmap.MADV_REMOVE)


def listen(path: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(str(path))
    path.chmod(0o666)
    listener.listen()
    return listener


class Peer:
    """One connection. What QEMU says about its memory is kept in the attributes."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.socket.settimeout(TIMEOUT)
        self.blocks: dict[int, Block] = {}
        self.map: list[tuple[int, ...]] = []  # guest address, serial, offset, size
        self.hello: Optional[Hello] = None
        self._fds: list[int] = []

    def close(self) -> None:
        """As if the daemon had died."""
        self.socket.close()
        while self._fds:
            os.close(self._fds.pop())

    def send(self, kind: Type, layout: str = "4x", *fields: object,
             fds: Sequence[int] = ()) -> None:
        socket.send_fds(self.socket, [struct.pack("=I" + layout, kind, *fields)], fds)

    def _receive(self) -> tuple[Type, bytes]:
        packet, fds, _, _ = socket.recv_fds(self.socket, 1 << 16, 2)
        self._fds += fds
        if not packet:
            raise ConnectionResetError("QEMU hung up")
        kind = Type(struct.unpack_from("=I", packet)[0])
        if kind == Type.HELLO:
            flags, instance, name, *policy = struct.unpack("=12xI8x16s256s32s32s32s32s", packet)
            self.hello = Hello(bool(flags & 1), instance, _text(name), [*map(_text, policy)],
                               *fds)
        elif kind == Type.BLOCK:
            serial, address, size = struct.unpack("=8xQQQ", packet)
            self.blocks[serial] = Block(serial, address, size, *fds)
        elif kind == Type.BLOCK_GONE:
            del self.blocks[struct.unpack("=8xQ", packet)[0]]
        elif kind == Type.MAP:
            self.map = list(struct.iter_unpack("=QQQQ", packet[8:]))
        return kind, packet

    def until(self, *kinds: Type) -> bytes:
        """Reads up to the next packet of one of these kinds. Only layout may come before it."""
        while True:
            kind, packet = self._receive()
            if kind in kinds:
                return packet
            assert kind in (Type.HELLO, Type.BLOCK, Type.BLOCK_GONE, Type.MAP), f"got {kind.name}"

    def _until_blocked_or(self, kind: Type) -> Optional[str]:
        packet = self.until(kind, Type.BLOCKED)
        return _text(packet[8:]) if packet[8:] else None

    def send_welcome(self, device: bool = True, announced: bool = True, version: int = 1) -> None:
        with open("/dev/userfaultfd", "rb") as file:
            self.send(Type.WELCOME, "IIII4x", MAGIC, version, version, announced,
                      fds=[file.fileno()] * device)

    def welcome(self, device: bool = True, announced: bool = True,
                version: int = 1) -> Optional[str]:
        """Reads QEMU's description of the VM. Returns why it is blocked, if it is."""
        self.send_welcome(device, announced, version)
        return self._until_blocked_or(Type.READY)

    def engage(self) -> Optional[str]:
        """Returns why QEMU is blocked, if it is."""
        self.send(Type.ENGAGE)
        return self._until_blocked_or(Type.ENGAGED)

    def disengage(self) -> None:
        self.send(Type.DISENGAGE)
        self.until(Type.DISENGAGED)

    def drop(self, *ranges: tuple[int, int, int]) -> int:
        """Each range is serial, offset, size. Returns 0 or an errno."""
        self.send(Type.DROP, "IQ" + "QQQ" * len(ranges), len(ranges), 7,
                  *(field for fields in ranges for field in fields))
        error, sequence = struct.unpack("=4xIQ", self.until(Type.DROPPED))
        assert sequence == 7
        return int(error)

    def catch_up(self) -> None:
        """Reads all that QEMU had to say. Its news may follow the first answer, not the second."""
        self.drop()
        self.drop()

    def next_scan(self) -> int:
        """The thread that SCAN names."""
        return int(struct.unpack("=4xI", self.until(Type.SCAN))[0])

    def next_discard(self) -> tuple[int, ...]:
        """sequence, serial, offset, size"""
        return struct.unpack("=8xQQQQ", self.until(Type.DISCARD))

    def register(self, block: Block) -> None:
        """From now on, whoever touches a hole in the block waits."""
        assert self.hello
        fcntl.ioctl(self.hello.uffd, UFFDIO_REGISTER, struct.pack(
            "=QQQ8x", block.host_address, block.size, UFFDIO_REGISTER_MODE_MISSING))

    def unregister(self, block: Block) -> None:
        assert self.hello
        fcntl.ioctl(self.hello.uffd, UFFDIO_UNREGISTER,
                    struct.pack("=QQ", block.host_address, block.size))

    def has_fault(self) -> bool:
        assert self.hello
        return bool(select.select([self.hello.uffd], [], [], 0)[0])
