#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Notes whether apt knows of a newer QEMU than the one that vmtier-qemu was built from. apt runs this
# after each update and install; vmtierd and `vmtier doctor` read the note.
set -eu
export LC_ALL=C
dir=/var/lib/vmtier-qemu

built=$(dpkg-query -W -f '${Built-Using}' vmtier-qemu | sed -n 's/^qemu (= \(.*\))$/\1/p')
[ -n "$built" ] || exit 0
# This package has the version of the source. Its candidate follows the operator's pins.
newest=$(apt-cache policy qemu-system-data | sed -n 's/^ *Candidate: \([0-9]\)/\1/p')
behind=false
if dpkg --compare-versions "$newest" gt "$built"; then
    behind=true
fi

mkdir -p "$dir"
printf '[vmtier]\nversion=1\nbuilt=%s\nnewest=%s\nbehind=%s\n' "$built" "$newest" "$behind" \
    >"$dir/updates.$$"
chmod 644 "$dir/updates.$$"
mv "$dir/updates.$$" "$dir/updates"
