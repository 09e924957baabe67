# SPDX-License-Identifier: GPL-2.0-or-later
"""Builds libvirt domain XML for a test guest."""

from pathlib import Path
from typing import Mapping
from xml.sax.saxutils import escape, quoteattr

from .cpu import guest_cpu_xml
from .image import Boot
from .shell import PORT_NAME

NAMESPACE = "urn:vmtier:policy:1"

SHARED_MEMORY = "<memoryBacking><source type='memfd'/><access mode='shared'/></memoryBacking>"


def tag_attributes(policy: Mapping[str, object]) -> str:
    return " ".join(f"{key}={quoteattr(str(value))}" for key, value in policy.items())


def tag_xml(policy: Mapping[str, object]) -> str:
    return (f"<metadata><vmtier:policy xmlns:vmtier='{NAMESPACE}' {tag_attributes(policy)}/>"
            "</metadata>")


def disk_xml(path: Path, target: str = "vda", io: str = "native") -> str:
    """A virtio disk that bypasses the host's page cache. io: threads, native or io_uring."""
    return (f"<disk type='file' device='disk'><source file='{path}'/>"
            f"<driver name='qemu' type='raw' cache='none' io='{io}'/>"
            f"<target dev='{target}' bus='virtio'/></disk>")


def domain_xml(*, name: str, directory: Path, kvm: bool, emulator: Path, boot: Boot,
               memory_mib: int, vcpus: int, cpu: str, elements: str, devices: str) -> str:
    balloon = "" if "<memballoon" in devices else "<memballoon model='none'/>"
    return f"""\
<domain type='{"kvm" if kvm else "qemu"}'>
  <name>{escape(name)}</name>
  <memory unit='MiB'>{memory_mib}</memory>
  <vcpu>{vcpus}</vcpu>
  {elements}
  <os>
    <type arch='x86_64' machine='pc'>hvm</type>
    <kernel>{boot.kernel}</kernel>
    <initrd>{boot.initramfs}</initrd>
    <cmdline>{escape(boot.command_line)}</cmdline>
  </os>
  <features><acpi/></features>
  <cpu mode='custom' check='none'>
    {guest_cpu_xml()}
    {cpu}
  </cpu>
  <devices>
    <emulator>{emulator}</emulator>
    <controller type='usb' model='none'/>
    <controller type='virtio-serial' ports='4'/>
    <serial type='file'><source path='{directory}/console.log' append='on'/></serial>
    <channel type='unix'>
      <source mode='bind' path='{directory}/shell.sock'/>
      <target type='virtio' name='{PORT_NAME}'/>
    </channel>
    {balloon}
    {devices}
  </devices>
</domain>
"""
