# SPDX-License-Identifier: GPL-2.0-or-later
"""The packages on a host with systemd, AppArmor and Debian's libvirt, and one domain throughout."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from tests.lib import MIB, STOCK_QEMU, wait_for
from tests.lib.base import run
from tests.lib.host_memory import HostMemory
from tests.lib.interface import free_port, get
from tests.lib.native import NativeVm
from tests.service.host import (CONFIG, QEMU, UNIT, InstalledLibvirtd, Service, dpkg, install,
                                journal)

RULES = Path("/etc/apparmor.d/abstractions/libvirt-qemu.d/vmtier")


@pytest.fixture(scope="module")
def service(module_harness):
    install("vmtier", "vmtier-qemu")
    return Service(module_harness)


@pytest.fixture(scope="module")
def libvirtd(module_harness, service):
    return InstalledLibvirtd(module_harness, module_harness.new_directory("virt"))


@pytest.fixture(scope="module")
def running_domain(libvirtd):
    domain = libvirtd.domain("web", {"class": "be"}, memory_mib=160, qemu=QEMU)
    domain.workload.fill(24)
    return domain


@pytest.fixture
def domain(service, running_domain):
    """Its workload is on disk, and has every byte after the test."""
    assert service.wait_managed("web")["engine"] == "pager"
    _, pages = running_domain.workload.addresses()
    # The guest's kernel may bring some back, as when it makes a huge page of them.
    wait_for(lambda: service.cli("reclaim", "web", "all")
             and running_domain.resident_share(pages) < 0.05, "the workload to be on disk")
    running_domain.workload.hot(2, write=True, pause_ms=500)
    yield running_domain
    running_domain.workload.verify()
    running_domain.workload.stop_hot()


@pytest.fixture
def busy(harness, service):
    """A VM that faults all the time."""
    vm = NativeVm(harness, service, "busy", "lc", mib=8)
    vm.fill(8)
    service.cli("reclaim", "busy", "all")
    vm.churn()
    yield vm
    vm.stop()
    vm.verify()


def on_disk(service):
    return service.wait_managed("web")["disk_bytes"]


def test_installing_starts_a_daemon_that_has_all_it_needs(service):
    assert service.show("ActiveState") == "active"
    assert service.show("UnitFileState") == "enabled"
    process = Path(f"/proc/{service.pid}")
    status = dict(line.split(":\t", 1) for line in (process / "status").read_text().splitlines())

    assert status["Seccomp"] == "2" and status["NoNewPrivs"] == "1"
    # All but the kernel's own few pages, such as the vDSO.
    assert int(status["VmLck"].split()[0]) > 0.99 * int(status["VmSize"].split()[0])
    assert (process / "oom_score_adj").read_text() == "-1000\n"
    assert "/dev/userfaultfd" in [os.path.realpath(fd) for fd in (process / "fd").iterdir()]
    assert "/var/lib/vmtier" in service.cli("tier", "list").stdout
    assert "not locked" not in service.log() and "not shielded" not in service.log()


def test_doctor_finds_the_installed_parts(service):
    findings = json.loads(service.cli("doctor", "--json").stdout)["findings"]
    good = {finding["name"] for finding in findings if finding["verdict"] == "ok"}

    assert good >= {"kvm", "userfaultfd", "confinement", "pools", "qemu", "vmtierd", "tier"}


def test_fault_threads_are_real_time(service, busy):
    tasks = os.listdir(f"/proc/{service.pid}/task")
    assert os.SCHED_FIFO in [os.sched_getscheduler(int(task)) for task in tasks]


def test_a_confined_domain_is_paged(service, domain):
    label = Path(f"/proc/{domain.pid}/attr/current").read_text().strip()

    assert label.startswith("libvirt-") and label.endswith("(enforce)")
    assert service.tier_bytes() > 8 * MIB


def test_a_killed_daemon_is_restarted_however_often(service, domain, busy):
    # By default systemd gives up at the sixth start in ten seconds.
    assert service.show("StartLimitIntervalUSec") == "0"
    for _ in range(7):
        pid = wait_for(lambda: service.pid, "a daemon")
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: service.pid not in (0, pid), "systemd to restart vmtierd")
    service.wait_answering()

    assert on_disk(service) > 8 * MIB


def test_the_watchdog_replaces_a_daemon_that_hangs(service, domain):
    pid = service.pid
    os.kill(pid, signal.SIGSTOP)
    service.wait_replaced(pid)

    assert "Watchdog timeout" in service.log()
    assert on_disk(service) > 8 * MIB


def test_reload_takes_a_good_config_and_reports_a_bad_one(service):
    def budget():
        return service.status()["host"]["budget_bytes"]

    pid, original = service.pid, CONFIG.read_text()
    try:
        CONFIG.write_text(original.replace("#budget = auto", "budget = 1500MiB"))
        run(["systemctl", "reload", UNIT])
        wait_for(lambda: budget() == 1500 * MIB, "the new budget")

        CONFIG.write_text(original.replace("#budget = auto", "budget = lots"))
        assert run(["systemctl", "reload", UNIT], check=False).returncode != 0
        assert "lots" in service.log()
        assert (service.pid, budget()) == (pid, 1500 * MIB)
    finally:
        CONFIG.write_text(original)
        run(["systemctl", "reload", UNIT])


def test_an_upgrade_under_load_restores_no_pages(service, domain, busy):
    pid, releases = service.pid, service.log().count("is released")
    install("vmtier", "vmtier-qemu")
    wait_for(lambda: os.readlink(f"/proc/{pid}/exe") == "/usr/sbin/vmtierd", "the new program")
    service.wait_answering()

    assert "restarting as /usr/sbin/vmtierd" in service.log()
    assert on_disk(service) > 8 * MIB
    assert service.pid == pid
    assert service.log().count("is released") == releases


def test_needrestart_restores_no_pages(service, domain):
    pid, restarts = service.pid, service.log().count("restarting as")
    library = Path("/usr/lib/x86_64-linux-gnu/libjson-glib-1.0.so.0").resolve()
    shutil.copy(library, f"{library}.new")
    os.rename(f"{library}.new", library)
    run(["needrestart", "-l", "-r", "a"])
    wait_for(lambda: service.log().count("restarting as") > restarts or service.pid != pid,
             "the daemon to be replaced")
    service.wait_answering()

    assert service.pid == pid and on_disk(service) > 8 * MIB
    assert "(deleted)" not in next(line for line in open(f"/proc/{pid}/maps") if "json" in line)


def test_systemd_keeps_a_userfaultfd_for_as_long_as_its_vm_runs(harness, service, domain):
    def stored():
        return int(service.show("NFileDescriptorStore"))

    wait_for(lambda: stored() == 1, "only the domain's to be stored")
    vm = NativeVm(harness, service, "brief", mib=8)
    pid = service.pid
    os.kill(pid, signal.SIGKILL)
    service.wait_replaced(pid)
    service.wait_managed("brief")
    assert stored() == 2
    vm.kill()
    wait_for(lambda: stored() == 1, "the other to be dropped")


def test_a_block_device_that_appears_later_can_be_a_tier(harness, service):
    device = run(["losetup", "--find", "--show", harness.disk(64)]).stdout.strip()
    harness.on_close(lambda: run(["losetup", "--detach", device]))

    service.cli("tier", "add", device)
    assert device in service.cli("tier", "list").stdout
    service.cli("tier", "drain", device)


@pytest.fixture
def bare(libvirtd):
    """A domain for the test to start, after it has changed the AppArmor rules."""
    original = RULES.read_text()
    bare = libvirtd.domain("bare", {"class": "be"}, memory_mib=64, qemu=QEMU, start=False)
    yield bare
    RULES.write_text(original)
    libvirtd.virsh("destroy", "bare", check=False)
    bare.virsh("undefine")


def test_without_our_apparmor_rules_no_domain_starts_and_doctor_says_why(service, bare):
    RULES.unlink()

    with pytest.raises(RuntimeError, match="vmtier-qemu: Permission denied"):
        bare.virsh("start", "--paused")
    assert "AppArmor lacks the rules" in service.cli("doctor").stdout


def test_h12_a_descriptor_that_apparmor_drops_is_named_as_the_cause(service, bare):
    """AppArmor checks a passed descriptor only if a confined process has opened it."""
    original = RULES.read_text()
    with service.confined():
        RULES.write_text(original.replace("/dev/userfaultfd rw,", "deny /dev/userfaultfd rw,"))
        bare.virsh("start", "--paused")
        vm = service.wait_settled("bare")
        assert vm["state"] == "unmanaged" and "AppArmor" in vm["reason"]
        bare.destroy()
        wait_for(lambda: not service.find_vm("bare"), "the domain to go")

        RULES.write_text(original)
        bare.virsh("start", "--paused")
        assert service.wait_settled("bare")["engine"] == "pager"


def test_the_kernel_engine_works_from_within_the_sandbox(harness, service, libvirtd):
    swap = harness.disk(256)
    run(["mkswap", swap])
    run(["swapon", swap])
    harness.on_close(lambda: run(["swapoff", swap]))
    Path("/sys/module/zswap/parameters/enabled").write_text("Y")
    plain = libvirtd.domain("plain", memory_mib=128, qemu=STOCK_QEMU, memory_backing="")
    harness.on_close(lambda: libvirtd.virsh("destroy", "plain"))
    plain.workload.fill(24)
    memory = HostMemory(plain)
    original = memory.settings()

    service.cli("set", "plain", "--class", "be")
    assert service.wait_managed("plain")["engine"] == "kernel"
    wait_for(lambda: memory.settings() != original, "the daemon to set up its cgroup")
    service.cli("reclaim", "plain", "all")
    assert int((memory.cgroup / "memory.swap.current").read_text()) > 16 * MIB
    service.cli("release", "plain")
    wait_for(lambda: memory.settings() == original, "its cgroup to be as it was")
    plain.workload.verify()


def test_one_command_gives_the_pager_to_a_domain_with_the_hosts_cpu(harness, service, libvirtd):
    def pass_cpu_through(tree):
        tree.find("cpu").clear()
        tree.find("cpu").set("mode", "host-passthrough")

    def set_(*words):
        return " ".join(service.cli("set", "usual", *words).stdout.split())

    usual = libvirtd.domain("usual", memory_mib=64, qemu=STOCK_QEMU, memory_backing="", start=False,
                            edit=pass_cpu_through)
    harness.on_close(lambda: libvirtd.virsh("undefine", "usual"))
    harness.on_close(lambda: libvirtd.virsh("destroy", "usual", check=False))
    assert "--prepare would give it the pager" in set_("--class", "lc")
    before = usual.virsh("dumpxml", "--inactive")

    said = set_("--prepare")
    assert "nested in this one will stop working" in said and "Verdict the pager" in said
    usual.virsh("start", "--paused")
    assert service.wait_settled("usual")["engine"] == "pager"
    set_("--unprepare")
    assert usual.virsh("dumpxml", "--inactive") == before


def test_doctor_and_a_metric_say_when_debian_has_a_newer_qemu(harness, service):
    def update(version):
        (harness.directory / "Packages").write_text(
            f"Package: qemu-system-data\nVersion: {version}\nArchitecture: all\n")
        sources.write_text(f"deb [trusted=yes] file:{harness.directory} ./\n")
        run(["apt-get", "update"])
        return " ".join(service.cli("doctor", check=False).stdout.split()), get(port, "/metrics")

    built = run(["dpkg-query", "-Wf", "${Built-Using}", "vmtier-qemu"]).stdout.split()[-1][:-1]
    sources, original, port = Path("/etc/apt/sources.list"), CONFIG.read_text(), free_port()
    harness.on_close(lambda: CONFIG.write_text(original))
    CONFIG.write_text(f"{original}\n[metrics]\nlisten = {port}\n")
    run(["systemctl", "reload", UNIT])

    findings, page = update(built + "+u1")
    assert f"QEMU {built}, and Debian has updated that to {built}+u1" in findings
    assert "\nvmtier_qemu_outdated 1\n" in page
    findings, page = update(built)
    assert "Debian has updated" not in findings and "\nvmtier_qemu_outdated 0\n" in page


def test_the_qemu_of_a_domain_cannot_be_removed(running_domain):
    done = dpkg("--remove", "vmtier-qemu", check=False)

    assert done.returncode != 0 and "web.xml" in done.stderr
    assert QEMU.exists()


def test_removal_is_refused_while_a_vm_does_not_fit(harness, service, domain):
    meminfo = harness.directory / "meminfo"
    meminfo.write_text(f"MemTotal: {3 << 20} kB\nMemAvailable: 1024 kB\n")
    run(["nsenter", "--mount", "--target", service.pid, "mount", "--bind", meminfo,
         "/proc/meminfo"])
    done = dpkg("--remove", "vmtier", check=False)

    assert done.returncode != 0 and "still depend on vmtierd:\n  web\n" in done.stderr
    assert service.show("ActiveState") == "active"
    assert on_disk(service) > 8 * MIB


def test_removal_gives_a_vm_its_pages_back(service, domain):
    dpkg("--remove", "vmtier")
    try:
        assert not Path("/usr/sbin/vmtierd").exists() and service.pid == 0
        domain.workload.verify()
    finally:
        install("vmtier")


def test_a_shutdown_saves_the_guests_before_it_stops_the_daemon(service, domain):
    with open("/etc/default/libvirt-guests", "a") as settings:
        settings.write("ON_SHUTDOWN=suspend\nON_BOOT=start\n")
    # All that a power-off stops, in its order, but for the last step.
    Path("/run/systemd/system/nearly-off.target").write_text(
        "[Unit]\nDefaultDependencies=no\nRequires=shutdown.target\nAfter=shutdown.target\n")
    run(["systemctl", "daemon-reload"])
    pid = domain.pid
    cursor = journal("--lines=0", "--show-cursor").split()[-1]

    run(["systemctl", "start", "nearly-off.target"])
    log = journal("--after-cursor", cursor)
    assert Path("/var/lib/libvirt/qemu/save/web.save").exists()
    for unit in ("libvirt-guests.service", "libvirtd.service"):
        assert log.index(f"Stopped {unit}") < log.index(f"Stopping {UNIT}")
    assert "web is released" not in log and "left recoverable" not in log
    assert service.tier_bytes() < MIB

    run(["systemctl", "start", "multi-user.target"])
    wait_for(lambda: "running" in domain.virsh("domstate"), "libvirt to restore the domain")
    assert domain.pid != pid
    service.wait_managed("web")
