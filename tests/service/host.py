# SPDX-License-Identifier: GPL-2.0-or-later
"""The installed vmtier and libvirt of the lab host, as an operator handles them."""

import contextlib
import subprocess
from pathlib import Path
from typing import Iterator, Optional

from tests.lib import BUILD, Harness, Libvirtd, wait_for
from tests.lib.base import run
from tests.lib.daemon import Daemon, Json

UNIT = "vmtier.service"
QEMU = Path("/usr/bin/vmtier-qemu")
CONFIG = Path("/etc/vmtier/vmtier.conf")

LENIENT_PROFILE = """
profile vmtierd flags=(attach_disconnected) { capability, file, network, ptrace, signal, unix, }
"""


def dpkg(*words: str, check: bool = True) -> "subprocess.CompletedProcess[str]":
    return run(["dpkg", *words], check)


def newest_package(name: str) -> Path:
    return max((BUILD / "packages").glob(f"{name}_*.deb"), key=lambda path: path.stat().st_mtime)


def install(*names: str) -> None:
    """Also upgrades: dpkg treats the installed version like any other."""
    dpkg("--install", *(str(newest_package(name)) for name in names))


def journal(*words: str) -> str:
    run(["journalctl", "--sync"])
    return run(["journalctl", "--output=cat", *words]).stdout


class Service(Daemon):
    """The vmtierd that systemd runs."""

    def __init__(self, harness: Harness) -> None:
        super().__init__(harness.new_directory("service"), Path("/run/vmtier"))
        self.cli_binary = Path("/usr/bin/vmtier")
        self.tier_dir = Path("/var/lib/vmtier")

    def show(self, name: str) -> str:
        return run(["systemctl", "show", "--value", "--property", name, UNIT]).stdout.strip()

    @property
    def pid(self) -> int:
        return int(self.show("MainPID"))

    def log(self) -> str:
        return journal("--unit", UNIT)

    def wait_answering(self) -> None:
        wait_for(lambda: self.cli("status", check=False).returncode == 0, "vmtierd to answer")

    def wait_replaced(self, old_pid: int) -> None:
        wait_for(lambda: self.pid not in (0, old_pid), "systemd to restart vmtierd")
        self.wait_answering()

    def wait_settled(self, name: str) -> Json:
        """Until the VM is managed, or has a reason why not."""
        def settled() -> Optional[Json]:
            vm = self.find_vm(name)
            return vm if vm and (vm["state"] == "managed" or vm["reason"]) else None

        return wait_for(settled, f"{name} to be managed or refused")

    def _take_up_unit(self) -> None:
        run(["systemctl", "daemon-reload"])
        run(["systemctl", "restart", UNIT])

    @contextlib.contextmanager
    def confined(self) -> Iterator[None]:
        """Under an AppArmor profile, as an operator may write one."""
        drop_in = Path(f"/run/systemd/system/{UNIT}.d/confined.conf")
        drop_in.parent.mkdir(exist_ok=True)
        drop_in.write_text("[Service]\nAppArmorProfile=vmtierd\n")
        run(["apparmor_parser", "--replace"], input=LENIENT_PROFILE)
        try:
            self._take_up_unit()
            yield
        finally:
            drop_in.unlink()
            self._take_up_unit()


class InstalledLibvirtd(Libvirtd):
    """Debian's libvirtd.service, with its default settings."""

    def _configure(self) -> None:
        self.uri = "qemu:///system"
        self.pid_dir = Path("/run/libvirt/qemu")
