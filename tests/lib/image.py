# SPDX-License-Identifier: GPL-2.0-or-later
"""What a guest boots: a Debian kernel and a busybox initramfs."""

import functools
import lzma
import os
import re
import shutil
import subprocess
import tempfile
import unittest
from dataclasses import dataclass, field
from pathlib import Path
from typing import Mapping, Sequence, Union

from .base import BUILD, DEBIAN, ROOT, require_built, run

STOCK_KERNELS = ("6.1", "6.12") if DEBIAN == "12" else ("6.12",)
BASE_MODULES = ("virtio_pci", "virtio_console", "virtio_blk")

# Boots fast under emulation, and does not take a long host fault for a hardware failure.
COMMAND_LINE = ("console=ttyS0 quiet mitigations=off cryptomgr.notests no_timer_check "
                "tsc=reliable nowatchdog rcupdate.rcu_cpu_stall_suppress=1 "
                "initcall_blacklist=jent_mod_init memhp_default_state=online")
# A booting kernel patches code that its other CPUs run. QEMU 7.2's TCG can then keep a stale
# translation, and the kernel dies on a stray int3. So tests/guest/init starts the other CPUs.
ONE_CPU_AT_BOOT = "maxcpus=1"


@dataclass(frozen=True)
class Kernel:
    """An unpacked kernel. Its modules are in directory/lib/modules/release."""

    directory: Path
    release: str

    @staticmethod
    @functools.cache
    def get(version: str = "6.12") -> "Kernel":
        """6.1, 6.12 or newest for Debian's kernels, lab or checked for ours. May fetch it."""
        if version == "6.1" and version not in STOCK_KERNELS:
            raise unittest.SkipTest("only Debian 12 has Linux 6.1")
        # The lab host has neither a network nor the time to ask apt.
        known = os.environ.get(Kernel.variable(version))
        directory = Path(known or subprocess.check_output(
            [str(ROOT / "scripts/kernel.sh"), version], text=True).strip())
        return Kernel(directory, (directory / "release").read_text().strip())

    @staticmethod
    def variable(version: str) -> str:
        """The environment variable that names this kernel's directory."""
        return "VMTIER_KERNEL_" + version.replace(".", "_")

    @property
    def vmlinuz(self) -> Path:
        return self.directory / "vmlinuz"

    def module_files(self, names: Sequence[str]) -> list[Path]:
        """These modules and all that they need, in loading order. Built-in ones are left out."""
        if not names:
            return []
        plan = run(["modprobe", "--config=/dev/null", "--dirname", self.directory, "--set-version",
                    self.release, "--show-depends", "--all", *names]).stdout
        paths = re.findall(r"^insmod (.*\.ko\S*)", plan, re.MULTILINE)
        return [Path(path) for path in dict.fromkeys(paths)]


class Initramfs:
    """Stages a root file system that has busybox, then packs it."""

    def __init__(self, stage: Path) -> None:
        self.stage = stage
        for directory in ("bin", "dev", "etc", "proc", "run", "sys", "tmp"):
            (stage / directory).mkdir()
        self.add("/bin/busybox", Path("/bin/busybox"))
        for applet in run(["/bin/busybox", "--list"]).stdout.split():
            if applet != "busybox":
                (stage / "bin" / applet).symlink_to("busybox")

    def add(self, name: str, content: Union[Path, str, bytes]) -> None:
        """A Path is copied. Text or bytes become an executable file."""
        target = self.stage / name.lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        if isinstance(content, Path):
            shutil.copy(content, target)
        else:
            target.write_bytes(content.encode() if isinstance(content, str) else content)
            target.chmod(0o755)

    def add_program(self, program: Union[Path, str]) -> None:
        """Puts a host program in /usr/bin, with the libraries that it needs."""
        found = shutil.which(program)
        if not found:
            raise FileNotFoundError(f"{program} is missing; add it to scripts/packages.txt")
        self.add(f"/usr/bin/{Path(found).name}", Path(found))
        for library in re.findall(r"(/\S+) \(0x", run(["ldd", found], check=False).stdout):
            self.add(library, Path(library))

    def add_modules(self, files: Sequence[Path]) -> None:
        """Lists them in /etc/modules. The host decompresses them faster than a guest would."""
        listing = ""
        for file in files:
            name = "/lib/modules/" + file.name.removesuffix(".xz")
            self.add(name, lzma.decompress(file.read_bytes()) if file.suffix == ".xz" else file)
            listing += name + "\n"
        self.add("/etc/modules", listing)

    def pack(self, output: Path) -> None:
        names = sorted(str(path.relative_to(self.stage)) for path in self.stage.rglob("*"))
        run(["cpio", "--create", "--format=newc", "--owner=0:0", "--null", "-O", output],
            input="\0".join(names) + "\0", cwd=self.stage)


@dataclass(frozen=True)
class Image:
    """Describes a guest's kernel and root file system."""

    kernel: str = "6.12"
    # Loaded at boot with what they depend on, such as "virtio_balloon".
    modules: Sequence[str] = ()
    # Host programs, by name or by path, such as "redis-server".
    programs: Sequence[Union[Path, str]] = ()
    # A path in the guest -> a host file, or the contents.
    files: Mapping[str, Union[Path, str, bytes]] = field(default_factory=dict)
    # More for the kernel's command line.
    append: str = ""

    def build(self, directory: Path) -> "Boot":
        """Leaves all in directory: an unprivileged QEMU may be unable to read the cache."""
        kernel = Kernel.get(self.kernel)
        boot = Boot(directory / "vmlinuz", directory / "initramfs",
                    f"{COMMAND_LINE} {ONE_CPU_AT_BOOT} {self.append}".strip())
        shutil.copy(kernel.vmlinuz, boot.kernel)
        with tempfile.TemporaryDirectory() as stage:
            root = Initramfs(Path(stage))
            root.add("/init", ROOT / "tests/guest/init")
            root.add("/etc/passwd", "root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n")
            for name in ("shell-server", "workload"):
                root.add(f"/bin/{name}", require_built(BUILD / "tests/guest" / name))
            root.add_modules(kernel.module_files([*BASE_MODULES, *self.modules]))
            for program in self.programs:
                root.add_program(program)
            for name, content in self.files.items():
                root.add(name, content)
            root.pack(boot.initramfs)
        for path in (boot.kernel, boot.initramfs):
            path.chmod(0o644)
        return boot


@dataclass(frozen=True)
class Boot:
    """An Image, built."""

    kernel: Path
    initramfs: Path
    command_line: str
