# SPDX-License-Identifier: GPL-2.0-or-later
"""What an earlier release stored, ran or offered keeps working. Its real programs are the judge."""

import dataclasses
import json
import os
import re
import shutil
import signal
from pathlib import Path

import pytest

from tests.lib import BUILD, MIB, ROOT, holds_for, wait_for
from tests.lib.agent import agent_image, channel_arguments, start_agent, wait_agent
from tests.lib.base import run
from tests.lib.interface import commands, config_defaults, free_port, get, options_in_help
from tests.lib.native import NativeVm

RELEASES = ["4bf2e17"]
# The build under test, which ./run mutants may have put elsewhere.
TODAY = Path(os.environ.get("VMTIER_DAEMON", BUILD / "hostd/vmtierd")).parents[1]

DAEMON = "hostd/vmtierd"
CLI = "cli/vmtier"
CLIENT = "tests/client/native-vm"
QEMU = "qemu/bin/qemu-system-x86_64"

pytestmark = pytest.mark.timeout(3600)


@pytest.fixture(scope="module", params=RELEASES)
def old(request):
    """The release's build folder."""
    built = run([ROOT / "scripts/release.sh", request.param], timeout=3000).stdout
    return Path(built.strip()) / "build"


def report(daemon, *words):
    return json.loads(daemon.cli(*words, "--json").stdout)


def test_todays_daemon_recovers_all_that_the_release_evicted(harness, old):
    device = harness.disk(64)
    daemon = harness.daemon(binary=old / DAEMON, config="[pool]\nrecompress-after = 1h\n")
    added = harness.new_directory("tier")
    vms = {name: NativeVm(harness, daemon, name, vm_class, 48, program=old / CLIENT)
           for name, vm_class in (("db", "lc"), ("batch", "be"), ("gone", "be"))}
    for vm in vms.values():
        for kind in "text", "random", "zero":
            vm.fill(16, kind)
    daemon.cli("tier", "add", device)
    daemon.cli("tier", "add", added, "--size", "16MiB", "--price", "3")
    daemon.cli("tier", "drain", daemon.tier_dir)
    daemon.cli("budget", "777MiB")
    daemon.cli("release", "gone")
    daemon.cli("reclaim", "db", "all")
    daemon.cli("reclaim", "batch", "all")
    # Only now may anything be recompressed, which the pressure of a `max` would also bring about.
    lz4_bytes = daemon.vm("db")["pool_bytes"]
    daemon.config_path.write_text(daemon.config_path.read_text().replace("= 1h", "= 1s"))
    daemon.restart()
    daemon.wait_managed("db")
    daemon.cli("set", "db", "--class", "lc", "--max", "90%", "--shares", "77")
    wait_for(lambda: daemon.vm("db")["pool_bytes"] < 0.9 * lz4_bytes, "pages in zstd")
    before = daemon.status()
    assert next(tier for tier in before["tiers"] if tier["path"] == str(device))["used_bytes"] > 0

    daemon.binary = TODAY / DAEMON
    daemon.restart()

    kept = "class", "max_bytes", "shares", "compressed_bytes", "same_filled_bytes", "disk_bytes"
    for was in before["vms"]:
        now = daemon.wait_state(was["name"], was["state"])
        assert {key: now[key] for key in kept} == {key: was[key] for key in kept}
    after = daemon.status()
    assert after["host"]["budget_bytes"] == 777 * MIB
    assert ({(tier["path"], tier["limit_bytes"], tier["price"]) for tier in after["tiers"]} ==
            {(tier["path"], tier["limit_bytes"], tier["price"]) for tier in before["tiers"]})
    assert vms["db"].resident_bytes() == vms["batch"].resident_bytes() == 0
    for vm in vms.values():
        vm.verify()


def test_the_release_becomes_todays_daemon_under_a_domain_on_its_qemu(harness, old):
    libvirtd = harness.libvirtd()
    domain = libvirtd.domain("db", {"class": "lc", "min": "8MiB"}, qemu=old / QEMU)
    installed = Path(shutil.copy(old / DAEMON, harness.new_directory("sbin")))
    daemon = harness.daemon(libvirtd=libvirtd, binary=installed)
    daemon.wait_managed("db")
    domain.workload.fill(32)
    domain.workload.fill(16, "random")
    daemon.cli("reclaim", "db", "all")

    installed.unlink()
    shutil.copy(TODAY / DAEMON, installed)
    daemon.process.send_signal(signal.SIGUSR2)
    wait_for(lambda: daemon.log().count("is managed as lc") == 2, "the new daemon to take over")

    assert Path(f"/proc/{daemon.pid}/exe").samefile(installed)
    assert daemon.vm("db")["min_bytes"] == 8 * MIB and domain.resident_bytes() < 48 * MIB
    domain.workload.verify()
    daemon.cli("reclaim", "db", "all")
    daemon.cli("release", "db")
    domain.workload.verify()


def test_its_qemu_and_agent_work_with_todays_daemon(harness, old):
    image = agent_image("6.12")
    image = dataclasses.replace(image, files={
        **image.files, "/bin/vmtier-agent": old / "guest-agent/vmtier-agent-static"})
    daemon = harness.daemon()
    guest = harness.guest("guest", daemon, "class=be", qemu=old / QEMU, image=image,
                          args=channel_arguments(daemon.runtime_dir / "agent/guest.sock"))
    daemon.wait_managed("guest")
    start_agent(guest)
    guest.workload.fill(32)
    # It cannot be told to keep khugepaged from a region with holes.
    holds_for(lambda: daemon.vm("guest")["huge_bytes"] == 0, "it stays on small pages", 3)
    daemon.cli("reclaim", "guest", "all")
    wait_agent(daemon, "guest", hidden_bytes=24 * MIB)
    guest.workload.verify()


def test_its_attach_client_works_with_todays_daemon(harness, old):
    daemon = harness.daemon("24MiB")
    vm = NativeVm(harness, daemon, "db", "lc", 48, min="4MiB", shares="300", program=old / CLIENT)
    vm.fill(48)
    wait_for(lambda: vm.resident_bytes() <= 24 * MIB, "the budget to hold")
    vm.churn()
    daemon.restart()
    assert (daemon.wait_managed("db")["shares"], daemon.vm("db")["min_bytes"]) == (300, 4 * MIB)
    wait_for(lambda: vm.counters().discards > 0, "a discard")
    vm.stop()
    daemon.cli("release", "db")
    assert not vm.verify().engaged


def use_every_command(harness, daemon_build, cli_build):
    """Returns the JSON of each command that has any, and the page of metrics."""
    port = free_port()
    daemon = harness.daemon("1GiB", binary=daemon_build / DAEMON,
                            config=f"[metrics]\nlisten = {port}\n")
    daemon.cli_binary = cli_build / CLI
    vm = NativeVm(harness, daemon, "db", mib=16)
    vm.fill(16)
    vm.serve(4)
    trace, tier = daemon.directory / "trace", daemon.directory / "second"
    domain = daemon.directory / "domain.xml"
    domain.write_text("<domain type='kvm'><name>db</name><memory>65536</memory></domain>")
    daemon.cli("trace", "db", trace, "--duration", "3s")
    vm.stop()

    reports = {"reclaim": report(daemon, "reclaim", "db", "all")}
    vm.verify()
    for name, words in {
        "set": ["set", "db", "--class", "be", "--min", "1MiB", "--max", "90%", "--shares", "5"],
        "budget": ["budget", "900MiB"], "status": ["status"], "status VM": ["status", "db"],
        "check": ["check", "db"], "check FILE": ["check", domain], "map": ["map", "db"],
        "replay": ["replay", trace], "tier add": ["tier", "add", tier, "--size", "1GiB"],
        "tier list": ["tier", "list"], "tier drain": ["tier", "drain", tier],
    }.items():
        reports[name] = report(daemon, *words)
    reports["doctor"] = json.loads(daemon.cli("doctor", "--json", check=False).stdout)
    for words in ["status"], ["status", "db"], ["top", "--once", "--interval", "100ms"]:
        assert "db" in daemon.cli(*words).stdout
    metrics = get(port, "/metrics")
    reports["release"] = report(daemon, "release", "db")
    vm.verify()
    return reports, metrics, trace


def shape(value, path=""):
    """Every path in a JSON value, and the type of each that is not null."""
    found = {path} if value is None else {path, f"{path}: {type(value).__name__}"}
    if isinstance(value, dict):
        found.update(*(shape(member, f"{path}/{key}") for key, member in value.items()))
    elif isinstance(value, list):
        found.update(*(shape(element, f"{path}[]") for element in value))
    return found


def series(metrics):
    """The type of each metric, and the name and labels of each series."""
    lines = [line.rpartition(" ")[0] if line[0] != "#" else line
             for line in metrics.splitlines() if line and not line.startswith("# HELP")]
    return {re.sub(r'\b(path|tier|version)="[^"]*"', r"\1", line) for line in lines}


@pytest.fixture(scope="module")
def released(module_harness, old):
    reports, metrics, trace = use_every_command(module_harness, old, old)
    assert {name.split()[0] for name in reports} | {"top", "trace"} == set(commands(old / CLI))
    return reports, metrics, trace


def test_its_cli_works_with_todays_daemon(harness, old, released):
    reports, _, _ = use_every_command(harness, TODAY, old)

    assert shape(released[0]) - shape(reports) == set()
    assert reports["reclaim"] == {"done_bytes": 16 * MIB}
    assert reports["status"]["host"]["budget_bytes"] == 900 * MIB
    assert reports["set"] == reports["check"]
    assert reports["set"].items() >= released[0]["set"].items()


def test_its_json_keys_metrics_and_traces_are_still_there(harness, released):
    reports, metrics, _ = use_every_command(harness, TODAY, TODAY)

    assert "/status/vms[]/faults/pool/p99_ns: int" in shape(released[0])
    assert shape(released[0]) - shape(reports) == set()
    assert 'vmtier_vm_swap_ins_total{vm="db",source="pool"}' in series(released[1])
    assert series(released[1]) - series(metrics) == set()

    replayed = json.loads(run([TODAY / CLI, "replay", released[2], "--json"]).stdout)
    assert ([row["optimum_swap_ins"] for row in replayed["capacities"]] ==
            [row["optimum_swap_ins"] for row in released[0]["replay"]["capacities"]])


def test_its_commands_and_flags_are_still_there(old):
    assert len(commands(old / CLI)) > 10
    for words in [DAEMON], [CLI], *([CLI, command] for command in commands(old / CLI)):
        program, *command = words
        flags = options_in_help(old / program, *command)
        assert flags and flags <= options_in_help(TODAY / program, *command), words


def test_its_config_keys_are_still_accepted(harness, old):
    defaults = config_defaults(old.parent)
    assert len(defaults) > 60 and set(defaults) <= set(config_defaults(ROOT))

    every_default = "".join(f"[{section}]\n{key} = {value}\n"
                            for (section, key), value in defaults.items()
                            if section not in ("tier", "rule"))
    example = re.sub(r"^#(?=\S)", "", (old.parent / "data/vmtier.conf").read_text(), flags=re.M)
    for config in every_default, example:
        daemon = harness.daemon(config=config, start=False)
        run([daemon.binary, "--check-config", "--config", daemon.config_path])
