# SPDX-License-Identifier: GPL-2.0-or-later
"""The commands, against a real daemon with native VMs."""

import json
import os
import re
import shlex
import signal
import socket
from xml.etree import ElementTree

import pytest

from tests.lib import MIB, QEMU, STOCK_QEMU, wait_for
from tests.lib.base import run
from tests.lib.faulty_disk import FaultyDisk
from tests.lib.native import NativeVm

HOSTILE = "a\x1b[2J<b>&\"c\"\\"
SHOWN = HOSTILE.replace("\x1b", "\\x1b")


@pytest.fixture
def daemon(harness):
    return harness.daemon("2GiB")


def filled(harness, daemon, name, vm_class, mib=32, **options):
    vm = NativeVm(harness, daemon, name, vm_class, **options)
    vm.fill(mib)
    return vm


def report(daemon, *words):
    return json.loads(daemon.cli(*words, "--json").stdout)


def at_80_columns(daemon, *words):
    lines = run([daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, *words],
                env={**os.environ, "COLUMNS": "80"}).stdout.splitlines()
    assert all(len(line) <= 80 and line.isprintable() for line in lines), "\n".join(lines)
    return lines


def send(daemon, command, **arguments):
    """Every message that the daemon sends in return."""
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(daemon.runtime_dir / "control.sock"))
        client.sendall(
            json.dumps({"version": 1, "command": command, "arguments": arguments}).encode() + b"\n")
        return [json.loads(line) for line in client.makefile()]


def test_reclaim_and_release_move_what_they_say(harness, daemon):
    vm = filled(harness, daemon, "db", "lc", min="8M")
    before = vm.resident_bytes()
    assert report(daemon, "reclaim", "db", "25%") == {"done_bytes": 16 * MIB}
    assert before - vm.resident_bytes() == 16 * MIB == daemon.vm("db")["compressed_bytes"]
    assert "No more can go" in daemon.cli("reclaim", "db", "1GiB").stdout
    assert vm.resident_bytes() == 8 * MIB == daemon.vm("db")["resident_bytes"]

    *progress, result = send(daemon, "release", vm="db")
    assert all(0 <= each["progress"]["done_bytes"] <= each["progress"]["total_bytes"]
               for each in progress)
    assert result["result"]["done_bytes"] == before - 8 * MIB
    assert daemon.vm("db")["state"] == "released"
    assert "db is released" in daemon.cli("map", "db", check=False).stderr
    vm.verify()

    daemon.cli("set", "db", "--class", "be")
    assert daemon.wait_managed("db")["class"] == "be"


@pytest.mark.parametrize("on_terminal", [True, False], ids=["terminal", "pipe"])
def test_reclaim_and_release_show_their_progress(harness, on_terminal):
    disk = FaultyDisk(harness)
    daemon = harness.daemon("2GiB", tiers=[disk.path])
    vm = NativeVm(harness, daemon, "db", "be")
    vm.fill(16, "random")
    disk.set(read_pace=4 * MIB, write_pace=4 * MIB)

    for words, doing, result in [(["reclaim", "db", "all"], "Evicting", "Evicted"),
                                 (["release", "db"], "Restoring", "Restored")]:
        command = [daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, *words]
        if on_terminal:
            shown = run(["script", "--quiet", "--return", "--command",
                         shlex.join(map(str, command)), "/dev/null"],
                        env={**os.environ, "TERM": "xterm"}).stdout
            bars = re.findall(rf"{doing} \[(#* *)\] +(\d+)%, .* of .*\x1b\[K", shown)
            assert all(abs(bar.count("#") / len(bar) - int(percent) / 100) < 0.05
                       for bar, percent in bars)
            percents = [int(percent) for _, percent in bars]
            assert f"\n\x1b[K{result} " in shown, "the bar is not wiped"
        else:
            done = run(command)
            percents = [int(re.fullmatch(rf"{doing}: +(\d+)%, [ -~]+ of [ -~]+", line)[1])
                        for line in done.stderr.splitlines()]
            assert done.stdout.startswith(result)
        assert percents == sorted(percents) and any(0 < percent < 100 for percent in percents)
    vm.verify()


def test_set_keeps_the_values_that_are_not_given(harness, daemon):
    NativeVm(harness, daemon, "db", min="8M", shares="2000")
    result = report(daemon, "set", "db", "--class", "be", "--max", "50%")
    wanted = {"class": "be", "min_bytes": 8 * MIB, "max_bytes": 32 * MIB, "shares": 2000}
    for seen in (result, daemon.vm("db"), report(daemon, "check", "db")):
        assert {key: seen[key] for key in wanted} == wanted
    for words, said in ((["--min", "48M"], "above max"), (["--prepare"], "only a libvirt domain")):
        done = daemon.cli("set", "db", "--class", "lc", *words, check=False)
        assert done.returncode == 1 and said in done.stderr
    assert daemon.vm("db")["class"] == "be"
    result = report(daemon, "set", "db", "--shares", "30")
    assert {key: result[key] for key in wanted} == {**wanted, "shares": 30}


def test_compr_leaves_out_zero_pages(harness, daemon):
    vm = NativeVm(harness, daemon, "db")
    vm.fill(16)
    vm.fill(32, "zero")
    daemon.cli("reclaim", "db", "all")
    assert daemon.vm("db")["compressed_bytes"] == 48 * MIB

    headings, row = (line.split() for line in daemon.cli("status").stdout.splitlines()[2:4])
    assert row[headings.index("COMPR")] == "16.0M"
    assert " 16.0M " in daemon.cli("top", "--once", "--interval", "100ms").stdout
    details = daemon.cli("status", "db").stdout
    assert "16.0 MiB compressed into" in details and "32.0 MiB evicted, which take no" in details


def test_tier_add_says_how_long_it_lasts(daemon):
    second = daemon.directory / "second"
    assert "lasts until the host reboots" in daemon.cli("tier", "add", second).stdout
    daemon.restart()
    assert str(second) in [tier["path"] for tier in daemon.status()["tiers"]]


def test_budget_changes_and_says_when_it_is_not_met(harness, daemon):
    filled(harness, daemon, "db", "lc", min="100%")
    assert report(daemon, "budget")["budget_bytes"] == 2048 * MIB
    assert report(daemon, "budget", "8 mib")["budget_bytes"] == 8 * MIB
    wait_for(lambda: "BUDGET NOT MET" in daemon.cli("status").stdout, "the warning")
    assert report(daemon, "budget", "auto")["budget_is_automatic"]


def test_a_bad_reload_keeps_the_old_config(harness):
    daemon = harness.daemon(config="[daemon]\nbudget = 1G\n")
    daemon.config_path.write_text("[daemon]\nbudget = 2G\n[pool]\nlimt = 1G\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "vmtier.conf:4: unknown key 'limt'" in daemon.log(), "the complaint")
    assert report(daemon, "budget")["budget_bytes"] == 1024 * MIB
    daemon.config_path.write_text("[daemon]\nbudget = 2G\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: report(daemon, "budget")["budget_bytes"] == 2048 * MIB, "the new budget")


def test_a_tier_is_added_and_drained_by_any_of_its_names(harness, daemon):
    vm = filled(harness, daemon, "batch", "be")
    daemon.cli("reclaim", "batch", "all")
    assert "add a tier first" in daemon.cli("tier", "drain", daemon.tier_dir, check=False).stderr

    second, link = daemon.directory / "second", daemon.directory / "link"
    link.symlink_to(daemon.tier_dir)
    assert len(report(daemon, "tier", "add", second, "--size", "1G", "--price", "2")["tiers"]) == 2
    [tier] = report(daemon, "tier", "drain", link)["tiers"]
    assert (tier["path"], tier["limit_bytes"], tier["price"]) == (str(second), 1024 * MIB, 2)
    assert tier["used_bytes"] > 0 and str(second) in daemon.cli("status").stdout
    vm.verify()


def test_malformed_arguments_get_an_error(harness, daemon):
    NativeVm(harness, daemon, "db")
    for command, arguments, said in [
            ("explode", {}, "no command 'explode'"), ("status", {"vm": 1}, '"vm"'),
            ("status", {"vm": "web"}, "no VM 'web'"), ("budget", {"size": 5}, '"size"'),
            ("reclaim", {"vm": "db"}, '"size"'), ("reclaim", {"vm": "db", "size": "x"}, "size"),
            ("set", {"vm": "db", "class": "lc", "shares": 5}, '"shares"'),
            ("set", {"class": "lc"}, '"vm"'), ("tier-add", {"path": "here"}, "absolute"),
            ("trace", {"vm": "db"}, "descriptor"), ("map", {}, '"vm"')]:
        [reply] = send(daemon, command, **arguments)
        assert said in reply["error"]["message"], command


def test_map_agrees_with_status(harness, daemon):
    vm = filled(harness, daemon, SHOWN, "lc", mib=24)
    assert any(cell["heat"] is not None for cell in report(daemon, "map", SHOWN)["cells"])
    daemon.cli("reclaim", SHOWN, "8M")
    daemon.cli("set", SHOWN, "--class", "be")
    daemon.cli("reclaim", SHOWN, "4M")
    cells, status = report(daemon, "map", SHOWN)["cells"], daemon.vm(SHOWN)
    assert sum(cell["size_bytes"] for cell in cells) == 64 * MIB
    for place in ("resident_bytes", "compressed_bytes", "disk_bytes"):
        assert sum(cell[place] for cell in cells) == status[place] > 0
    assert all(cell["address"] < 26 * MIB for cell in cells if cell["disk_bytes"])
    assert {"#", "+", "."} <= set("".join(at_80_columns(daemon, "map", SHOWN)[3:7])[8:])

    daemon.cli("map", SHOWN, "--svg", daemon.directory / "map.svg")
    svg = ElementTree.parse(daemon.directory / "map.svg")
    assert svg.findtext("{*}text", "").startswith(SHOWN)

    vm.verify()
    wait_for(lambda: any(cell["swap_ins"] for cell in report(daemon, "map", SHOWN)["cells"]),
             "swap-ins on the map")


def test_tables_fit_80_columns_with_50_vms(harness, daemon):
    names = [HOSTILE, *(f"a-production-database-of-the-east-{n:02}" for n in range(49))]
    for name in names:
        NativeVm(harness, daemon, name, mib=2, attach=False).ask("attach")
    wait_for(lambda: sum(vm["state"] == "managed" for vm in daemon.status()["vms"]) == 50, "all")
    for words in (["status"], ["top", "--once", "--interval", "100ms"]):
        rows = [line.split()[0] for line in at_80_columns(daemon, *words) if " lc " in line]
        assert len(set(rows)) == 50
    at_80_columns(daemon, "status", SHOWN)
    assert names[1] in daemon.cli("status").stdout


def test_top_shows_swap_ins_and_outlasts_the_daemon(harness, daemon):
    def tmux(*words):
        return run(["tmux", "-S", daemon.directory / "tmux", "-f", "/dev/null", *words]).stdout

    def row(name):
        return next((line for line in tmux("capture-pane", "-p").splitlines()
                     if line.startswith(name)), "")

    NativeVm(harness, daemon, "idle")
    vm = filled(harness, daemon, "zippy", "be", max="8M")
    # A shell gives the exit status, since tmux sometimes fails to collect it.
    tmux("new-session", "-d", "-x", 80, "-y", 24, "sh", "-c", '"$@"; echo "status $?"; read x', "-",
         daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, "top", "--interval", "300ms")
    harness.on_close(lambda: tmux("kill-server"))
    vm.churn()
    wait_for(lambda: row("zippy").endswith("s") and "[#" in row("zippy"), "a bar and a p99")
    vm.stop()
    assert row("idle").split()[-2:] == ["0", "-"]

    tmux("send-keys", "s")
    wait_for(lambda: tmux("capture-pane", "-p").split("P99")[1].split()[0] == "zippy", "sorting")
    daemon.kill()
    wait_for(lambda: row("STALE"), "the warning")
    daemon.start()
    wait_for(lambda: row("# resident"), "recovery")
    tmux("send-keys", "q")
    assert wait_for(lambda: row("status "), "top to quit") == "status 0"


def test_doctor_names_a_fix_for_each_lack(harness, daemon):
    def findings(qemu):
        done = daemon.cli("doctor", "--json", "--qemu", qemu, check=False)
        listed = json.loads(done.stdout)["findings"]
        assert all((each["mend"] is None) == (each["verdict"] == "ok") for each in listed)
        return done.returncode, {each["name"]: each["verdict"] for each in listed}

    NativeVm(harness, daemon, "db")
    status, verdicts = findings(QEMU)
    assert status == 0 and {verdicts[name] for name in ("qemu", "vmtierd", "vms")} == {"ok"}
    # As a shell reads it.
    pasted = re.sub(r"\\\n *", "", "\n".join(at_80_columns(daemon, "doctor")))
    fixes = [each["mend"] or "" for each in report(daemon, "doctor")["findings"]]
    assert all(fix in pasted for fix in fixes if "&&" in fix)
    daemon.kill()
    status, verdicts = findings(STOCK_QEMU)
    assert (status, verdicts["qemu"], verdicts["vmtierd"]) == (1, "fail", "warn")
