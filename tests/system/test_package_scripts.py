# SPDX-License-Identifier: GPL-2.0-or-later
"""What dpkg would run for the host's packages, on a root directory of the test's own."""

import os
from pathlib import Path

import pytest

from tests.lib import BUILD, ROOT, wait_for
from tests.lib.base import run
from tests.lib.native import NativeVm

INCLUDE = "include if exists <abstractions/libvirt-qemu.d/vmtier>\n"
PACKAGING = Path(os.environ.get("VMTIER_PACKAGING", ROOT))


@pytest.fixture
def root(harness):
    """With what `meson install` leaves there."""
    root = harness.new_directory("root")
    run(["meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", root])
    (root / "usr/libexec").symlink_to("local/libexec")
    return root


def script(root, name, action):
    return run([PACKAGING / "debian" / name, action], check=False,
               env={**os.environ, "DPKG_ROOT": str(root)})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_removal_is_refused_while_a_vm_depends_on_the_daemon(harness, root, encoding):
    daemon = harness.daemon()
    (root / "etc/vmtier/vmtier.conf").write_text(
        '[daemon]\r\nRuntime_Dir = "/my run" # moved\r\n', encoding)
    (root / "my run").symlink_to(daemon.runtime_dir)
    vm = NativeVm(harness, daemon, "db", mib=4)
    vm.fill(4)
    daemon.cli("reclaim", "db", "all")
    daemon.kill()

    done = script(root, "vmtier.prerm", "remove")
    assert done.returncode == 1 and "\n  db\n" in done.stderr
    assert script(root, "vmtier.prerm", "upgrade").returncode == 0

    daemon.start()
    daemon.wait_managed("db")
    daemon.stop()
    assert script(root, "vmtier.prerm", "remove").returncode == 0
    vm.verify()


@pytest.mark.parametrize("name", ["etc/libvirt/qemu/web.xml",
                                  "var/lib/libvirt/qemu/save/web.save",
                                  "var/lib/libvirt/qemu/snapshot/web/before upgrade.xml",
                                  "var/lib/libvirt/qemu/checkpoint/web/monday.xml"])
def test_the_qemu_that_a_domain_names_is_not_removed(root, name):
    (root / name).parent.mkdir(parents=True)
    (root / name).write_text("<emulator>/usr/bin/vmtier-qemu</emulator>")
    done = script(root, "vmtier-qemu.prerm", "remove")

    assert done.returncode == 1 and name in done.stderr


def test_needrestarts_hook_makes_the_daemon_execute_itself(harness, root):
    """./run service has the real needrestart and systemctl."""
    daemon = harness.daemon()
    vm = NativeVm(harness, daemon, "db", mib=4)
    vm.fill(4)
    daemon.cli("reclaim", "db", "all")
    systemctl = root / "systemctl"
    systemctl.write_text(f'#!/bin/sh\n[ "$1 $4" = "kill vmtier.service" ] && '
                         f'kill -s "${{3#--signal=SIG}}" {daemon.pid}\n')
    systemctl.chmod(0o755)
    assert os.access(root / "etc/needrestart/restart.d/vmtier.service", os.X_OK)
    run([PACKAGING / "dist/needrestart.sh"], env={"PATH": str(root)})
    wait_for(lambda: daemon.log().count("is managed") == 2, "the new daemon to take the VM")

    assert vm.resident_bytes() == 0
    vm.verify()


def test_the_apparmor_rules_come_and_go_and_the_operators_stay(root):
    rules = root / "etc/apparmor.d/local/abstractions/libvirt-qemu"
    rules.parent.mkdir(parents=True)
    rules.write_text("/srv/** r,")

    for _ in range(2):
        assert script(root, "vmtier-qemu.postinst", "configure").returncode == 0
    assert rules.read_text() == "/srv/** r,\n" + INCLUDE
    assert script(root, "vmtier-qemu.prerm", "remove").returncode == 0
    assert rules.read_text() == "/srv/** r,\n"
