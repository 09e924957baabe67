# SPDX-License-Identifier: GPL-2.0-or-later
"""Owns everything that one test or benchmark starts, and ends it all."""

import contextlib
import os
import shutil
import signal
import tempfile
from pathlib import Path
from typing import Any, Callable, Mapping, Optional, Sequence, Union

from .base import MIB, QEMU, Arguments, read_log, require_built
from .daemon import Daemon
from .direct import Guest
from .image import Boot, Image
from .kvm import kvm_works
from .libvirt import Libvirtd
from .libvirt_system import SystemLibvirtd

# Must be on a disk, short enough for socket paths, and open to the user who runs QEMU.
SCRATCH = os.environ.get("VMTIER_SCRATCH", "/var/tmp")
LOG_TAIL = 6000


class Harness:
    """Use it in a `with`, or through the pytest fixture `harness`."""

    def __init__(self) -> None:
        self._stack = contextlib.ExitStack()
        self._count = 0
        self._boots: list[tuple[Image, Boot]] = []
        self._copies: dict[Path, Path] = {}
        self.directory = self._temporary_directory(SCRATCH)
        self.tmpfs = self._temporary_directory("/dev/shm")

    def __enter__(self) -> "Harness":
        # By default SIGTERM would skip the clean-up, and leave guests running.
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        self.on_close(lambda: signal.signal(signal.SIGTERM, earlier))
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def _temporary_directory(self, parent: str) -> Path:
        directory = Path(tempfile.mkdtemp(prefix="vmtier-", dir=parent))
        directory.chmod(0o755)
        self.on_close(lambda: shutil.rmtree(directory))
        return directory

    def on_close(self, action: Callable[[], object]) -> None:
        """Actions run newest first, and all run even if one fails."""
        self._stack.callback(action)

    def new_directory(self, kind: str) -> Path:
        self._count += 1
        directory = self.directory / f"{kind}{self._count}"
        directory.mkdir()
        directory.chmod(0o755)
        return directory

    def disk(self, mib: int) -> Path:
        """A new, empty raw image."""
        path = self.new_directory("disk") / "disk.img"
        with path.open("wb") as image:
            os.posix_fallocate(image.fileno(), 0, mib * MIB)
        return path

    def public_copy(self, program: Path) -> Path:
        """The program where any user can run it: a checkout may lie in a private home."""
        if program.is_relative_to("/usr"):
            return program
        if program not in self._copies:
            self._copies[program] = self.new_directory("bin") / program.name
            shutil.copy(require_built(program), self._copies[program])
            self._copies[program].chmod(0o755)
        return self._copies[program]

    def boot(self, image: Image) -> Boot:
        for known, boot in self._boots:
            if known == image:
                return boot
        self._boots.append((image, image.build(self.new_directory("image"))))
        return self._boots[-1][1]

    def logs(self) -> dict[str, str]:
        """The end of every log, for the report on a failure."""
        paths: list[Path] = []
        for parent, folders, names in os.walk(self.directory):
            folders[:] = set(folders) - {"mount"}  # a faulty disk may hang
            paths += (Path(parent, name) for name in names if name.endswith(".log"))
        return {str(path.relative_to(self.directory)): text[-LOG_TAIL:]
                for path in sorted(paths) if (text := read_log(path))}

    def daemon(self, budget: Union[str, int, None] = None, *, libvirtd: Optional[Libvirtd] = None,
               config: str = "", tiers: Optional[Arguments] = None, args: Arguments = (),
               env: Optional[Mapping[str, str]] = None, binary: Optional[Path] = None,
               start: bool = True) -> Daemon:
        """A vmtierd with its runtime directory on tmpfs and, by default, one tier on disk."""
        directory = self.new_directory("daemon")
        daemon = Daemon(directory, self.tmpfs / directory.name)
        daemon.config_path.write_text(config)
        daemon.budget = budget
        daemon.args = args
        daemon.env = dict(env or {})
        daemon.binary = binary or daemon.binary
        if libvirtd:
            daemon.connect = libvirtd.uri
        if tiers is not None:
            daemon.tiers = tiers
        self.on_close(daemon.close)
        if start:
            daemon.start()
        return daemon

    def guest(self, name: str = "guest", daemon: Optional[Daemon] = None,
              policy: str = "class=lc", *, memory_mib: Optional[int] = 192, vcpus: int = 1,
              image: Image = Image(), disks: Sequence[Path] = (), aio: str = "native",
              args: Arguments = (), qemu: Path = QEMU, wait: bool = True,
              **popen_options: Any) -> Guest:
        """Starts QEMU directly, and waits for the guest's shell.

        With a daemon, QEMU gets `-object vmtier,id=vt,socket=...,POLICY`. RAM is one shared memfd;
        with memory_mib=None, args must describe it. Disks bypass the host's page cache.
        """
        words: list[Union[str, int, Path]] = [
            "-accel", "kvm" if kvm_works() else "tcg,tb-size=64", "-smp", vcpus]
        if memory_mib is not None:
            words += ["-m", memory_mib, "-machine", "memory-backend=ram",
                      "-object", f"memory-backend-memfd,id=ram,size={memory_mib}M,share=on"]
        if daemon:
            words += ["-object", f"vmtier,id=vt,socket={daemon.vm_socket},{policy}"]
        for path in disks:
            words += ["-drive", f"file={path},format=raw,if=virtio,cache=none,aio={aio}"]
        guest = Guest(name, self.new_directory("guest"), qemu, self.boot(image), [*words, *args],
                      **popen_options)
        self.on_close(guest.kill)
        if wait:
            guest.wait_ready()
        return guest

    def libvirtd(self, system: bool = False) -> Libvirtd:
        """In session mode, of which there may be several; or in system mode, under ./run lab."""
        libvirtd = (SystemLibvirtd if system else Libvirtd)(self, self.new_directory("virt"))
        self.on_close(libvirtd.close)
        libvirtd.start()
        return libvirtd
