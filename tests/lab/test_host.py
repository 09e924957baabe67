# SPDX-License-Identifier: GPL-2.0-or-later
"""The lab is what the other tests here take it for."""

from pathlib import Path


def test_domains_run_on_kvm_unprivileged_and_confined(harness):
    domain = harness.libvirtd(system=True).domain("confined", memory_mib=128)
    process = Path(f"/proc/{domain.pid}")
    status = dict(line.split(":\t", 1) for line in (process / "status").read_text().splitlines())

    assert domain.qmp("query-kvm")["return"]["enabled"]
    assert "0" not in status["Uid"].split()
    assert int(status["CapEff"], 16) == 0
    assert status["Seccomp"] == "2"
    assert (process / "cgroup").read_text().startswith("0::/machine")
    domain.workload.fill(8)
    domain.workload.verify()


def test_daemon_is_locked_in_ram_and_hidden_from_the_oom_killer(harness):
    process = Path(f"/proc/{harness.daemon().pid}")
    flags = [line.split() for line in (process / "smaps").read_text().splitlines()
             if line.startswith("VmFlags:")]

    assert (process / "oom_score_adj").read_text() == "-1000\n"
    assert all("lo" in words for words in flags if "wr" in words and "de" not in words)
