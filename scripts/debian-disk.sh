#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: debian-disk.sh PACKAGE...
#
# Prints the path of an ext4 image of a small Debian 12 with systemd and these packages. It is in the
# cache, so give it to QEMU with snapshot=on.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

packages=(systemd-sysv "$@")
sudo=()
((EUID == 0)) || sudo=(sudo)

make_disk() {
    local sources

    say "making a Debian disk with ${packages[*]}"
    # shellcheck disable=SC2016 # apt expands these.
    mapfile -t sources < <(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' \
        'Origin: Debian' 'Identifier: Packages' | sort -u)
    # In a mount namespace, so that none of its mounts is there when the tree is deleted.
    logged "$1/log" "${sudo[@]}" unshare --mount mmdebstrap --variant=apt \
        --include "${packages[*]}" --dpkgopt=force-unsafe-io \
        --dpkgopt='path-exclude=/usr/share/locale/*' bookworm "$1/tree" "${sources[@]}"
    truncate --size 2G "$1/disk.img"
    "${sudo[@]}" mkfs.ext4 -q -O ^has_journal -d "$1/tree" "$1/disk.img"
    "${sudo[@]}" rm -rf --one-file-system "$1/tree"
}

key=$(apt-cache show --no-all-versions "${packages[@]}" | grep -E '^(Package|Version):' | digest)
cached "debian-$key" make_disk >/dev/null
echo "$cache/debian-$key/disk.img"
