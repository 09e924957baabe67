# SPDX-License-Identifier: GPL-2.0-or-later
"""Removes one remedy at a time, and expects the test that guards it to fail.

Each *.toml file in this folder is a list of [[mutant]] tables with these keys:

  name      unique; by convention it starts with the hazard, as in h1-no-pin-check
  file      a path in the project, or qemu:PATH for one in the patched QEMU
  old, new  text that occurs exactly once in the file, and what takes its place
  test      a pytest node (one in tests/lab or tests/module runs in the lab), or unit:NAME for a
            meson test
  expect    optional: a regular expression that the failure's output must match
"""

import argparse
import difflib
import fnmatch
import functools
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Optional

from tests.lib.base import BUILD, ROOT, Arguments, run

WORK = BUILD / "mutants"
BUILD_SECONDS = 3600
# Many mutants fail by hanging. The unchanged code has to pass within this too.
TEST_TIMEOUT = os.environ.get("VMTIER_TIMEOUT", "90")


class Unusable(Exception):
    """The mutant proves nothing, one way or the other."""


@dataclass(frozen=True)
class Mutant:
    name: str
    file: str
    old: str
    new: str
    test: str
    expect: str = ""

    def apply(self, path: Path) -> str:
        text = path.read_text() if path.is_file() else ""
        if (count := text.count(self.old)) != 1:
            raise Unusable(f"its old text occurs {count} times in {self.file}")
        return text.replace(self.old, self.new)


def load() -> list[Mutant]:
    mutants: dict[str, Mutant] = {}
    for path in sorted(Path(__file__).parent.glob("*.toml")):
        try:
            for table in tomllib.loads(path.read_text())["mutant"]:
                mutant = Mutant(**table)
                if mutants.setdefault(mutant.name, mutant) is not mutant:
                    raise ValueError(f"the name {mutant.name} is taken")
        except (KeyError, TypeError, ValueError) as error:
            sys.exit(f"{path}: {error}; see --help for the format")
    return list(mutants.values())


def build_step(command: Arguments) -> None:
    done = run(command, check=False, timeout=BUILD_SECONDS)
    if done.returncode != 0:
        raise Unusable(f"it does not build:\n{(done.stdout + done.stderr)[-3000:]}")


@functools.cache
def qemu_source() -> Path:
    source = WORK / "qemu-source"
    shutil.rmtree(source, ignore_errors=True)
    build_step([ROOT / "scripts/build-qemu.sh", "--source", source])
    return source


def source_of(mutant: Mutant) -> Path:
    if mutant.file.startswith("qemu:"):
        return qemu_source() / mutant.file.removeprefix("qemu:")
    return ROOT / mutant.file


def build_qemu(mutant: Mutant) -> dict[str, str]:
    name, path = mutant.file.removeprefix("qemu:"), source_of(mutant)
    patch = WORK / "qemu.patch"
    patch.write_text("".join(difflib.unified_diff(
        path.read_text().splitlines(True), mutant.apply(path).splitlines(True),
        f"a/{name}", f"b/{name}")))
    build_step([ROOT / "scripts/build-qemu.sh", "--patch", patch, "--output", WORK / "qemu"])
    return {"VMTIER_QEMU": str(WORK / "qemu/bin/qemu-system-x86_64")}


def copy_project(mutant: Optional[Mutant]) -> Path:
    """Returns the copy's build folder. Files that are right already keep their times."""
    source, build = WORK / "source", WORK / "build"
    build_step(["rsync", "-rlp", "--checksum", "--delete", "--exclude=/build*", "--exclude=/.git",
                f"{ROOT}/", source])
    if mutant:
        (source / mutant.file).write_text(mutant.apply(source_of(mutant)))
    if not (build / "build.ninja").exists():
        build_step(["meson", "setup", build, source])
    return build


def build_project(mutant: Mutant) -> dict[str, str]:
    build = copy_project(mutant)
    if mutant.file.startswith("guest-agent/module/"):
        return {"VMTIER_MODULE_SOURCES": str(WORK / "source/guest-agent/module")}
    if mutant.file.startswith("host-module/"):
        return {"VMTIER_HOST_MODULE_SOURCES": str(WORK / "source/host-module")}
    if mutant.file.startswith(("debian/", "dist/")):
        return {"VMTIER_PACKAGING": str(WORK / "source")}
    programs = {"VMTIER_DAEMON": "hostd/vmtierd", "VMTIER_CLI": "cli/vmtier",
                "VMTIER_CRASH_DAEMON": "tests/client/vmtierd-crash"}
    build_step(["ninja", "-C", build, *programs.values()])
    return {variable: str(build / program) for variable, program in programs.items()}


def run_test(test: str, mutant: Optional[Mutant],
             kernel: Optional[str]) -> "subprocess.CompletedProcess[str]":
    env = {**os.environ, "VMTIER_TIMEOUT": TEST_TIMEOUT}
    command: Arguments
    if test.startswith("unit:"):
        command = ["meson", "test", "--print-errorlogs", "-C", copy_project(mutant),
                   test.removeprefix("unit:")]
    else:
        in_lab = test.startswith(("tests/lab/", "tests/module/"))
        kernel = kernel or ("6.12" if test.startswith("tests/module/") else None)
        command = [sys.executable, "-m", "tests.lab.host" if in_lab or kernel else "pytest",
                   "--slow", "--exitfirst", "--tb=short", test,
                   *(["--kernel", kernel] if kernel else [])]
        if in_lab:  # it is slower, and has a timeout of its own
            env = dict(os.environ)
        if mutant:
            env |= build_qemu(mutant) if mutant.file.startswith("qemu:") else build_project(mutant)
    return run(command, check=False, timeout=BUILD_SECONDS, cwd=ROOT, env=env)


@functools.cache
def passes_unchanged(test: str, kernel: Optional[str]) -> bool:
    done = run_test(test, None, kernel)
    (WORK / "unchanged.log").write_text(done.stdout + done.stderr)
    # meson exits with 0 for a name that no test has.
    if "No suitable tests defined" in done.stdout:
        raise Unusable(f"there is no {test}; `meson test --list` has the names")
    return done.returncode == 0


def is_caught(mutant: Mutant, kernel: Optional[str]) -> bool:
    if not passes_unchanged(mutant.test, kernel):
        raise Unusable(f"{mutant.test} fails without it")
    done = run_test(mutant.test, mutant, kernel)
    log = WORK / f"{mutant.name}.log"
    log.write_text(done.stdout + done.stderr)
    # Both pytest and meson exit with 1 for a failed test, and with more for other trouble.
    if done.returncode not in (0, 1):
        raise Unusable(f"the test did not run; see {log}")
    if done.returncode == 1 and not re.search(mutant.expect, done.stdout):
        raise Unusable(f"the test failed for another reason; see {log}")
    return done.returncode == 1


def judge(mutant: Mutant, check_only: bool, kernel: Optional[str]) -> bool:
    try:
        mutant.apply(source_of(mutant))
        good = check_only or is_caught(mutant, kernel)
        verdict = "applies" if check_only else "caught" if good else f"SURVIVED {mutant.test}"
    except Unusable as error:
        good, verdict = False, f"UNUSABLE: {error}"
    print(f"{mutant.name:40} {verdict}", flush=True)
    return good


def main() -> int:
    parser = argparse.ArgumentParser(prog="./run mutants", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a name, or a pattern: 'h1-*'")
    parser.add_argument("--check", action="store_true", help="only check that each still applies")
    parser.add_argument("--kernel", choices=("6.1", "6.12"),
                        help="run system tests in the lab host, on this kernel of Debian's")
    options = parser.parse_args()

    mutants = load()
    for pattern in options.names:
        if not fnmatch.filter((mutant.name for mutant in mutants), pattern):
            parser.error(f"no mutant is named {pattern}; --check lists them")
    chosen = [mutant for mutant in mutants
              if any(fnmatch.fnmatch(mutant.name, pattern) for pattern in options.names or "*")]
    WORK.mkdir(parents=True, exist_ok=True)
    passed = sum(judge(mutant, options.check, options.kernel) for mutant in chosen)
    print(f"{passed} passed, {len(chosen) - passed} failed")
    return 0 if passed == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main())
