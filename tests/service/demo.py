# SPDX-License-Identifier: GPL-2.0-or-later
"""./run demo --stock: the README's path, on Debian's own kernel and QEMU. For the lab host only."""

import os
import subprocess
import sys

from tests.lib import MIB, STOCK_QEMU, Harness, wait_for
from tests.service.host import InstalledLibvirtd, Service, newest_package

FILL_MIB, HOT_MIB = 48, 6


def say(text: str) -> None:
    print(f"\n{text}", flush=True)


def type_in(*words: str) -> None:
    say("$ " + " ".join(words))
    subprocess.run(words, check=True, stdin=subprocess.DEVNULL, cwd=newest_package("vmtier").parent)


def demonstrate(harness: Harness) -> None:
    say(f"This is Debian 12 with its own Linux {os.uname().release} and its own QEMU. It is\n"
        "emulated, so everything takes many times as long as it would. Starting two VMs.")
    libvirtd = InstalledLibvirtd(harness, harness.new_directory("virt"))
    domains = [libvirtd.domain(name, memory_mib=192, qemu=STOCK_QEMU, memory_backing="", wait=False)
               for name in ("db", "ci")]
    for domain in domains:
        domain.workload.fill(FILL_MIB)
        domain.workload.hot(HOT_MIB, pause_ms=500)
    say(f"Each has filled {FILL_MIB} MiB with pages that it can check, and keeps {HOT_MIB} MiB\n"
        "hot. Neither is restarted from here on.")

    type_in("dpkg", "--install", *(newest_package(name).name for name in ("vmtier", "vmtier-dkms")))
    type_in("vmtier", "setup", "--yes")
    type_in("vmtier", "set", "db", "--class", "lc")
    type_in("vmtier", "set", "ci", "--class", "be")
    service = Service(harness)
    for domain in domains:
        assert service.wait_managed(domain.name)["sampler_source"] == "module"
    type_in("vmtier", "top", "--once")

    say("The host has RAM to spare, so a budget stands in for a shortage.")
    budget = service.status()["host"]["used_bytes"] // 2 // MIB
    type_in("vmtier", "budget", f"{budget}MiB")
    wait_for(lambda: service.status()["host"]["used_bytes"] <= budget * MIB, "the budget to be met")
    type_in("vmtier", "top", "--once")
    type_in("vmtier", "status", "db")

    say("Both guests now check every byte.")
    for domain in domains:
        print(f"{domain.name}: {domain.workload.verify().pages:,} pages verified, 0 bad")


if __name__ == "__main__":
    if os.environ.get("VMTIER_LAB") != "emulated":
        sys.exit("this installs packages and changes the host; run it with ./run demo --stock")
    with Harness() as opened:
        demonstrate(opened)
