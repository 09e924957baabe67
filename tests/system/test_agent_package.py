# SPDX-License-Identifier: GPL-2.0-or-later
"""The guest's Debian package, its man page and the agent's command line."""

import re

import pytest

from tests.lib import ROOT, STOCK_QEMU, Image, Kernel, wait_for
from tests.lib.agent import AGENT, MockHost, channel_arguments
from tests.lib.base import BUILD, run

SOURCES = ROOT / "guest-agent"

SHELL_UNIT = """\
[Unit]
After=systemd-udev-trigger.service
[Service]
ExecStart=/usr/local/bin/shell-server org.vmtier.test.shell
Restart=always
"""

SWITCH_ROOT = """\
#!/bin/sh
mount -t devtmpfs dev /dev
while read -r module; do insmod "$module"; done </etc/modules
until mount -t ext4 /dev/vda /tmp; do sleep 1; done
exec switch_root /tmp /lib/systemd/systemd
"""


@pytest.fixture(scope="module")
def package(module_harness):
    return run([SOURCES / "build-package.sh", module_harness.directory]).stdout.strip()


def test_the_man_page_and_help_name_the_same_options():
    page = (SOURCES / "vmtier-agent.8").read_text().partition(".SH OPTIONS")[2].replace("\\-", "-")
    helped = re.findall(r"^  (--\w+)", run([AGENT, "--help"]).stdout, re.MULTILINE)
    assert re.findall(r"^\.BI? (--\w+)", page, re.MULTILINE) == helped != []


@pytest.mark.parametrize("arguments, status, message", [
    (["--frobnicate"], 2, "--help"),
    (["extra"], 2, "--help"),
    (["--port", "{tmp}/missing"], 1, "No such file"),
    (["--port", "{tmp}/file"], 1, "not a serial port"),
])
def test_bad_usage_names_the_cause(tmp_path, arguments, status, message):
    (tmp_path / "file").write_text("kept")
    done = run([AGENT, *(word.format(tmp=tmp_path) for word in arguments)], check=False)
    assert done.returncode == status and message in done.stderr
    assert (tmp_path / "file").read_text() == "kept"


def test_the_package_is_whole_and_passes_lintian(package):
    listing = run(["dpkg-deb", "--contents", package]).stdout
    for name in ["sbin/vmtier-agent", "vmtier-agent.8.gz", "vmtier-agent.service", ".rules",
                 "cloud-init.yaml", *(path.name for path in (SOURCES / "module").glob("[!.]*"))]:
        assert name + "\n" in listing
    run(["lintian", "--allow-root", "--fail-on", "error", package])


def make_debian_disk(harness, package, releases):
    """A Debian root with the package installed by apt, and DKMS run for these kernels."""
    tree, disk = harness.directory / "debian", harness.disk(2048)
    packages = ["systemd-sysv", "udev", "kmod", *(f"linux-headers-{name}" for name in releases)]
    run(["mmdebstrap", "--variant=apt", "--include", ",".join(packages), "--include", package,
         "--hook-dir=/usr/share/mmdebstrap/hooks/file-mirror-automount",
         "bookworm", tree, *debian_sources()], timeout=1500)
    run(["cp", package, tree / "root/vmtier-agent.deb"])
    run(["cp", BUILD / "tests/guest/shell-server", tree / "usr/local/bin"])
    (tree / "etc/systemd/system/shell.service").write_text(SHELL_UNIT)
    run(["systemctl", "--root", tree, "add-wants", "multi-user.target", "shell.service"])
    run(["mkfs.ext4", "-q", "-d", tree, disk])
    return tree, disk


def debian_sources():
    """This machine's own."""
    lines = run(["apt-get", "indextargets", "--format", "deb $(REPO_URI) $(RELEASE) $(COMPONENT)",
                 "Origin: Debian", "Identifier: Packages"]).stdout.splitlines()
    return sorted(set(lines))


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_installs_with_one_command_and_starts_by_itself(harness, package):
    releases = [Kernel.get(version).release for version in ("6.1", "6.12")]
    tree, disk = make_debian_disk(harness, package, releases)
    for release in releases:
        assert list(tree.glob(f"lib/modules/{release}/updates/dkms/vmtier_guest.ko*"))

    channel = harness.directory / "agent.sock"
    image = Image("6.1", modules=["crc32c_generic", "ext4"], files={"/init": SWITCH_ROOT})
    guest = harness.guest(image=image, memory_mib=512, disks=[disk], qemu=STOCK_QEMU,
                          args=channel_arguments(channel))
    host = MockHost(channel)
    harness.on_close(host.close)

    def assert_hides():
        wait_for(lambda: host.next_report() and host.can_hide, "the agent and its module")
        host.send_extents([(0, 2**20, 1)])
        host.wait_hidden(1, 2**32)
        assert "cannot" not in guest.run("journalctl --unit vmtier-agent")

    assert_hides()
    guest.run("dpkg --purge vmtier-agent", timeout=900)
    guest.run("! systemctl is-active vmtier-agent && ! test -e /sys/module/vmtier_guest")
    # One build under emulation is enough.
    guest.run(f"rm -r /lib/modules/{releases[1]}; rm -f /boot/*{releases[1]}*")
    guest.run("apt-get install --yes /root/vmtier-agent.deb", timeout=2400)
    assert_hides()
