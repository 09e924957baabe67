# SPDX-License-Identifier: GPL-2.0-or-later
"""Runs the tests that need real KVM: on this machine if its KVM works, else in the lab host.

The lab host is a VM whose emulated CPU has AMD-V with nested paging, so that its kernel's KVM is
the real one. Trust its counts, not its timings.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Optional

from tests.lab.pulse import Pulse
from tests.lib import BUILD, ROOT, Harness, Kernel
from tests.lib.base import CACHE, DEBIAN, read_log, run, sparse_file
from tests.lib.cpu import MISEMULATED, MODEL
from tests.lib.image import COMMAND_LINE, STOCK_KERNELS, Initramfs
from tests.lib.kvm import kvm_works

CPU = f"{MODEL},-{MISEMULATED},+svm,+npt,+ssse3,+sse4.1,+sse4.2,+popcnt"
# With more, TCG can keep a stale translation of code that the kernel patches, as it does for each
# KVM guest, and the host dies on a stray int3. With thread=single, KVM guests barely run.
CPUS = "1"
MEMORY_MIB = 3072
# Part of that is a second NUMA node, without a CPU.
SECOND_NODE_MIB = 256
SCRATCH_MIB = 8192
TIMEOUT_SECONDS = 900
STOCK_MODULES = ("virtio_pci", "virtio_blk", "virtio_rng", "9pnet_virtio", "9p", "overlay",
                 "crc32c_generic", "ext4", "loop", "tun", "vhost_net", "fuse", "kvm_amd")
INSTALLED_MODULES = ("zstd", "lz4", "zsmalloc")


def environment() -> dict[str, str]:
    """What the tests get, wherever they run."""
    kept = {name: value for name, value in os.environ.items()
            if name.startswith(("VMTIER_", "PYTHON")) or name in ("CI", "XDG_CACHE_HOME")}
    for version in STOCK_KERNELS:
        kept[Kernel.variable(version)] = str(Kernel.get(version).directory)
    return {**kept, "PATH": "/usr/bin:/usr/sbin", "LANG": "C.UTF-8", "VMTIER_LAB": "1",
            "VMTIER_ACCEL": "kvm"}


def isolated(command: list[str], variables: dict[str, str]) -> list[str]:
    """In a mount namespace of its own, a system-mode libvirtd cannot meet the machine's."""
    return ["env", *(f"{name}={value}" for name, value in variables.items()),
            "unshare", "--mount", "--propagation=private", *command]


def run_here(command: list[str]) -> int:
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    print("vmtier: KVM works on this machine; running the lab's tests directly, as root",
          file=sys.stderr)
    return subprocess.call([*sudo, *isolated(command, environment())], cwd=ROOT)


def build_emulator() -> Path:
    """Debian's TCG loses some interrupts around VMRUN, and delivers others twice."""
    output = BUILD / "lab-emulator"
    patches = sorted((ROOT / "tests/lab/emulator" / ("7.2" if DEBIAN == "12" else "10.0"))
                     .glob("*.patch"))
    subprocess.check_call([str(ROOT / "scripts/build-qemu.sh"), "--output", str(output),
                           *(word for patch in patches for word in ("--patch", str(patch)))])
    return output / "bin/qemu-system-x86_64"


def build_initramfs(harness: Harness, kernel: Kernel) -> Path:
    root = Initramfs(harness.new_directory("stage"))
    root.add("/init", ROOT / "tests/lab/init")
    modular = (kernel.directory / "lib").exists()
    root.add_modules(kernel.module_files(STOCK_MODULES if modular else ()))
    root.pack(harness.directory / "initramfs")
    return harness.directory / "initramfs"


def make_scratch_disk(harness: Harness) -> Path:
    disk = sparse_file(harness.directory / "scratch.img", SCRATCH_MIB)
    run(["mkfs.ext4", "-q", "-O", "^has_journal", "-T", "largefile", disk])
    return disk


def build_host_module(version: str) -> str:
    """Nothing for the lab's own kernel, which takes no modules."""
    if version == "lab":
        return ""
    release = version if version == "checked" else Kernel.get(version).release
    return subprocess.check_output([str(ROOT / "scripts/build-module.sh"), "host", release],
                                   text=True).strip()


def write_job(harness: Harness, command: list[str], more: dict[str, str]) -> Path:
    job = harness.new_directory("job")
    variables = {"VMTIER_TIMEOUT": str(TIMEOUT_SECONDS), **environment(),
                 "VMTIER_SCRATCH": "/scratch", "VMTIER_LAB": "emulated", **more}
    (job / "build-path").write_text(str(BUILD))
    (job / "command").write_text(
        f"cd {shlex.quote(str(ROOT))} && exec {shlex.join(isolated(command, variables))}\n")
    return job


def share(tag: str, path: Path, options: str = "") -> list[str]:
    escaped = str(path).replace(",", ",,")
    return ["-virtfs",
            f"local,mount_tag={tag},path={escaped},security_model=none,multidevs=remap{options}"]


def numa_nodes(memory_mib: int) -> list[str]:
    return ["-object", f"memory-backend-ram,id=node0,size={memory_mib - SECOND_NODE_MIB}M",
            "-object", f"memory-backend-ram,id=node1,size={SECOND_NODE_MIB}M",
            "-numa", "node,memdev=node0,cpus=0", "-numa", "node,memdev=node1"]


def debian_root(job: Path, disk: Path, kernel: Kernel) -> list[str]:
    """Of the machine, that system sees only the checkout and the cache."""
    shutil.copy(ROOT / "tests/lab/init-systemd", job)
    (job / "machine-paths").write_text(f"{ROOT}\n{CACHE}\n")
    # What the kernel's package would bring, cut down to what an emulated depmod can bear.
    installed = job / "lib/modules" / kernel.release
    installed.mkdir(parents=True)
    for file in (*kernel.module_files(INSTALLED_MODULES),
                 *(kernel.directory / "lib/modules" / kernel.release).glob("modules.builtin*")):
        shutil.copy(file, installed)
    (installed / "modules.order").touch()
    run(["depmod", "--basedir", job, kernel.release])
    shutil.copy(kernel.directory / "config", job / f"config-{kernel.release}")
    return ["-drive", f"file={str(disk).replace(',', ',,')},format=qcow2,if=virtio,cache=unsafe"]


def boot_and_run(command: list[str], version: str, disk: Optional[Path], boot: int,
                 memory_mib: int) -> tuple[str, str]:
    """Returns the command's status, which is empty if the host died first, and the console."""
    kernel = Kernel.get(version)
    emulator = build_emulator()
    print(f"vmtier: booting the lab host on Linux {kernel.release}", file=sys.stderr)
    with Harness() as harness:
        job = write_job(harness, command, {"VMTIER_HOST_MODULE": build_host_module(version),
                                           "VMTIER_BOOT": str(boot)})
        console = harness.directory / "console.log"
        pulse = Pulse()
        harness.on_close(pulse.close)
        qemu = subprocess.Popen([
            str(emulator), "-accel", "tcg", "-cpu", CPU, "-smp", CPUS, "-m", str(memory_mib),
            "-nodefaults", "-no-user-config", "-display", "none", "-no-reboot",
            *numa_nodes(memory_mib),
            "-kernel", str(kernel.vmlinuz), "-initrd", str(build_initramfs(harness, kernel)),
            "-append", f"{COMMAND_LINE} oops=panic panic=-1", "-device", "virtio-rng-pci",
            "-serial", f"file:{console}", "-serial", "stdio", *pulse.arguments(),
            # With event_idx on, one lost interrupt would be the last that a disk raises.
            "-global", "virtio-blk-pci.event_idx=off",
            "-drive", f"file={make_scratch_disk(harness)},format=raw,if=virtio,cache=unsafe",
            *(debian_root(job, disk, kernel) if disk else []),
            *share("machine", Path("/"), ",readonly=on"), *share("build", BUILD),
            *share("job", job)], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, bufsize=0,
            pass_fds=[pulse.port.fileno()])
        harness.on_close(qemu.wait)
        harness.on_close(qemu.kill)
        assert qemu.stdout
        try:
            for output in pulse.follow(qemu.stdout):
                sys.stdout.buffer.write(output)
                sys.stdout.flush()
        except TimeoutError as error:
            print(f"\nvmtier: {error}", file=sys.stderr)
        return read_log(job / "status").strip(), read_log(console)


def run_emulated(command: list[str], version: str, image: Optional[Path] = None,
                 boots: int = 1, memory_mib: int = MEMORY_MIB) -> int:
    status = console = ""
    with Harness() as harness:
        disk = harness.directory / "root.qcow2" if image else None
        if image and disk:
            run(["qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", image.resolve(), disk])
        for boot in range(1, boots + 1):
            status, console = boot_and_run(command, version, disk, boot, memory_mib)
            if status != "0":
                break
    if status != "0":
        print(f"vmtier: the end of the lab host's console:\n{console[-4000:]}", file=sys.stderr)
    if not status:
        print("vmtier: the lab host stopped before its job had ended", file=sys.stderr)
    return int(status or 1)


def main() -> int:
    parser = argparse.ArgumentParser(prog="./run lab", description=__doc__, allow_abbrev=False,
                                     epilog="Other arguments go to pytest.")
    parser.add_argument("--kernel", choices=("lab", "checked", "6.1", "6.12"),
                        help="use the lab host even if KVM works here, with this kernel: "
                             "ours (the default), ours with KASAN and lockdep, or one of Debian's")
    parser.add_argument("--systemd", type=Path, metavar="IMAGE",
                        help="use the lab host, and boot it from this Debian disk with systemd")
    parser.add_argument("--boots", type=int, default=1,
                        help="with --systemd: run it all this often, with a reboot in between")
    parser.add_argument("--exec", nargs=argparse.REMAINDER, metavar="COMMAND",
                        help="run this command in place of pytest")
    options, rest = parser.parse_known_args()
    color = "yes" if sys.stdout.isatty() else "no"
    command = options.exec or ["/usr/bin/python3", "-m", "pytest", "--verbose", f"--color={color}",
                               # A run that is cut off never gets to its report.
                               "--instafail", "--override-ini=testpaths=tests/lab",
                               "--junitxml=build/results/lab.xml", *rest]
    version: Optional[str] = options.kernel
    if not version and not options.systemd and kvm_works():
        return run_here(command)
    return run_emulated(command, version or "lab", options.systemd, options.boots)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
