# SPDX-License-Identifier: GPL-2.0-or-later
"""The LC and the BE domain. Each is booted and loaded once; every run restores a saved copy."""

import array
import os
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Callable
from xml.etree.ElementTree import Element

from bench.colocate import schedule
from tests.lib import BUILD, Domain, Harness, Image, Libvirtd, wait_for
from tests.lib.base import TIMEOUT, require_built
from tests.lib.domain_xml import SHARED_MEMORY

GUEST_MIB = 256
PORT = 7000
NETWORK = "<interface type='user'><model type='virtio'/><rom enabled='no'/></interface>"
EDGES_PER_STEP = 400_000


@dataclass(frozen=True)
class Server:
    program: str
    start: str
    keys: int
    # Requests a second that it keeps up with under TCG, with time to spare.
    rate: int = 600


SERVERS = {
    "redis": Server("redis-server", f"redis-server --port {PORT} --protected-mode no --save ''",
                    128 << 10),
    "memcached": Server("memcached", f"memcached -u root -p {PORT} -m 65536 -t 1", 128 << 10),
    # Its files are in the guest's tmpfs, so it holds each row twice.
    "mariadb": Server("/usr/sbin/mariadbd",
                      f"mkdir -p /tmp/db/ycsb && mariadbd --no-defaults --user=root --port={PORT} "
                      "--datadir=/tmp/db --socket=/tmp/db/socket --skip-grant-tables "
                      "--skip-name-resolve --innodb-buffer-pool-size=32M --innodb-log-file-size=8M "
                      "--innodb-log-buffer-size=2M --innodb-use-native-aio=0 "
                      "--innodb-doublewrite=0 --aria-pagecache-buffer-size=1M --key-buffer-size=1M",
                      16 << 10, rate=40),
}


@dataclass(frozen=True)
class Cpus:
    """The LC guest and its load have one CPU. The BE guest and all else have the other."""

    lc: int
    rest: int


def _pinned(cpu: int) -> Callable[[Element], None]:
    def edit(domain: Element) -> None:
        for vcpu in domain.iter("vcpu"):
            vcpu.set("cpuset", str(cpu))

    return edit


class Pair:
    """With shared RAM for the pager, or with libvirt's default RAM for the kernel."""

    def __init__(self, harness: Harness, libvirtd: Libvirtd, server: str, values: Path,
                 cpus: Cpus, shared: bool, grow: int, shrink: int) -> None:
        """Starts the guests. They are doubled `grow` times, and their data then halved again."""
        def define(name: str, cpu: int, image: Image, devices: str = "") -> Domain:
            return libvirtd.domain(f"{name}-{'shared' if shared else 'private'}", image=image,
                                   memory_mib=self.mib, devices=devices, edit=_pinned(cpu),
                                   memory_backing=SHARED_MEMORY if shared else "", wait=False)

        self.server = server
        self.mib = GUEST_MIB << grow
        self.keys = SERVERS[server].keys << grow >> shrink
        self._log2_vertices = 21 + grow - shrink
        self._values = values
        self._cpus = cpus
        self._port = 0
        self.lc = define("lc", cpus.lc,
                         Image(modules=["virtio_net"], programs=[SERVERS[server].program]), NETWORK)
        self.be = define("be", cpus.rest, Image(programs=[BUILD / "bench/policy/load"]))

    def load_and_save(self) -> None:
        # The job reads a byte before each step and writes one after it, so its place in this file
        # tells how far it is.
        self.be.run("head -c 1000000 /dev/zero | tr '\\0' s >/tmp/steps; "
                    f"load pagerank {self._log2_vertices} {EDGES_PER_STEP} <>/tmp/steps "
                    ">/dev/console 2>&1 & echo $! >/tmp/job")
        self.lc.run("ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up; "
                    f"({SERVERS[self.server].start}) >/dev/console 2>&1 &")
        wait_for(lambda: f":{PORT} " in self.lc.run("netstat -ltn"), f"{self.server} to listen")
        self.open_port()
        value_count = self._values.stat().st_size // schedule.VALUE_BYTES
        self.finish(self.drive(schedule.fill(self.keys, value_count), urgent=False))
        wait_for(lambda: self.batch_edges() > 0, "the batch job to start", 4 * TIMEOUT)
        self.lc.save()
        self.be.save()

    def open_port(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as unused:
            self._port = unused.getsockname()[1]
        complaint = self.lc.virsh("qemu-monitor-command", "--hmp",
                                  f"hostfwd_add tcp:127.0.0.1:{self._port}-:{PORT}")
        assert not complaint.strip(), complaint

    def drive(self, requests: bytes, urgent: bool = True) -> "subprocess.Popen[bytes]":
        """Returns as the schedule's clock starts."""
        directory = self.lc.directory
        (directory / "schedule").write_bytes(requests)
        # As a client on another machine would, it must send on time however busy the guest is.
        priority = ["chrt", "--fifo", "3"] if urgent else []
        driver = subprocess.Popen(
            ["taskset", "--cpu-list", str(self._cpus.lc), *priority,
             require_built(BUILD / "bench/colocate/driver"), self.server, str(self._port),
             self._values, directory / "schedule", directory / "latencies"], stdout=subprocess.PIPE)
        assert driver.stdout
        os.read(driver.stdout.fileno(), 100)
        return driver

    def finish(self, driver: "subprocess.Popen[bytes]") -> list[float]:
        """The latencies in milliseconds, in the schedule's order."""
        with driver:
            if driver.wait() != 0:
                raise RuntimeError(f"the load on {self.server} failed:\n{self.lc.console()}")
        latencies_ns = array.array("Q", (self.lc.directory / "latencies").read_bytes())
        return [latency / 1e6 for latency in latencies_ns]

    def batch_edges(self) -> int:
        position = self.be.run("read -r _ at </proc/$(cat /tmp/job)/fdinfo/0 && echo $at")
        return int(position) // 2 * EDGES_PER_STEP
