# SPDX-License-Identifier: GPL-2.0-or-later
"""The pager on real KVM, where faults come from the hypervisor and pages are mapped twice.

The tests share the main job's two domains, since a boot is slow in the lab host.
"""

import random
import subprocess
import time

import pytest

from tests.lib import wait_for
from tests.lib.host_memory import HostMemory
from tests.main_job import MainJob, Plan

# Smaller than the demo's: every fault is slow in the lab host.
LC = Plan("web", {"class": "lc"}, memory_mib=192, fill_mib=96, hot_mib=4)
BE = Plan("batch", {"class": "be", "min": "56MiB"}, memory_mib=128, fill_mib=32, hot_mib=4)
KILLS = 4


@pytest.fixture(scope="module")
def job(module_harness):
    job = MainJob(module_harness, module_harness.libvirtd(system=True), LC, BE)
    job.boot()
    job.fill()
    return job


def test_main_job(job):
    job.lower_budget()
    job.wait_for_budget()
    job.wait_for_calm()
    job.check_placement()
    job.verify()


def test_the_hosts_swap_is_kept_from_a_vm_while_it_is_managed(job):
    memory = HostMemory(job.domains[LC.name])
    assert memory.settings()["memory.swap.max"] == "0"
    job.daemon.cli("release", LC.name)
    wait_for(lambda: memory.settings()["memory.swap.max"] == "max", "its setting to be put back")
    job.daemon.cli("set", LC.name, "--class", "lc")
    job.daemon.wait_managed(LC.name)
    assert memory.settings()["memory.swap.max"] == "0"


def test_the_hosts_swap_is_kept_from_a_vm_once_it_has_its_cgroup_to_itself(job):
    memory = HostMemory(job.domains[LC.name])
    job.daemon.cli("release", LC.name)
    wait_for(lambda: memory.settings()["memory.swap.max"] == "max", "its setting to be put back")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        (memory.cgroup / "cgroup.procs").write_text(str(stranger.pid))
        job.daemon.cli("set", LC.name, "--class", "lc")
        job.daemon.wait_managed(LC.name)
        assert memory.settings()["memory.swap.max"] == "max"
    wait_for(lambda: memory.settings()["memory.swap.max"] == "0", "it to be kept out of swap")


def test_guests_outlive_daemon_kills_under_load(job):
    """Each guest cycles through more memory than it may keep, so evictions and faults never end."""
    pauses = random.Random(1)
    for plan in (LC, BE):
        job.daemon.cli("set", plan.name, "--class", plan.policy["class"], "--min", "0",
                       "--max", f"{plan.fill_mib * 3 // 4}MiB")
        job.domains[plan.name].workload.hot(plan.fill_mib, write=True, pause_ms=0)

    for _ in range(KILLS):
        for name in job.domains:
            job.daemon.wait_managed(name)
            before = job.swap_ins(name)
            wait_for(lambda: job.swap_ins(name) >= before + 200, f"{name} to swap in")
        job.daemon.kill()
        time.sleep(pauses.uniform(0, 1))  # Faults pile up meanwhile.
        job.daemon.start()

    for plan in (LC, BE):
        job.domains[plan.name].workload.stop_hot()
    for plan in (LC, BE):
        job.daemon.wait_managed(plan.name)
        job.daemon.cli("set", plan.name, "--class", plan.policy["class"], "--max", "100%")
    job.daemon.cli("budget", "2GiB")
    for domain in job.domains.values():
        domain.workload.verify()
