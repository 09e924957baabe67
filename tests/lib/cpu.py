# SPDX-License-Identifier: GPL-2.0-or-later
"""The CPU that guests get."""

MODEL = "qemu64"
# QEMU 7.2's TCG runs CMPXCHG16B without first storing how the flags were last computed, so an
# operand of an earlier instruction can end up in RFLAGS. In Linux's slab allocator that is a
# pointer. If an interrupt or a nested page fault then saves and reloads the flags, its bits stay
# set, and the guest crashes.
MISEMULATED = "cx16"
# Emulation offers svm unasked, and the pager refuses a KVM guest that has it.
HIDDEN = ("svm", MISEMULATED)


def guest_cpu_option() -> str:
    """The value of QEMU's -cpu."""
    return ",-".join([MODEL, *HIDDEN])


def guest_cpu_xml() -> str:
    """The first children of libvirt's <cpu>."""
    features = "".join(f"<feature policy='disable' name='{name}'/>" for name in HIDDEN)
    return f"<model>{MODEL}</model>{features}"
