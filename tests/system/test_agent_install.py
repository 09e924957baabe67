# SPDX-License-Identifier: GPL-2.0-or-later
"""The guest's package in Debian guests with systemd, udev and DKMS. The tests go in order."""

import contextlib
import hashlib
import re
import shlex
from pathlib import Path

import pytest

from tests.lib import ROOT, STOCK_QEMU, Image, Kernel, wait_for
from tests.lib.agent import CHANNEL, MockHost
from tests.lib.base import run
from tests.lib.image import STOCK_KERNELS

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]

# The compiler may be emulated.
SLOW_SECONDS = 2400
INSTALL = "DEBIAN_FRONTEND=noninteractive apt-get install --yes /root/vmtier-agent.deb"
SEED = "/var/lib/cloud/seed/nocloud"
# The disk is no cloud image, so only the modules that the example needs can run.
CLOUD_CONFIG = """\
datasource_list: [NoCloud]
network: {config: disabled}
cloud_init_modules: []
cloud_config_modules: [runcmd]
cloud_final_modules: [package-update-upgrade-install, scripts-user]
"""

SHELL_UNIT = """\
[Service]
ExecStart=/usr/local/bin/shell-server org.vmtier.test.shell
Restart=always
IgnoreSIGPIPE=no
"""

SWITCH_ROOT = """\
#!/bin/sh
mount -t devtmpfs dev /dev
while read -r module; do insmod "$module"; done </etc/modules
until mount -t ext4 /dev/vda /tmp; do sleep 1; done
touch "/tmp/lib/modules/$(uname -r)/modules.dep" # which a kernel package would bring
cp /bin/shell-server /tmp/usr/local/bin
cp /vmtier-agent.deb /tmp/root
cp /shell.service /tmp/etc/systemd/system
ln -sf ../shell.service /tmp/etc/systemd/system/multi-user.target.wants
exec switch_root /tmp /lib/systemd/systemd
"""


@pytest.fixture(scope="module")
def package(module_harness):
    built = run([ROOT / "guest-agent/build-package.sh", module_harness.directory])
    return Path(built.stdout.strip())


def boot(harness, package, kernel=STOCK_KERNELS[0]):
    """This machine's Debian, or Debian 13 for the newest kernel. It has the package in /root."""
    # The guest has no network, so the package's dependencies are there already.
    more = ["--newest"] if kernel == "newest" else ["cloud-init", "curl", "linux-headers-amd64"]
    disk = run([ROOT / "scripts/debian-disk.sh", *more, "udev", "dkms",
                f"linux-headers-{Kernel.get(kernel).release}"], timeout=SLOW_SECONDS).stdout.strip()
    image = Image(kernel, modules=["crc32c_generic"] * (kernel != "newest") + ["ext4"], files={
        "/init": SWITCH_ROOT, "/shell.service": SHELL_UNIT, "/vmtier-agent.deb": package})
    return harness.guest(image=image, memory_mib=768, qemu=STOCK_QEMU, args=[
        "-drive", f"file={disk},format=raw,if=virtio,snapshot=on",
        "-chardev", f"socket,id=agent,path={harness.directory}/agent.sock,server=on,wait=off"])


@pytest.fixture(scope="module", params=[STOCK_KERNELS[0], "newest"])
def guest(request, module_harness, package):
    guest = boot(module_harness, package, request.param)
    guest.run(INSTALL, SLOW_SECONDS)
    yield guest
    guest.kill()


@pytest.fixture
def host(module_harness, guest):
    host = MockHost(module_harness.directory / "agent.sock")
    yield host
    host.close()


def plug(guest):
    guest.qmp.execute("device_add", {"driver": "virtserialport", "id": "port", "chardev": "agent",
                                     "name": CHANNEL})


def is_gone(guest):
    state = guest.try_run("systemctl is-active vmtier-agent")[1].strip()
    has_module = guest.try_run("test -e /sys/module/vmtier_guest")[0] == 0
    return state in ("inactive", "failed") and not has_module


def assert_hides(guest, host):
    wait_for(lambda: host.report and host.can_hide, "the agent and its module")
    host.send_extents([(0, 2**20, 1)])
    host.wait_hidden(1, 2**32)
    assert guest.run("systemctl is-active vmtier-agent") == "active\n"


def test_one_command_builds_the_module_and_starts_nothing_without_the_port(guest):
    assert f"{guest.run('uname -r').strip()}, x86_64: installed" in guest.run("dkms status")
    assert is_gone(guest)


def test_it_starts_and_stops_with_its_port(guest, host):
    plug(guest)
    assert_hides(guest, host)
    # The unit's sandbox leaves it all that it asks for.
    assert "cannot" not in guest.run("journalctl --unit vmtier-agent")

    guest.qmp.execute("device_del", {"id": "port"})
    wait_for(lambda: is_gone(guest), "the agent to stop")


def test_it_starts_at_boot(guest, host):
    guest.run("sync")
    guest.pause()
    plug(guest)
    guest.reset()
    guest.resume()
    assert_hides(guest, host)


def test_a_purge_leaves_nothing(guest):
    guest.run("dpkg --purge vmtier-agent", SLOW_SECONDS)

    assert is_gone(guest)
    assert guest.run("dkms status 2>/dev/null; find /lib/modules -name 'vmtier*'") == ""


def test_it_starts_at_once_where_the_port_is_and_says_that_headers_are_missing(guest, host):
    guest.run(f"rm /lib/modules/*/build && {INSTALL}", SLOW_SECONDS)

    wait_for(lambda: host.report, "the agent")
    assert not host.can_hide
    wait_for(lambda: "dkms status" in guest.run("journalctl --unit vmtier-agent"), "the fix")


def boot_as_new(guest, instance, checksum):
    """Seeds the example with the package's address and this sum. Returns cloud-init's status."""
    example = (ROOT / "guest-agent/cloud-init.yaml").read_text()
    example = re.sub("url=.*", "url=file:///root/vmtier-agent.deb", example)
    files = {f"{SEED}/user-data": re.sub("sum=.*", f"sum={checksum}", example),
             f"{SEED}/meta-data": f"instance-id: {instance}",
             "/etc/cloud/cloud.cfg.d/99-test.cfg": CLOUD_CONFIG}
    guest.run(f"mkdir -p {SEED} && : >/etc/apt/sources.list && rm -f /etc/apt/sources.list.d/*")
    for path, text in files.items():
        guest.run(f"printf %s {shlex.quote(text)} >{path}")
    guest.run(f"cloud-init schema --config-file {SEED}/user-data && sync", SLOW_SECONDS)
    guest.reboot()
    guest.run("until [ -e /run/cloud-init/result.json ]; do sleep 1; done", SLOW_SECONDS)
    return guest.try_run("cloud-init status")[1].split()[-1]


def test_the_cloud_init_example_installs_only_the_package_that_it_names(harness, package):
    guest = boot(harness, package)

    assert boot_as_new(guest, "wrong", hashlib.sha256(b"another").hexdigest()) == "error"
    assert "did NOT match" in guest.run("cat /var/log/cloud-init-output.log")
    assert guest.try_run("dpkg --status vmtier-agent")[0] != 0

    assert boot_as_new(guest, "right", hashlib.sha256(package.read_bytes()).hexdigest()) == "done"
    plug(guest)
    with contextlib.closing(MockHost(harness.directory / "agent.sock")) as host:
        assert_hides(guest, host)
