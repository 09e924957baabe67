# SPDX-License-Identifier: GPL-2.0-or-later
"""Which of an LC guest's pages the kernel engine keeps in zswap, and which go to disk."""

import os
import signal
import time

import pytest

from bench.lib.swap import vmstat
from tests.lab.scene import (FILL_MIB, HAS_IDLE_TRACKING, HOT_MIB, Scene, count_swap_ins,
                             used_bytes)
from tests.lib import MIB, PAGE, wait_for
from tests.lib.base import holds_for


@pytest.fixture(scope="module")
def scene(module_harness):
    return Scene(module_harness)


def steady_pool_bytes(daemon):
    """Of all VMs. The engine measures it twice a second, and a guest's swap-ins pass through it."""
    def size():
        before = daemon.status()["host"]["pool_bytes"]
        time.sleep(1.2)
        return abs(daemon.status()["host"]["pool_bytes"] - before) < MIB / 4 and before

    return wait_for(size, "the pool's size to hold")


@pytest.mark.skipif(not HAS_IDLE_TRACKING, reason="without a sampler, reclaim chooses the pages")
def test_idle_pool_goes_to_disk_for_a_be_vm_that_is_short(harness, scene):
    lc, be = scene.lc, scene.be
    # This keeps the brake off, so that the daemon alone makes room.
    (be.cgroup / "memory.high").write_text("1G")
    harness.on_close(lambda: (be.cgroup / "memory.high").write_text("max"))
    # A slow lab cannot swap in at the default rate.
    daemon = scene.manage(harness, "pool-idle-after = 200s\n[policy]\nthrashing-rate = 0.4%\n")
    idle_at = time.monotonic() + 200
    daemon.cli("reclaim", "lc", "all")
    wait_for(lambda: lc.present_share(scene.hot[lc]) > 0.99, "LC's hot set to come back")
    be.domain.workload.hot(FILL_MIB)
    harness.on_close(lambda: be.domain.workload.hot(HOT_MIB, pause_ms=200))
    loop = be.domain.workload.addresses()[0]
    daemon.cli("reclaim", "be", "all")
    wait_for(lambda: be.present_share(loop) > 0.99, "BE's loop alone to be resident")
    pooled, written = lc.stat("zswap"), lc.written_bytes(scene.device)
    swap_ins = count_swap_ins(daemon, "lc")
    assert pooled > 16 * MIB
    # From what BE needs, since it may hold several MiB more. LC's swap cache makes up for 3.
    vm = daemon.vm("lc")
    daemon.cli("budget", vm["resident_bytes"] + vm["pool_bytes"] + (FILL_MIB - 15) * MIB)

    wait_for(lambda: lc.stat("zswap") < pooled - 6 * MIB, "LC's idle pages to leave the pool")
    assert time.monotonic() < idle_at, "for a VM that thrashes, a tenth of that time will do"
    assert lc.written_bytes(scene.device) - written > 6 * MIB
    assert (count_swap_ins(daemon, "lc") - swap_ins) * PAGE < HOT_MIB * MIB / 2
    assert lc.present_share(scene.hot[lc]) > 0.99


def test_pages_that_were_on_disk_reach_the_pool_again(harness, scene):
    def share_from_disk():
        """A write would free their slots by itself."""
        before = vmstat("pswpin")
        with (lc.process / "mem").open("rb", 0) as ram:
            for address in pages:
                os.pread(ram.fileno(), 1, lc.base + address)
        return (vmstat("pswpin") - before) / len(pages)

    lc, pages = scene.lc, scene.cold[scene.lc][:16 * MIB // PAGE]
    daemon = scene.manage(harness)
    daemon.cli("set", "lc", "--class", "be")
    wait_for(lambda: lc.settings()["memory.zswap.max"] == "0", "it to bypass zswap")
    daemon.cli("reclaim", "lc", "all")
    daemon.cli("set", "lc", "--class", "lc")
    wait_for(lambda: lc.settings()["memory.zswap.max"] == "max", "it to use zswap")
    # The hot set's return takes a part of what is in swap, and the daemon has to see that.
    wait_for(lambda: lc.present_share(scene.hot[lc]) > 0.99, "LC's hot set to come back")
    daemon.cli("reclaim", "lc", "all")
    assert share_from_disk() > 0.8
    wait_for(lambda: daemon.vm("lc")["swap_ins_disk"] > len(pages), "that to show")
    daemon.cli("reclaim", "lc", "all")

    assert lc.present_share(pages) == 0 and share_from_disk() < 0.2
    assert daemon.stop() == 0
    assert scene.settings() == scene.originals


@pytest.mark.skipif(not HAS_IDLE_TRACKING, reason="without a sampler, reclaim chooses the pages")
def test_a_full_pool_gives_up_old_pages_for_new_victims(harness, scene):
    lc = scene.lc
    newer = lc.domain.new_workload("newer")
    lc.domain.workload.rewrite()
    # Room is made only while some VM pays in swap-ins. No page gets to count as idle.
    daemon = scene.manage(harness, "pool-idle-after = 10h\n[policy]\nidle-swap-in-limit = 0%\n")
    daemon.cli("reclaim", "be", "all")
    daemon.cli("reclaim", "lc", "all")
    newer.fill(16)
    victims = newer.addresses()[1]
    wait_for(lambda: lc.present_share(scene.hot[lc]) > 0.99, "LC's hot set to come back")
    daemon.config_path.write_text(f"{daemon.config_path.read_text()}\n[pool]\n"
                                  f"limit = {steady_pool_bytes(daemon) * 100 // 94}\n")
    daemon.process.send_signal(signal.SIGHUP)
    written = lc.written_bytes(scene.device)
    daemon.cli("budget", used_bytes(daemon) * 11 // 10)
    holds_for(lambda: lc.written_bytes(scene.device) - written < MIB, "no page goes to disk", 10)
    vm = daemon.vm("lc")
    daemon.cli("set", "lc", "--max", vm["resident_bytes"] + vm["pool_bytes"] - 16 * MIB)
    wait_for(lambda: lc.present_share(victims) < 0.5, "the newer pages to go")

    loads, gone = lc.stat("zswpin"), (1 - lc.present_share(victims)) * len(victims)
    daemon.cli("set", "lc", "--max", "none")
    daemon.cli("budget", "1GiB")
    newer.verify()
    assert lc.written_bytes(scene.device) - written > 4 * MIB
    assert lc.stat("zswpin") - loads > 0.9 * gone
    newer.exit()


def test_guests_have_every_byte(scene):
    for domain in scene.domains:
        domain.workload.verify()
