# SPDX-License-Identifier: GPL-2.0-or-later
"""A guest whose QEMU runs without libvirt."""

import functools
from pathlib import Path
from typing import Any, Optional

from .base import Arguments, read_log, require_alive, require_built, spawn, wait_for
from .cpu import guest_cpu_option
from .image import Boot
from .machine import Machine
from .qmp import Qmp
from .shell import PORT_NAME

# A QEMU that has not ended by then waits in the kernel for good.
KILL_SECONDS = 60


class Guest(Machine):
    """Made by Harness.guest(). Its virtio-serial bus, serial.0, has room for more ports."""

    def __init__(self, name: str, directory: Path, qemu: Path, boot: Boot, arguments: Arguments,
                 **options: Any) -> None:
        super().__init__(name, directory)
        self.log_path = directory / "qemu.log"
        self.process = spawn([
            require_built(qemu), "-name", name.replace(",", ",,"), "-cpu", guest_cpu_option(),
            "-nodefaults", "-no-user-config", "-display", "none",
            "-kernel", boot.kernel, "-initrd", boot.initramfs, "-append", boot.command_line,
            "-serial", f"file:{directory}/console.log",
            "-qmp", f"unix:{directory}/qmp.sock,server=on,wait=off",
            "-chardev", f"socket,id=shell,path={self.shell.path},server=on,wait=off",
            "-device", "virtio-serial-pci,id=serial,max_ports=4",
            "-device", f"virtserialport,chardev=shell,name={PORT_NAME}",
            *arguments], self.log_path, **options)

    @property
    def pid(self) -> int:
        return self.process.pid

    @functools.cached_property
    def qmp(self) -> Qmp:
        def connect() -> Optional[Qmp]:
            self._check_alive()
            try:
                return Qmp(self.directory / "qmp.sock")
            except (ConnectionError, FileNotFoundError):
                return None

        return wait_for(connect, f"the monitor of {self.name}")

    def _check_alive(self) -> None:
        require_alive(self.process, f"the QEMU of {self.name}", self.log_path)
        super()._check_alive()

    def log(self) -> str:
        """What QEMU has printed."""
        return read_log(self.log_path)

    def reset(self) -> None:
        self.qmp.execute("system_reset")

    def pause(self) -> None:
        self.qmp.execute("stop")

    def resume(self) -> None:
        self.qmp.execute("cont")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait(KILL_SECONDS)
        self.shell.close()
        if "qmp" in vars(self):
            self.qmp.close()
