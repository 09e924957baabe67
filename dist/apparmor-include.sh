#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: apparmor-include add|remove [APPARMOR_DIR]
#
# Makes the profiles of libvirt's domains include vmtier's rules, from their next start on.
# libvirt 9.0 reads no directory of rules, so this takes a line in its file of local additions.
set -eu

file=${2:-/etc/apparmor.d}/local/abstractions/libvirt-qemu
line='include if exists <abstractions/libvirt-qemu.d/vmtier>'

case ${1-} in
add)
    if ! grep -qsxF "$line" "$file"; then
        mkdir -p "${file%/*}"
        # The operator's last line may lack its end.
        [ ! -s "$file" ] || [ -z "$(tail -c 1 "$file")" ] || echo >>"$file"
        echo "$line" >>"$file"
    fi
    ;;
remove)
    # The file stays: without it, libvirt starts no domain.
    [ ! -e "$file" ] || sed -i --follow-symlinks "\\|^$line\$|d" "$file"
    ;;
*)
    echo "usage: $0 add|remove [APPARMOR_DIR]" >&2
    exit 2
    ;;
esac
