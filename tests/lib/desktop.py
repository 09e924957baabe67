# SPDX-License-Identifier: GPL-2.0-or-later
"""What virt-manager gives a new domain, and the QEMU that is complete enough for it."""

from .base import BUILD

COMPLETE_QEMU = BUILD / "qemu-complete/bin/qemu-system-x86_64"

DEVICES = """
<tpm model='tpm-crb'><backend type='emulator' version='2.0'/></tpm>
<graphics type='spice'><listen type='none'/></graphics>
<channel type='spicevmc'><target type='virtio' name='com.redhat.spice.0'/></channel>
<redirdev bus='usb' type='spicevmc'/>
<video><model type='qxl'/></video>
<sound model='ich9'/>
<input type='tablet' bus='usb'/>
<rng model='virtio'><backend model='random'>/dev/urandom</backend></rng>
<memballoon model='virtio'/>
"""
