# SPDX-License-Identifier: GPL-2.0-or-later
"""The processes that stand for VMs: Redis with its client, and batch jobs."""

import contextlib
import os
import socket
import subprocess
from collections import Counter
from pathlib import Path
from typing import Optional

from bench.contest.loads import Batch, Sizes, kmeans
from bench.contest.setups import Free
from bench.contest.trial import Guests
from bench.lib.probe import Ask, converse, cpu_seconds
from tests.lib import BUILD, MIB, wait_for
from tests.lib.base import Arguments, require_built

PROGRAMS = BUILD / "bench/compare"
CPUS = os.sched_getaffinity(0)
LC_CPU, BE_CPU = max(CPUS), min(CPUS)
RATE = 10000


def start_guest(setup: Free, name: str, vm_class: str, size_bytes: int, command: Arguments,
                stdin: Optional[int] = None) -> "subprocess.Popen[bytes]":
    # jemalloc asks for address space in ever larger steps.
    mib = size_bytes * 3 // 2 // (2 * MIB) * 2 + 64
    heap = (f"{setup.daemon.vm_socket} {mib} {name} {vm_class}" if setup.daemon
            else f"{'huge' if setup.huge else 'small'} {mib}")
    words = [*setup.new_cgroup(name, vm_class).launcher(),
             "taskset", "--cpu-list", LC_CPU if vm_class == "lc" else BE_CPU, "env", f"HEAP={heap}",
             f"LD_PRELOAD={require_built(PROGRAMS / 'libheap.so')} libjemalloc.so.2", *command]
    with (setup.harness.directory / f"{name}.log").open("wb") as log:
        process = subprocess.Popen([str(word) for word in words], stdin=stdin, stdout=log)
    setup.harness.on_close(process.wait)
    setup.harness.on_close(process.kill)
    return process


def start_batch(setup: Free, size_bytes: int,
                words: list[str]) -> tuple[Batch, "subprocess.Popen[bytes]"]:
    link, theirs = socket.socketpair()
    setup.harness.on_close(link.close)
    with theirs:
        return Batch(link), start_guest(setup, setup.new_name(words[0]), "be", size_bytes,
                                        [PROGRAMS / "batch", *words], theirs.fileno())


def start_redis(setup: Free, sizes: Sizes, values: Path, seed: int) -> Ask:
    """Returns its client, once all keys are set."""
    path = setup.harness.directory / "redis.sock"
    start_guest(setup, "redis", "lc", sizes.lc_bytes,
                ["redis-server", "--port", "0", "--unixsocket", path, "--save", "",
                 "--dir", setup.harness.directory, "--disable-thp", "no"])
    wait_for(path.exists, "Redis to listen")
    stack = contextlib.ExitStack()
    setup.harness.on_close(stack.close)
    ask = stack.enter_context(converse(
        ["taskset", "--cpu-list", str(LC_CPU), require_built(PROGRAMS / "client"), path, values,
         str(sizes.keys), str(seed)]))
    ask("fill")
    return ask


class Processes(Guests):
    def __init__(self, setup: Free, sizes: Sizes, values: Path, seed: int) -> None:
        self.lc_bytes, self.be_bytes = sizes.lc_bytes, sizes.be_bytes
        self._setup, self._sizes = setup, sizes
        self._job, self._job_process = start_batch(setup, sizes.be_bytes, sizes.pagerank)
        self._newcomer: Optional[tuple[Batch, "subprocess.Popen[bytes]"]] = None
        self._ask = start_redis(setup, sizes, values, seed)
        wait_for(self._job.steps, "the graph")
        if setup.daemon and setup.daemon.status()["host"]["used_bytes"] < sizes.keys * 1000:
            raise SystemExit("the guests' data is not in their attached memory; is Redis built "
                             "with a shared jemalloc?")
        self._ask(f"serve {RATE}")

    def feed(self) -> None:
        self._job.keep_busy()
        if self._newcomer:
            self._newcomer[0].keep_busy()

    def take_latencies(self) -> Counter[str]:
        return Counter({step: int(count) for step, count in self._ask("report").items()})

    def edges(self) -> int:
        return self._job.steps() * self._sizes.edges_per_step

    def counters(self) -> dict[str, float]:
        return {"be_cpu_percent": 100 * cpu_seconds(self._job_process.pid)}

    def choose_keys(self, keys: str) -> None:
        self._ask(f"keys {keys}")

    def set_newcomer(self, size_bytes: int) -> None:
        if self._newcomer:
            self._newcomer[1].kill()
        self._newcomer = (start_batch(self._setup, size_bytes, kmeans(size_bytes)) if size_bytes
                          else None)
