# SPDX-License-Identifier: GPL-2.0-or-later
"""The host module's calls. It follows host-module.h, and shares nothing with the daemon."""

import ctypes
import errno
import fcntl
import os
import struct
from pathlib import Path
from typing import Optional

from tests.lib.base import run

PATH = Path("/proc/vmtier_host")
SCAN, GET_SLOTS = 0x4020ba81, 0xc010ba82
MAX_FRAMES, MAX_SLOTS = 32768, 4096
PIDFD_GETFD = 438


def load() -> None:
    run(["insmod", os.environ["VMTIER_HOST_MODULE"]])


def unload() -> None:
    run(["rmmod", "vmtier_host"])


def copy_descriptor(pid: int, link: str = "anon_inode:kvm-vm") -> int:
    number = next(int(entry.name) for entry in Path(f"/proc/{pid}/fd").iterdir()
                  if os.readlink(entry).startswith(link))
    pidfd = os.pidfd_open(pid)
    copy = int(ctypes.CDLL(None).syscall(PIDFD_GETFD, pidfd, number, 0))
    os.close(pidfd)
    assert copy >= 0
    return copy


class Module:
    def __init__(self) -> None:
        self.fd = os.open(PATH, os.O_RDONLY)

    def close(self) -> None:
        os.close(self.fd)

    def error_of(self, command: int, request: bytes) -> Optional[str]:
        try:
            fcntl.ioctl(self.fd, command, request)
        except OSError as error:
            return errno.errorcode[error.errno]
        return None

    def scan(self, vm: int, address: int, frames: int, wanted: int = -1) -> tuple[int, int]:
        """Returns the bitmaps of the accessed frames and of the huge ones."""
        size = (frames + 63) // 64 * 8
        wanted %= 1 << 8 * size
        bits = ctypes.create_string_buffer(wanted.to_bytes(size, "little"), size)
        huge = ctypes.create_string_buffer(size)
        fcntl.ioctl(self.fd, SCAN, struct.pack("iIQQQ", vm, frames, address, ctypes.addressof(bits),
                                               ctypes.addressof(huge)))
        return int.from_bytes(bits.raw, "little"), int.from_bytes(huge.raw, "little")

    def slots(self, vm: int) -> list[tuple[int, ...]]:
        """Each is a guest address, a host address and a size."""
        room = ctypes.create_string_buffer(24 * 64)
        reply = fcntl.ioctl(self.fd, GET_SLOTS, struct.pack("iIQ", vm, 64, ctypes.addressof(room)))
        return sorted(struct.iter_unpack("QQQ", room.raw[:24 * struct.unpack("iIQ", reply)[1]]))
