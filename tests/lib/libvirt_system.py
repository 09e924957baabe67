# SPDX-License-Identifier: GPL-2.0-or-later
"""A libvirtd in system mode, as on a production host. Only for ./run lab."""

import os
import subprocess
from pathlib import Path

from .base import run
from .libvirt import Libvirtd, ordinary_user

# Seconds that libvirtd gets to remove the cgroups of domains that have ended.
TIDY_SECONDS = 30


class SystemLibvirtd(Libvirtd):
    """Runs as root, and puts each QEMU in a cgroup, a mount namespace and a seccomp sandbox.

    It uses the standard paths, with private directories mounted over them: so there can be only
    one at a time, and only in the mount namespace that ./run lab makes.
    """

    def _configure(self) -> None:
        if not os.environ.get("VMTIER_LAB"):
            raise RuntimeError("a system-mode libvirtd needs ./run lab")
        for path in ("/etc", "/run", "/var/cache", "/var/lib", "/var/log"):
            private = self.directory / os.path.basename(path)
            private.mkdir()
            os.makedirs(f"{path}/libvirt", exist_ok=True)
            self._mount(private, f"{path}/libvirt")
        self.uri = "qemu:///system"
        self.pid_dir = self.directory / "run/qemu"
        user = ordinary_user()
        (group,) = self._kvm_groups() or [user.pw_gid]
        # Debian's libvirtd looks up its default user before it reads qemu.conf.
        self._append("/etc/passwd", f"libvirt-qemu:x:{user.pw_uid}:{group}::/:/bin/false\n")
        self._append("/etc/group", f"libvirt-qemu:x:{group}:\n")
        (self.directory / "etc/libvirtd.conf").write_text('auth_unix_rw = "none"\n')
        (self.directory / "etc/qemu.conf").write_text(
            f'user = "+{user.pw_uid}"\ngroup = "+{group}"\nseccomp_sandbox = 1\n'
            'dynamic_ownership = 0\nsecurity_driver = "none"\n'
            'stdio_handler = "file"\nmax_core = 0\n')

    def _mount(self, private: Path, target: str) -> None:
        run(["mount", "--bind", private, target])
        self.harness.on_close(lambda: run(["umount", "--lazy", target]))

    def _append(self, target: str, line: str) -> None:
        """To a private copy."""
        copy = self.directory / Path(target).name
        copy.write_text(Path(target).read_text() + line)
        copy.chmod(0o644)
        self._mount(copy, target)

    def close(self) -> None:
        try:
            if self._process and self._process.poll() is None:
                self._kill_domains()
                for name in self.virsh("list", "--name", timeout=TIDY_SECONDS).stdout.split():
                    self.virsh("destroy", name, check=False, timeout=TIDY_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            super().close()
