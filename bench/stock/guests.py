# SPDX-License-Identifier: GPL-2.0-or-later
"""KVM guests on the distribution's QEMU, which work in step: so many requests for so many edges."""

import contextlib
import ctypes
import os
import socket
import time
from collections import Counter
from pathlib import Path
from typing import Optional

from bench.contest.loads import Batch, Sizes, kmeans
from bench.contest.setups import Free
from bench.contest.trial import Guests
from tests.lib import BUILD, MIB, STOCK_QEMU, Domain, Image, Libvirtd, wait_for
from tests.lib.cgroup import MemoryCgroup

PORT_NAME = "org.vmtier.bench.work"
# A guest's RAM has so much for its kernel and files. Most of that is idle, and counted in a guest's
# size it would leave no shortage. So a case gives RAM for a share of the data, and for QEMU and the
# part of the system that is in use: PageRank's cgroup needs 7 MiB more than its data.
SYSTEM_MIB, OWN_MIB = 128, 12
PROCESS_MADVISE, MADV_PAGEOUT = 440, 21
# One turn counts as a quarter of a second. A case has 100,000 requests or more, and five passes.
TURN_SECONDS, TURN_REQUESTS, TURN_STEPS = 0.25, 1700, 21
# A server does not stop while its neighbour boots. So many turns are spread over that time.
BOOT_TURNS, BOOT_TURN_WALL_SECONDS = 12, 1.5


def guest_mib(data_bytes: int) -> int:
    return (data_bytes * 21 // 20 // MIB + SYSTEM_MIB) // 2 * 2


def page_out_qemu(domain: Domain, cgroup: MemoryCgroup) -> None:
    """All that it has besides guest RAM, once. What it uses comes back.

    That is about 20 MiB, with copies of the kernel and the initramfs that it has booted from, and
    its files' cache: a quarter of the RAM of a case here, and nothing beside a real guest.
    """
    with contextlib.suppress(BlockingIOError):
        (cgroup.path / "memory.reclaim").write_text("1G swappiness=0")
    pidfd = os.pidfd_open(domain.pid)
    for line in Path(f"/proc/{domain.pid}/maps").read_text().splitlines():
        addresses, rights, _, _, inode = line.split()[:5]
        start, end = (int(word, 16) for word in addresses.split("-"))
        if rights == "rw-p" and inode == "0" and end - start < SYSTEM_MIB * MIB:
            ctypes.CDLL(None).syscall(PROCESS_MADVISE, pidfd,
                                      (ctypes.c_size_t * 2)(start, end - start), 1, MADV_PAGEOUT, 0)
    os.close(pidfd)


class Domains(Guests):
    own_bytes = 2 * OWN_MIB * MIB

    def __init__(self, setup: Free, libvirtd: Libvirtd, sizes: Sizes, values: Path,
                 seed: int) -> None:
        self.lc_bytes, self.be_bytes = sizes.lc_bytes, sizes.be_bytes
        self._setup, self._libvirtd, self._sizes = setup, libvirtd, sizes
        self._turns = self._boot_turns = 0
        self._turned = 0.0
        self._domains: dict[str, Domain] = {}
        self._cgroups: dict[str, MemoryCgroup] = {}
        self._newcomer: Optional[tuple[Domain, list[str]]] = None
        self._third: Optional[Batch] = None
        self._batch_image = Image(programs=[BUILD / "bench/policy/load"])

        job = self._boot("pagerank", "be", self.be_bytes, self._batch_image)
        redis = self._boot("redis", "lc", self.lc_bytes, Image(
            programs=["redis-server", BUILD / "bench/compare/client"], files={"/values": values}))
        self._job = Batch(self._connect(job, f"load {' '.join(sizes.pagerank)}"))
        redis.run("redis-server --port 0 --unixsocket /tmp/redis --save '' --daemonize yes && "
                  "until [ -S /tmp/redis ]; do sleep 1; done")
        self._client = self._connect(redis, f"client /tmp/redis /values {sizes.keys} {seed} >&0")
        self._unanswered = 0
        self._tell("fill")
        wait_for(self._is_idle, "the guests to make their data")

    def _boot(self, name: str, vm_class: str, data_bytes: int, image: Image) -> Domain:
        port = self._libvirtd.directory / f"{name}.sock"
        cgroup = self._cgroups[name] = self._setup.new_cgroup(name, vm_class)
        with cgroup.hosting(self._libvirtd.process.pid):
            domain = self._libvirtd.domain(
                name, self._setup.tag(vm_class), memory_mib=guest_mib(data_bytes), image=image,
                qemu=STOCK_QEMU, memory_backing="",
                devices=f"<channel type='unix'><source mode='bind' path='{port}'/>"
                        f"<target type='virtio' name='{PORT_NAME}'/></channel>", wait=False)
        self._setup.harness.on_close(lambda: self._libvirtd.virsh("destroy", name, check=False))
        self._domains[name] = domain
        return domain

    def _connect(self, domain: Domain, command: str) -> socket.socket:
        link = socket.socket(socket.AF_UNIX)
        self._setup.harness.on_close(link.close)
        link.connect(str(self._libvirtd.directory / f"{domain.name}.sock"))
        domain.run(f"port=$(dirname $(grep -l {PORT_NAME} /sys/class/virtio-ports/*/name)); "
                   f"({command}) <>/dev/${{port##*/}} >/dev/console 2>&1 &")
        self._setup.wait_managed(domain)
        page_out_qemu(domain, self._cgroups[domain.name])
        return link

    def _tell(self, line: str) -> None:
        self._client.sendall(f"{line}\n".encode())
        self._unanswered += 1

    def _is_idle(self) -> bool:
        for name, domain in self._domains.items():
            if "Out of memory" in (console := domain.console()):
                raise RuntimeError(f"{name} is too small for its data:\n{console}")
        with contextlib.suppress(BlockingIOError):
            self._unanswered -= self._client.recv(100, socket.MSG_DONTWAIT).count(b"\n")
        return not (self._unanswered or self._job.owed() or self._third and self._third.owed())

    def clock(self) -> float:
        return self._turns * TURN_SECONDS

    def _take_turn(self) -> None:
        self._turns += 1
        self._turned = time.monotonic()
        self._tell(f"send {TURN_REQUESTS}")
        for job in filter(None, (self._job, self._third)):
            job.ask(TURN_STEPS)

    def feed(self) -> None:
        # The set-up has to be tended while the newcomer boots.
        if self._boot_turns:
            if self._is_idle() and time.monotonic() > self._turned + BOOT_TURN_WALL_SECONDS:
                self._boot_turns -= 1
                self._take_turn()
        elif self._newcomer and not self._third:
            domain, words = self._newcomer
            with contextlib.suppress(TimeoutError):
                domain.run("true", timeout=0.1)
                self._third = Batch(self._connect(domain, f"load {' '.join(words)}"))
        elif self._is_idle():
            self._take_turn()

    def take_latencies(self) -> Counter[str]:
        return Counter()

    def edges(self) -> int:
        return self._job.steps() * self._sizes.edges_per_step

    def choose_keys(self, keys: str) -> None:
        self._tell(f"keys {keys}")

    def set_newcomer(self, size_bytes: int) -> None:
        if self._newcomer:
            self._newcomer[0].destroy()
        self._newcomer = self._third = None
        self._boot_turns = BOOT_TURNS if size_bytes else 0
        if size_bytes:
            data_bytes = max(size_bytes - OWN_MIB * MIB, 8 * MIB)
            name = self._setup.new_name("kmeans")
            self._newcomer = (self._boot(name, "be", data_bytes, self._batch_image),
                              kmeans(data_bytes))
