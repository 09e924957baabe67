# SPDX-License-Identifier: GPL-2.0-or-later
"""A private vmtierd, and the CLI that talks to it."""

import contextlib
import json
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Iterator, Mapping, Optional, Union

from .base import (BUILD, TIMEOUT, Arguments, read_log, require_alive, require_built, run, spawn,
                   wait_for)

CRASH_SIGNALS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGILL, signal.SIGFPE)

Json = dict[str, Any]


def _allocated_bytes(directory: Path) -> int:
    total = 0
    for parent, _, names in os.walk(directory):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_blocks * 512
    return total


class Daemon:
    """Made by Harness.daemon(). A change to an attribute takes effect at the next start()."""

    def __init__(self, directory: Path, runtime_dir: Path) -> None:
        self.directory = directory
        self.runtime_dir = runtime_dir
        self.vm_socket = runtime_dir / "vm.sock"
        self.config_path = directory / "vmtier.conf"
        self.log_path = directory / "vmtierd.log"
        self.tier_dir = directory / "tier"
        self.tier_dir.mkdir()

        self.binary = Path(os.environ.get("VMTIER_DAEMON", BUILD / "hostd/vmtierd"))
        self.cli_binary = Path(os.environ.get("VMTIER_CLI", BUILD / "cli/vmtier"))
        self.connect = "none"
        self.budget: Union[str, int, None] = None
        self.tiers: Arguments = [self.tier_dir]
        self.args: Arguments = []
        self.env: dict[str, str] = {}
        # A command that ends by executing its arguments, such as taskset.
        self.launcher: Arguments = []
        self.inherited_fds: list[int] = []
        self._process: Optional["subprocess.Popen[bytes]"] = None

    @property
    def process(self) -> "subprocess.Popen[bytes]":
        assert self._process, "the daemon has never been started"
        return self._process

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def command(self) -> Arguments:
        words = [require_built(self.binary), "--config", self.config_path,
                 "--runtime-dir", self.runtime_dir, "--connect", self.connect]
        if self.budget is not None:
            words.append(f"--budget={self.budget}")
        return [*map(str, words), *(f"--tier={tier}" for tier in self.tiers), *self.args]

    def start(self, env: Optional[Mapping[str, str]] = None, wait: bool = True) -> None:
        """env holds for this start only. With wait, returns once the daemon answers."""
        def answers() -> bool:
            require_alive(self.process, "vmtierd", self.log_path)
            return self.cli("status", check=False).returncode == 0

        assert not self.running, "the daemon is running already"
        self._require_no_crash()
        self._process = spawn([*self.launcher, *self.command()], self.log_path,
                              env={**os.environ, **self.env, **(env or {})},
                              pass_fds=self.inherited_fds)
        if wait:
            wait_for(answers, "vmtierd to answer")

    def kill(self) -> None:
        """kill -9."""
        self.process.kill()
        self.process.wait()

    def stop(self) -> int:
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.process.wait(TIMEOUT)

    def restart(self, env: Optional[Mapping[str, str]] = None, wait: bool = True) -> None:
        """kill -9, then start."""
        self.kill()
        self.start(env, wait)

    def close(self) -> None:
        if self.running:
            self.kill()
        self._require_no_crash()

    def _require_no_crash(self) -> None:
        if self._process and -(self._process.returncode or 0) in CRASH_SIGNALS:
            require_alive(self._process, "vmtierd", self.log_path)

    def log(self) -> str:
        """Everything that it has printed, over all starts."""
        return read_log(self.log_path)

    def cli(self, *words: Union[str, int, Path], check: bool = True,
            timeout: float = TIMEOUT) -> "subprocess.CompletedProcess[str]":
        """Runs `vmtier WORDS`."""
        __tracebackhide__ = True
        return run([require_built(self.cli_binary), "--runtime-dir", self.runtime_dir, *words],
                   check, timeout)

    @contextlib.contextmanager
    def reclaiming(self, name: str) -> Iterator[None]:
        """Runs `reclaim NAME all` over and over for as long as the block does."""
        done = threading.Event()

        def repeat() -> None:
            while not done.is_set():
                self.cli("reclaim", name, "all")

        with ThreadPoolExecutor() as pool:
            outcome = pool.submit(repeat)
            try:
                yield
            finally:
                done.set()
        outcome.result()

    def runtime_bytes(self) -> int:
        """The RAM that its pools and indexes take, by the kernel's count."""
        return _allocated_bytes(self.runtime_dir)

    def tier_bytes(self) -> int:
        """The disk space that the default tier takes, by the kernel's count."""
        return _allocated_bytes(self.tier_dir)

    def status(self) -> Json:
        status: Json = json.loads(self.cli("status", "--json").stdout)
        return status

    def find_vm(self, name: str) -> Optional[Json]:
        return next((vm for vm in self.status()["vms"] if vm["name"] == name), None)

    def vm(self, name: str) -> Json:
        """One VM's part of status()."""
        vm = self.find_vm(name)
        assert vm, f"the daemon does not list {name}"
        return vm

    def wait_state(self, name: str, state: str, timeout: float = TIMEOUT) -> Json:
        def reached() -> Optional[Json]:
            vm = self.find_vm(name)
            return vm if vm and vm["state"] == state else None

        return wait_for(reached, f"{name} to be {state}", timeout)

    def wait_managed(self, name: str, timeout: float = TIMEOUT) -> Json:
        return self.wait_state(name, "managed", timeout)
