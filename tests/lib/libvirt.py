# SPDX-License-Identifier: GPL-2.0-or-later
"""A private libvirtd and its domains."""

import contextlib
import grp
import json
import os
import pwd
import re
import signal
import stat
import subprocess
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable, Mapping, Optional, Sequence, Union
from xml.etree import ElementTree

from .base import QEMU, TIMEOUT, is_running, read_log, require_alive, run, spawn, wait_for
from .domain_xml import NAMESPACE, SHARED_MEMORY, disk_xml, domain_xml, tag_attributes, tag_xml
from .image import Image
from .kvm import kvm_works
from .machine import Machine

if TYPE_CHECKING:
    from .harness import Harness


def ordinary_user() -> pwd.struct_passwd:
    """Who runs QEMU under libvirt."""
    return pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())


def hand_over(*paths: Path) -> None:
    """Gives files to that user."""
    if os.geteuid() == 0:
        for path in paths:
            os.chown(path, ordinary_user().pw_uid, ordinary_user().pw_gid)


class Libvirtd:
    """A libvirtd in session mode, run by an ordinary user. Made by Harness.libvirtd()."""

    def __init__(self, harness: "Harness", directory: Path) -> None:
        self.harness = harness
        self.directory = directory
        self.log_path = directory / "libvirtd.log"
        self.uri = f"qemu+unix:///session?socket={directory}/libvirt/libvirt-sock"
        self.pid_dir = directory / "libvirt/qemu/run"
        self.kvm = kvm_works()
        self._process: Optional["subprocess.Popen[bytes]"] = None
        self._spawn_options: dict[str, Any] = {}
        self._configure()

    def _configure(self) -> None:
        config = self.directory / "config/libvirt"
        config.mkdir(parents=True)
        # Migration refuses two ends that look like one host.
        uuid = Path("/proc/sys/kernel/random/uuid").read_text().strip()
        (config / "libvirtd.conf").write_text(f'host_uuid = "{uuid}"\n')
        (config / "qemu.conf").write_text('stdio_handler = "file"\nmax_core = 0\n')
        hand_over(self.directory, config.parent, config)
        self._spawn_options["env"] = {
            "PATH": "/usr/sbin:/usr/bin", "HOME": self.directory,
            "XDG_RUNTIME_DIR": self.directory, "XDG_CONFIG_HOME": config.parent,
            "XDG_CACHE_HOME": self.directory / "cache"}
        if os.geteuid() == 0:
            user = ordinary_user()
            groups = self._kvm_groups()
            self.kvm = self.kvm and bool(groups or os.stat("/dev/kvm").st_mode & stat.S_IWOTH)
            self._spawn_options.update(user=user.pw_uid, group=user.pw_gid, extra_groups=groups)

    def _kvm_groups(self) -> list[int]:
        """The group that opens /dev/kvm to an ordinary user, if there is one."""
        with contextlib.suppress(KeyError, FileNotFoundError):
            device = os.stat("/dev/kvm")
            if device.st_gid == grp.getgrnam("kvm").gr_gid and device.st_mode & 0o060 == 0o060:
                return [device.st_gid]
        return []

    @property
    def process(self) -> "subprocess.Popen[bytes]":
        assert self._process, "libvirtd has never been started"
        return self._process

    def start(self) -> None:
        def answers() -> bool:
            require_alive(self.process, "libvirtd", self.log_path)
            return self.virsh("list", check=False).returncode == 0

        self._process = spawn(["/usr/sbin/libvirtd"], self.log_path, cwd="/", **self._spawn_options)
        wait_for(answers, "libvirtd to answer")

    def stop(self) -> None:
        """Its domains run on."""
        self.process.terminate()
        self.process.wait(TIMEOUT)

    def restart(self) -> None:
        self.stop()
        self.start()

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
        self._kill_domains()

    def _kill_domains(self) -> None:
        """By signal, since a QEMU that hangs in a fault can hang libvirtd too."""
        for pid_file in self.pid_dir.glob("*.pid"):
            with contextlib.suppress(ValueError, FileNotFoundError, ProcessLookupError):
                pid = int(pid_file.read_text())
                # A stale file can name a process that is not ours.
                if bytes(self.harness.directory) in Path(f"/proc/{pid}/cmdline").read_bytes():
                    os.kill(pid, signal.SIGKILL)
                    wait_for(lambda: not is_running(pid), "QEMU to end")

    def log(self) -> str:
        return read_log(self.log_path)

    def virsh(self, *words: Union[str, int, Path], check: bool = True,
              timeout: float = TIMEOUT) -> "subprocess.CompletedProcess[str]":
        __tracebackhide__ = True
        return run(["virsh", "--quiet", "--connect", self.uri, *words], check, timeout,
                   env={**os.environ, "LIBVIRT_AUTOSTART": "0", "LC_ALL": "C.UTF-8"})

    def domain(self, name: str, policy: Optional[Mapping[str, object]] = None, *,
               memory_mib: int = 192, vcpus: int = 1, image: Image = Image(),
               disks: Sequence[Path] = (), io: str = "native", qemu: Path = QEMU,
               memory_backing: str = SHARED_MEMORY, cpu: str = "", elements: str = "",
               devices: str = "", edit: Optional[Callable[[ElementTree.Element], None]] = None,
               start: bool = True, wait: bool = True) -> "Domain":
        """Defines a domain, starts it, and waits for its shell.

        policy holds the tag's attributes, such as {"class": "lc", "min": "64M"}. cpu, elements and
        devices are more XML for <cpu>, <domain> and <devices>; edit may change the finished tree.
        """
        domain = Domain(name, self.harness.new_directory("domain"), self)
        (domain.directory / "console.log").touch()
        hand_over(domain.directory, domain.directory / "console.log", *disks)
        devices += "".join(disk_xml(path, "vd" + chr(ord("a") + index), io)
                           for index, path in enumerate(disks))
        xml = domain_xml(name=name, directory=domain.directory, kvm=self.kvm,
                         emulator=self.harness.public_copy(qemu), boot=self.harness.boot(image),
                         memory_mib=memory_mib, vcpus=vcpus, cpu=cpu, devices=devices,
                         elements=(tag_xml(policy) if policy else "") + memory_backing + elements)
        if edit:
            tree = ElementTree.fromstring(xml)
            edit(tree)
            xml = ElementTree.tostring(tree, encoding="unicode")
        (domain.directory / "domain.xml").write_text(xml)
        self.harness.on_close(domain.shell.close)
        self.virsh("define", domain.directory / "domain.xml")
        if start:
            domain.start(wait)
        return domain


class Domain(Machine):
    """Made by Libvirtd.domain()."""

    def __init__(self, name: str, directory: Path, libvirtd: Libvirtd) -> None:
        super().__init__(name, directory)
        self.libvirtd = libvirtd

    @property
    def pid(self) -> int:
        return int((self.libvirtd.pid_dir / f"{self.name}.pid").read_text())

    def virsh(self, command: str, *words: Union[str, int, Path], timeout: float = TIMEOUT) -> str:
        """Runs `virsh COMMAND --domain NAME WORDS`, which must succeed."""
        __tracebackhide__ = True
        return self.libvirtd.virsh(command, "--domain", self.name, *words, timeout=timeout).stdout

    def qmp(self, command: str, arguments: Optional[dict[str, Any]] = None) -> dict[str, Any]:
        """QEMU's whole reply, with "return" or "error"."""
        request = json.dumps({"execute": command, "arguments": arguments or {}})
        reply: dict[str, Any] = json.loads(self.virsh("qemu-monitor-command", request))
        return reply

    def xml(self, inactive: bool = False) -> ElementTree.Element:
        return ElementTree.fromstring(self.virsh("dumpxml", *["--inactive"] * inactive))

    def tag(self, policy: Optional[Mapping[str, object]]) -> None:
        """Replaces or removes the live tag, through libvirt alone."""
        change = (["--key", "vmtier", "--set", f"<policy {tag_attributes(policy)}/>"] if policy
                  else ["--remove"])
        self.virsh("metadata", "--uri", NAMESPACE, "--live", *change)

    def start(self, wait: bool = True) -> None:
        self.virsh("start")
        if wait:
            self.wait_ready()

    def destroy(self) -> None:
        self.virsh("destroy")

    def kill(self) -> None:
        """Behind libvirt's back."""
        pid = self.pid
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not is_running(pid), "QEMU to end")

    def reset(self) -> None:
        self.virsh("reset")

    def pause(self) -> None:
        self.virsh("suspend")

    def resume(self) -> None:
        self.virsh("resume")

    def save(self) -> None:
        self.virsh("save", self.directory / "saved")

    def restore(self) -> None:
        self.libvirtd.virsh("restore", self.directory / "saved")

    def migrate(self, target: Libvirtd, *options: str, emulator: Optional[Path] = None) -> None:
        """Migrates live, over a Unix socket. From then on this object stands for the new QEMU."""
        # Both ends share a file system, and the source removes its shell socket as it ends.
        moved = target.harness.new_directory("migrated") / "shell.sock"
        hand_over(moved.parent)
        xml = self.virsh("dumpxml", "--migratable").replace(str(self.shell.path), str(moved))
        if emulator:
            xml = re.sub("<emulator>.*<", f"<emulator>{emulator}<", xml)
        (self.directory / "migrated.xml").write_text(xml)
        self.virsh("migrate", "--live", "--unsafe", "--desturi", target.uri,
                   "--migrateuri", f"unix://{moved.parent}/migration.sock",
                   "--xml", self.directory / "migrated.xml", *options)
        self.libvirtd = target
        self.shell.path = moved
