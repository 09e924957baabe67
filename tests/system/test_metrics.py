# SPDX-License-Identifier: GPL-2.0-or-later
"""The metrics, as promtool and a real Prometheus see them. Everything stays on loopback."""

import contextlib
import json
import re
import signal
import socket
import urllib.parse
from pathlib import Path

import pytest

from tests.lib import MIB, ROOT, wait_for
from tests.lib.base import run, spawn
from tests.lib.interface import free_port, get
from tests.lib.native import NativeVm

ALERTS = ROOT / "data/prometheus-alerts.yml"
DASHBOARD = ROOT / "data/grafana-dashboard.json"
NAME = 'd"b\\'


def listening_addresses(daemon):
    sockets = {str(fd.readlink()) for fd in Path(f"/proc/{daemon.pid}/fd").iterdir()
               if fd.exists()}
    rows = [line.split() for table in Path("/proc/net").glob("tcp*")
            for line in table.read_text().splitlines()[1:]]
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]


def metric_names(text):
    return set(re.findall(r"\bvmtier_\w+", text))


@pytest.fixture(scope="module")
def served(module_harness):
    """A daemon whose VM has swapped in from the pool, and the port of its metrics."""
    port = free_port()
    daemon = module_harness.daemon("1GiB", config=f"[metrics]\nlisten = {port}\n")
    vm = NativeVm(module_harness, daemon, NAME)
    vm.fill(16)
    daemon.cli("reclaim", NAME, "all")
    vm.verify()
    return daemon, port


def test_they_are_off_until_configured_and_then_on_loopback(harness):
    daemon, port = harness.daemon(), free_port()
    assert listening_addresses(daemon) == []
    for config, wanted in ((f"[metrics]\nlisten = {port}\n", [f"0100007F:{port:04X}"]), ("", [])):
        daemon.config_path.write_text(config)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: listening_addresses(daemon) == wanted, f"listeners {wanted}")


def test_promtool_accepts_them_and_the_docs_list_them(served):
    page = get(served[1], "/metrics")
    run(["promtool", "check", "metrics"], input=page)
    run(["promtool", "check", "rules", ALERTS])
    families = set(re.findall(r"^# TYPE (\w+)", page, re.M))
    assert families == metric_names((ROOT / "docs/metrics.md").read_text())
    assert metric_names(ALERTS.read_text() + DASHBOARD.read_text()) <= metric_names(page)


def test_idle_and_garbled_clients_keep_no_scraper_out(served):
    with contextlib.ExitStack() as stack:
        for junk in [b""] * 40 + [b"\0\xff" * 6000, b"GET /other HTTP/1.0\r\n\r\n"]:
            client = stack.enter_context(socket.create_connection(("127.0.0.1", served[1])))
            client.sendall(junk)
        assert client.recv(100).startswith(b"HTTP/1.1 404")
        assert "vmtier_budget_bytes 1073741824\n" in get(served[1], "/metrics")


def test_prometheus_scrapes_them_alerts_and_draws_the_dashboard(harness, served):
    def query(expression):
        with contextlib.suppress(OSError):
            reply = get(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
            return json.loads(reply)["data"]["result"]

    daemon, port, directory = served[0], free_port(), harness.new_directory("prometheus")
    (directory / "prometheus.yml").write_text(json.dumps({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": [{"job_name": "vmtier",
                            "static_configs": [{"targets": [f"127.0.0.1:{served[1]}"]}]}]}))
    server = spawn(["prometheus", f"--config.file={directory}/prometheus.yml",
                    f"--storage.tsdb.path={directory}/data",
                    f"--web.listen-address=127.0.0.1:{port}"], directory / "prometheus.log")
    harness.on_close(server.wait)
    harness.on_close(server.kill)

    [faults] = wait_for(lambda: query('vmtier_vm_fault_duration_seconds_count{source="pool"}'))
    assert faults["metric"]["vm"] == NAME
    assert int(faults["value"][1]) == daemon.vm(NAME)["faults"]["pool"]["count"] > 0
    assert int(query("vmtier_vm_ram_bytes")[0]["value"][1]) == 64 * MIB

    daemon.cli("set", NAME, "--class", "lc", "--min", "8M")
    daemon.cli("reclaim", NAME, "4M")
    for panel in json.loads(DASHBOARD.read_text())["panels"]:
        for target in panel["targets"]:
            expression = re.sub(r"\$\w+", ".*", target["expr"].replace("$__rate_interval", "1m"))
            wait_for(lambda: query(expression), expression)
    daemon.cli("budget", "2M")
    wait_for(lambda: query('ALERTS{alertname="VmtierBudgetUnmet"}'), "the alert")
    daemon.cli("budget", "1GiB")
