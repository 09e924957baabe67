# SPDX-License-Identifier: GPL-2.0-or-later
"""Drives bench/fault/probe.c, the process whose faults are timed, and measures the daemon."""

import contextlib
import json
import os
import subprocess
import sysconfig
import time
from pathlib import Path
from typing import Callable, ContextManager, Iterator, Optional

from tests.lib import BUILD, MIB, Daemon, wait_for
from tests.lib.base import Arguments

DATA_MIB = 128
PAGES = DATA_MIB * MIB // os.sysconf("SC_PAGE_SIZE")

Figures = dict[str, float]
Ask = Callable[[str], Figures]


def write_data(path: Path) -> None:
    """The machine's largest shared libraries, end to end: code, tables and text."""
    libraries = Path("/usr/lib") / sysconfig.get_config_var("MULTIARCH")
    files = [file for file in libraries.glob("*.so*") if file.is_file() and not file.is_symlink()]
    with path.open("wb") as data:
        for file in sorted(files, key=lambda file: -file.stat().st_size):
            data.write(file.read_bytes()[:DATA_MIB * MIB - data.tell()])
            if data.tell() == DATA_MIB * MIB:
                return
    raise SystemExit(f"{libraries} holds less than {DATA_MIB} MiB of libraries")


@contextlib.contextmanager
def converse(command: Arguments) -> Iterator[Ask]:
    """Runs a child that answers each line with a line of JSON."""
    with subprocess.Popen([str(word) for word in command], text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as process:
        def ask(line: str) -> Figures:
            assert process.stdin and process.stdout
            print(line, file=process.stdin, flush=True)
            answer: Figures = json.loads(process.stdout.readline())
            return answer

        try:
            yield ask
        finally:
            process.kill()


def probe(memory: object, mib: int, cpu: Optional[int]) -> ContextManager[Ask]:
    pin = [] if cpu is None else ["taskset", "--cpu-list", str(cpu)]
    return converse([*pin, BUILD / "bench/fault/probe", str(memory), str(mib)])


@contextlib.contextmanager
def managed_probe(daemon: Daemon, mib: int, cpu: Optional[int]) -> Iterator[Ask]:
    with probe(daemon.vm_socket, mib, cpu) as ask:
        daemon.wait_managed("probe")
        yield ask
    wait_for(lambda: not daemon.find_vm("probe"), "the daemon to free the probe")


def stolen_seconds() -> float:
    """That a hypervisor has kept each of this machine's CPUs waiting, on average."""
    total, *cpus = [line.split() for line in Path("/proc/stat").read_text().splitlines()
                    if line.startswith("cpu")]
    return int(total[8]) / os.sysconf("SC_CLK_TCK") / len(cpus)


def cpu_seconds(pid: int) -> float:
    """Of all threads: the id is that which clock_getcpuclockid() gives."""
    return time.clock_gettime(~pid << 3 | 2)


def disk_bytes(pid: int) -> tuple[int, int]:
    """What a process has read from disks and written to them, by the kernel's count."""
    fields = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(fields["read_bytes"]), int(fields["write_bytes"])


def memory_bytes(daemon: Daemon) -> int:
    """The daemon's own and mapped memory by the kernel's count, less the pools."""
    status = Path(f"/proc/{daemon.pid}/status").read_text().splitlines()
    resident = sum(int(line.split()[1]) for line in status
                   if line.startswith(("RssAnon", "RssShmem")))
    return resident * 1024 - sum(int(vm["pool_bytes"]) for vm in daemon.status()["vms"])
