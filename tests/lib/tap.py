# SPDX-License-Identifier: GPL-2.0-or-later
"""A guest's NIC on vhost-net. Its tap is in a network namespace of the test's own."""

import ctypes
import fcntl
import os
import random
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

from .base import TIMEOUT, run
from .harness import Harness
from .libvirt import Libvirtd, ordinary_user
from .machine import Machine

MODULES = ("virtio_net",)
HOST, GUEST = "192.0.2.1", "192.0.2.2"
# The same at both ends of a migration, since the guest remembers it.
HOST_MAC = "02:00:00:00:00:01"
PORT = 7

CLONE_NEWNET = 0x40000000
TUNSETIFF = 0x400454CA
IFF_TAP_WITH_VNET_HEADER = 0x5002


def _enter_new_namespace() -> None:
    """The calling thread stays there, and so does what it starts."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")


def _open_in_new_namespace() -> tuple[int, socket.socket, socket.socket]:
    _enter_new_namespace()
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", b"tap0", IFF_TAP_WITH_VNET_HEADER))
    run(["/bin/busybox", "ifconfig", "tap0", HOST, "up"])
    return tap, socket.socket(), socket.socket(type=socket.SOCK_DGRAM)


class Echoes:
    _stream: socket.socket
    _dice = random.Random(1)

    def connect(self, guest: Machine) -> None:
        """To an echo server, which this starts in the guest."""
        guest.run(f"ifconfig eth0 {GUEST} up; nc -l -p {PORT} -e cat </dev/null >/dev/null 2>&1 &"
                  f"until netstat -ltn | grep -q :{PORT}; do sleep 0.1; done")
        self._stream.settimeout(TIMEOUT)
        self._stream.connect((GUEST, PORT))

    def echo(self, size: int = 32768) -> None:
        """Asserts that random bytes come back as they were sent."""
        sent, received = self._dice.randbytes(size), b""
        self._stream.sendall(sent)
        while len(received) < size and (part := self._stream.recv(size)):
            received += part
        assert received == sent


class LibvirtdWithTap(Echoes):
    """A libvirtd whose domains may use tap0, with managed='no'."""

    def __init__(self, harness: Harness) -> None:
        def start() -> Libvirtd:
            _enter_new_namespace()
            run(["ip", "tuntap", "add", "tap0", "mode", "tap", "vnet_hdr", "user",
                 ordinary_user().pw_name])
            run(["/bin/busybox", "ifconfig", "tap0", "hw", "ether", HOST_MAC, HOST, "up"])
            return harness.libvirtd()

        self._inside = ThreadPoolExecutor(1)
        harness.on_close(self._inside.shutdown)
        self.libvirtd = self._inside.submit(start).result()

    def connect(self, guest: Machine) -> None:
        self._stream = self._inside.submit(socket.socket).result()
        super().connect(guest)

    def hang_up(self, guest: Machine) -> None:
        self._stream.close()
        guest.run("while netstat -tn | grep -q 'ESTABLISHED\\|CLOSE_WAIT'; do sleep 0.1; done")


class Tap(Echoes):
    def __init__(self, harness: Harness) -> None:
        with ThreadPoolExecutor(1) as pool:
            tap, self._stream, self._datagrams = pool.submit(_open_in_new_namespace).result()
        harness.on_close(self._stream.close)
        harness.on_close(self._datagrams.close)
        # As under libvirt, its number is above those that QEMU takes for itself.
        with open("/dev/vhost-net", "r+b", 0) as device:
            vhost = fcntl.fcntl(device, fcntl.F_DUPFD_CLOEXEC, 100)
        self.fds = [tap, vhost]
        self.arguments = ["-netdev", f"tap,id=net,fd={tap},vhost=on,vhostfd={vhost}",
                          "-device", "virtio-net-pci,netdev=net,romfile="]

    def hand_over(self) -> None:
        """Call it once QEMU has started, so that QEMU's end is that of the devices."""
        for fd in self.fds:
            os.close(fd)

    def knock(self) -> None:
        """Sends a packet that vhost-net has to write into guest RAM."""
        self._datagrams.sendto(bytes(1000), (GUEST, PORT))
