# SPDX-License-Identifier: GPL-2.0-or-later
"""KVM pins pages for a nested guest, so QEMU keeps vmx and svm apart from the pager."""

import re
from pathlib import Path

import pytest

from tests.lib import QmpError
from tests.lib.bare import BareQemu


@pytest.fixture
def feature():
    return re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())[1]


def test_h6_nested_virtualization_is_refused_at_creation(harness, feature):
    qemu = BareQemu(harness, ["-S", "-cpu", "host"], accel="kvm", policy=None)
    if not qemu.qmp.execute("qom-get", {"path": "unattached/device[0]", "property": feature}):
        pytest.skip("this host's KVM has nested virtualization switched off")
    with pytest.raises(QmpError, match=rf"nested virtualization \(CPU feature {feature}\)"):
        qemu.add_object("vmtier", "vt", socket=str(qemu.vm_socket))


def test_h6_cpu_that_has_it_cannot_be_plugged(harness, feature):
    qemu = BareQemu(harness, ["-S", "-cpu", "qemu64,-svm", "-smp", "1,maxcpus=2"], accel="kvm")
    qemu.engaged()
    place = {"socket-id": 0, "core-id": 1, "thread-id": 0}
    with pytest.raises(QmpError, match="releases this VM: nested virtualization"):
        qemu.add_device("qemu64-x86_64-cpu", **place, **{feature: True})
    qemu.add_device("qemu64-x86_64-cpu", **place)
