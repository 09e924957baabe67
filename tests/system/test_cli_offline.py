# SPDX-License-Identifier: GPL-2.0-or-later
"""What works without a daemon: usage, check FILE, --check-config and the tag's schema."""

import json

import pytest

from tests.lib import BUILD, MIB, ROOT
from tests.lib.base import run
from tests.lib.domain_xml import NAMESPACE, SHARED_MEMORY, tag_attributes, tag_xml

GIB = 1024 * MIB
FOREIGN = ROOT.parent / "shared/domains"


@pytest.fixture
def vmtier(tmp_path):
    return lambda *words, **options: run(
        [BUILD / "cli/vmtier", "--runtime-dir", tmp_path, *words], check=False, **options)


def domain(policy=None, name="db"):
    return (f"<domain type='kvm'>\n<name>{name}</name>\n{tag_xml(policy) if policy else ''}\n"
            f"<memory unit='GiB'>8</memory>{SHARED_MEMORY}\n</domain>\n")


@pytest.mark.parametrize("words, said", [
    ([], "a command is missing"),
    (["stauts"], "did you mean 'status'?"),
    (["--verbose", "status"], "unknown option"),
    (["status", "--jason"], "--jason"),
    (["status", "a", "b"], "'b' is one word too many"),
    (["reclaim", "db"], "VM SIZE|all"),
    (["reclaim", "db", "512"], "as in 512MiB"),
    (["budget", "1,5G"], "comma"),
    (["set", "db"], "nothing to set"),
    (["set", "db", "--class", "", "--prepare"], "empty"),
    (["set", "db", "--prepare", "--unprepare"], "exclude each other"),
    (["check", "db", "--qemu", "/q"], "for a file"),
    (["set", "db", "--class", "gold"], "use lc"),
    (["set", "db", "--class", "lc", "--min", "2G", "--max", "1G"], "lower min or raise max"),
    (["set", "db", "--class", "lc", "--min", ""], "empty"),
    (["tier", "remove", "/a"], "list, add or drain"),
    (["tier", "add", "/a", "--size", "50%"], "in units"),
    (["top", "--sort", "size"], "name, resident"),
])
def test_bad_usage_exits_2_and_says_what_to_do(vmtier, words, said):
    done = vmtier(*words)
    assert (done.returncode, done.stdout) == (2, "")
    assert said in done.stderr and "--help" in done.stderr


@pytest.mark.parametrize("words", [["status"], ["top"], ["release", "db"], ["check", "db"]])
def test_a_missing_daemon_is_a_failure(vmtier, words):
    done = vmtier(*words)
    assert done.returncode == 1 and "vmtierd is not running" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_check_reads_a_file(vmtier, tmp_path, encoding):
    policy = {"class": "Best-Effort", "min": "12.5%", "max": "6 gib", "shares": 2000}
    (tmp_path / "db.xml").write_text(domain(policy, "büro"), encoding, newline="\r\n")
    assert json.loads(vmtier("check", "--json", tmp_path / "db.xml").stdout).items() >= {
        "name": "büro", "class": "be", "ram_bytes": 8 * GIB, "min_bytes": GIB,
        "max_bytes": 6 * GIB, "shares": 2000, "engine": "auto", "pager_blockers": [], "notes": []
    }.items()


def test_check_names_the_line_of_a_bad_tag(vmtier, tmp_path):
    (tmp_path / "db.xml").write_text(domain({"class": "lc", "min": "1 gig"}))
    done = vmtier("check", tmp_path / "db.xml")
    assert done.returncode == 1 and f"{tmp_path}/db.xml:3: min: '1 gig'" in done.stderr
    done = vmtier("check", tmp_path / "gone.xml")
    assert done.returncode == 1 and "gone.xml: No such file" in done.stderr


def test_check_keeps_a_name_from_steering_the_terminal(vmtier):
    xml = domain(name="a&#x9b;2J&#10;b")
    assert "a\\u009b2J\\x0ab" in vmtier("check", "-", input=xml).stdout
    report = vmtier("check", "-", "--json", input=xml).stdout
    assert "\x9b" not in report and json.loads(report)["name"] == "a\x9b2J\nb"


def test_check_warns_of_a_cpu_that_may_nest(vmtier):
    xml = domain().replace("</domain>", "<cpu mode='host-passthrough'/></domain>")
    assert "nested virtualization" in vmtier("check", "-", input=xml).stdout


@pytest.mark.skipif(not FOREIGN.is_dir(), reason="needs other tools' XML in ../shared/domains")
@pytest.mark.parametrize("file, name, ram_kib, blockers", [
    ("nova-and-boxes-metadata.xml", "QEMUGuest1", 219100, ["private-memory"]),
    ("ovirt.xml", "vm1", 1048576, ["private-memory"]),
    ("many-devices.xml", "fedora", 65536,
     ["private-memory", "hugepages", "locked", "vhost-user", "passthrough", "encrypted"]),
])
def test_check_reads_the_xml_of_other_tools(vmtier, file, name, ram_kib, blockers):
    done = vmtier("check", "--json", FOREIGN / file)
    report = json.loads(done.stdout)
    assert done.returncode == 0
    assert [report[key] for key in ("name", "class", "ram_bytes", "pager_blockers")] == [
        name, None, ram_kib * 1024, blockers]


@pytest.mark.parametrize("good, policy", [
    (True, {"class": "lc"}),
    (True, {"class": "Latency-Critical", "min": "1.5 GiB", "max": "none", "shares": 1000000}),
    (True, {"class": "OFF", "min": "0", "max": "100%"}),
    (True, {"class": "best-effort", "min": "268435456", "max": "2gb"}),
    (False, {"min": "1G"}),
    (False, {"class": "gold"}),
    (False, {"class": "lc", "min": "2048"}),
    (False, {"class": "lc", "min": "1,5G"}),
    (False, {"class": "lc", "max": "101%"}),
    (True, {"class": "be", "engine": "Kernel"}),
    (False, {"class": "be", "engine": "zswap"}),
    (False, {"class": "lc", "shares": 0}),
    (False, {"class": "lc", "weight": 1}),
])
def test_the_schema_agrees_with_check(vmtier, good, policy):
    schema = run(["xmllint", "--noout", "--relaxng", ROOT / "data/policy.rng", "-"], check=False,
                 input=f"<policy xmlns='{NAMESPACE}' {tag_attributes(policy)}/>")
    assert schema.returncode == (0 if good else 3), schema.stderr
    assert vmtier("check", "-", input=domain(policy)).returncode == (0 if good else 1)


@pytest.mark.parametrize("config, words, status, said", [
    ("", [], 0, ""),
    ("[daemon]\nbugdet = 1G\n", [], 1, "a.conf:2: unknown key 'bugdet' in [daemon]; did you mean"),
    ("[pool]\n\nzstd-level = 40\n", [], 1, "a.conf:3: zstd-level: '40' is not in range"),
    ("\n[rule a]\ndomain = *\nclass = gold\n", [], 1, "a.conf:2: in this rule, class: 'gold'"),
    ("[rule a]\ndomain = *\nclass = be\nengine = v8\n", [], 1, "engine: 'v8' is not an engine"),
    ("[daemon]\nmost-domains = 5000\n", [], 1, "a.conf:2: most-domains: '5000' is not in range"),
    ("", ["--budget", "lots"], 1, "--budget: 'lots' is not a size"),
    ("", ["--bugdet=1G"], 2, "see vmtierd --help"),
    ("", ["start"], 2, "'start' is not a flag"),
])
def test_check_config(tmp_path, config, words, status, said):
    (tmp_path / "a.conf").write_text(config)
    done = run([BUILD / "hostd/vmtierd", "--check-config", "--config", tmp_path / "a.conf", *words],
               check=False)
    assert done.returncode == status and said in done.stderr
