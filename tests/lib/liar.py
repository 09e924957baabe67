# SPDX-License-Identifier: GPL-2.0-or-later
"""Plays QEMU's end of include/vmtier/attach.h by hand, so that a test can get it wrong."""

import ctypes
import fcntl
import mmap
import os
import socket
import struct
from typing import Optional, Sequence

from .attach_peer import MAGIC, Type
from .base import MIB, PAGE, TIMEOUT
from .daemon import Daemon

USERFAULTFD_IOC_NEW = 0xAA00
UFFDIO_API = 0xC018AA3F
FEATURES = 0x1121
RAM_BYTES = 4 * MIB

Packet = tuple[bytes, Sequence[int]]


def sealed_memfd(size: int, seals: int = fcntl.F_SEAL_SHRINK) -> int:
    fd = os.memfd_create("liar", os.MFD_ALLOW_SEALING)
    os.ftruncate(fd, size)
    fcntl.fcntl(fd, fcntl.F_ADD_SEALS, seals)
    return fd


class Liar:
    """Its RAM is never touched, so the test's own process cannot hang in a fault."""

    def __init__(self, daemon: Daemon, features: int = FEATURES) -> None:
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.settimeout(TIMEOUT)
        self.socket.connect(str(daemon.vm_socket))
        welcome, devices, _, _ = socket.recv_fds(self.socket, 64, 1)
        if not welcome:
            self.socket.close()
            raise ConnectionResetError("the daemon is still busy with this process")
        self.uffd = fcntl.ioctl(devices[0], USERFAULTFD_IOC_NEW, os.O_NONBLOCK | os.O_CLOEXEC)
        fcntl.ioctl(self.uffd, UFFDIO_API, bytearray(struct.pack("QQQ", 0xAA, features, 0)))
        self.memfd, self.pins = sealed_memfd(RAM_BYTES), sealed_memfd(PAGE)
        self.fds = [*devices, self.uffd, self.memfd, self.pins]
        self._ram = mmap.mmap(self.memfd, RAM_BYTES)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(self._ram))

    def __enter__(self) -> "Liar":
        return self

    def __exit__(self, *error: object) -> None:
        self.socket.close()
        self._ram.close()
        for fd in self.fds:
            os.close(fd)

    def hello(self, name: bytes = b"liar", flags: int = 0, instance: bytes = b"",
              uffd: Optional[int] = None) -> Packet:
        return (struct.pack("6I16s256s32s96x", Type.HELLO, MAGIC, 1, flags, PAGE, 0, instance, name,
                            b"be"), [self.uffd if uffd is None else uffd])

    def block(self, serial: int = 1, size: int = RAM_BYTES, fds: Sequence[int] = ()) -> Packet:
        return (struct.pack("I4x3Q", Type.BLOCK, serial, self.address, size),
                fds or [self.memfd, self.pins])

    def conversation(self) -> list[Packet]:
        """A good one, with every kind of message."""
        return [self.hello(), self.block(),
                (struct.pack("II4Q", Type.MAP, 1, 0, 1, 0, RAM_BYTES), []),
                (struct.pack("II", Type.READY, 0), []), (struct.pack("II", Type.ENGAGED, 0), []),
                (struct.pack("I4x4Q", Type.DISCARD, 1, 1, PAGE, 2 * PAGE), []),
                (struct.pack("II", Type.SCAN, 1), []),
                (struct.pack("IIQ", Type.DROPPED, 0, 1), []),
                (struct.pack("I4xQ", Type.BLOCK_GONE, 1), []), self.block(serial=2)]

    def send(self, *packets: Packet) -> None:
        """Stops when the daemon hangs up."""
        try:
            for data, fds in packets:
                socket.send_fds(self.socket, [data], fds)
        except (BrokenPipeError, ConnectionResetError):
            pass

    def last_words(self) -> str:
        """Reads to the end of the connection, and returns the daemon's reason, if it gave one."""
        while True:
            try:
                data = self.socket.recv(1 << 16)
            except ConnectionResetError:
                continue
            if not data:
                return ""
            if struct.unpack_from("I", data)[0] == Type.REFUSED:
                return data[8:].partition(b"\0")[0].decode(errors="replace")
