# SPDX-License-Identifier: GPL-2.0-or-later
"""The workloads, and guests that run them one step at a time.

A trace takes one pass after each step and calls that one round of time. So a trace hardly
depends on how fast or busy the machine is that records it.
"""

import contextlib
import hashlib
import itertools
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Optional, Sequence

from tests.lib import BUILD, Daemon, Harness, Image, wait_for
from tests.lib.base import CACHE, TIMEOUT

STEPS = 640
STEP_SECONDS = 0.1875
REQUESTS_PER_STEP = 250
GUEST_MIB = 192
PORT_NAME = "org.vmtier.bench.steps"

SERVERS = {
    "redis": ("redis-server", "--port 0 --unixsocket /tmp/server.sock --save '' --daemonize yes"),
    # Its crawler scans all items by the wall clock, so a slow recording would hold more scans.
    "memcached": ("memcached", "-u root -s /tmp/server.sock -m 128 -t 1 -d -o no_lru_crawler"),
}


@dataclass(frozen=True)
class Dataset:
    server: str
    keys: int
    value_bytes: int

    def __str__(self) -> str:
        return f"{self.server} {self.keys} {self.value_bytes}"


@dataclass(frozen=True)
class Load:
    name: str
    command: str
    dataset: Optional[Dataset] = None

    @property
    def trace(self) -> Path:
        """Cached by the load. Raise the folder's number when anything else changes a trace."""
        key = hashlib.sha256(f"{self.command} {STEPS} {GUEST_MIB}".encode()).hexdigest()
        return CACHE / "traces-1" / f"{self.name}-{key[:12]}.trace"


def _requests(dataset: Dataset, prefix: str, **skews: int) -> list[Load]:
    return [Load(f"{prefix}-{keys}", f"requests {dataset} {keys} {skew} {REQUESTS_PER_STEP}",
                 dataset) for keys, skew in skews.items()]


# YCSB's defaults. "latest" adds keys, so it comes last.
_YCSB = {"zipfian": 99, "hotspot": 80, "uniform": 1, "latest": 99}
REPORTING = [
    *_requests(Dataset("redis", 32768, 1000), "redis", **_YCSB),
    *_requests(Dataset("memcached", 32768, 1000), "memcached", **_YCSB),
    Load("pagerank", "pagerank 18 100000"),
]
# Only these may guide a change to the policy or its defaults.
TUNING = [
    *_requests(Dataset("redis", 12000, 2200), "tuning", zipfian=90, hotspot=90, latest=90),
    # This guest grows into memory that it has never used.
    *_requests(Dataset("redis", 14000, 1500), "tuning-growing", latest=95),
    Load("tuning-kmeans", "kmeans 64000 1000"),
]


class SteppedGuest:
    def __init__(self, harness: Harness, daemon: Daemon, name: str, policy: str,
                 dataset: Optional[Dataset]) -> None:
        self.name = name
        self._socket_path = harness.new_directory("steps") / "steps.sock"
        server = SERVERS[dataset.server] if dataset else None
        programs = [str(BUILD / "bench/policy/load"), *(server[:1] if server else ())]
        # Huge pages would let the guest's kernel touch memory on a schedule of its own.
        image = Image(programs=programs, append="transparent_hugepage=never")
        self.guest = harness.guest(name, daemon, policy, memory_mib=GUEST_MIB, image=image, args=[
            "-chardev", f"socket,id=steps,path={self._socket_path},server=on,wait=off",
            "-device", f"virtserialport,chardev=steps,name={PORT_NAME}"])
        daemon.wait_managed(name)
        if server:
            self.guest.run(" ".join(server))
            wait_for(lambda: self.guest.try_run("test -S /tmp/server.sock")[0] == 0, server[0])
            self.guest.run(f"load fill {dataset}", 4 * TIMEOUT)

    @contextlib.contextmanager
    def running(self, load: Load) -> Iterator[Callable[[], None]]:
        """Yields a function that has the guest do one step."""
        def wait() -> None:
            try:
                assert port.recv(1) == b".", "the guest is gone"
            except TimeoutError:
                raise RuntimeError(f"{load.name} stalled: {self.guest.run('cat /tmp/load.log')}")

        def step() -> None:
            port.sendall(b"s")
            wait()

        with socket.socket(socket.AF_UNIX) as port:
            port.settimeout(2 * TIMEOUT)
            port.connect(str(self._socket_path))
            found = self.guest.run(f"grep -l {PORT_NAME} /sys/class/virtio-ports/*/name")
            device = Path(found.strip()).parent.name
            self.guest.run(f"load {load.command} <>/dev/{device} >/tmp/load.log 2>&1 &")
            wait()
            yield step
            port.sendall(b"q")
            wait_for(lambda: self.guest.try_run("pidof load")[0] != 0, "the load to end")


def _record(daemon: Daemon, guest: SteppedGuest, load: Load) -> None:
    partial = load.trace.with_suffix(".partial")
    partial.parent.mkdir(parents=True, exist_ok=True)
    command = [str(daemon.cli_binary), "--runtime-dir", str(daemon.runtime_dir), "trace",
               guest.name, str(partial), "--step", f"--interval={STEP_SECONDS}s"]
    with guest.running(load) as step, subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as recorder:
        assert recorder.stdin and recorder.stdout
        recorder.stdout.readline()
        for _ in range(STEPS):
            step()
            recorder.stdin.write(b"\n")
            recorder.stdout.readline()
        recorder.stdin.close()
        if recorder.wait() != 0:
            raise RuntimeError(f"vmtier trace failed on {load.name}")
    partial.rename(load.trace)


def record_missing(loads: Sequence[Load]) -> None:
    missing = [load for load in loads if not load.trace.exists()]
    for dataset, group in itertools.groupby(missing, lambda load: load.dataset):
        with Harness() as harness:
            daemon = harness.daemon("2GiB")
            guest = SteppedGuest(harness, daemon, "traced", "class=lc", dataset)
            for load in group:
                print(f"Recording {load.name}", flush=True)
                _record(daemon, guest, load)
