#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: debian-disk.sh [--newest] PACKAGE...
#
# Prints the path of an ext4 image of a small Debian with systemd and these packages: this machine's
# release, or with --newest Debian 13 and its backports. It is in the cache, so give it to QEMU with
# snapshot=on or under an overlay.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/mirror.sh
. "$root/scripts/mirror.sh"

newest=false
if [[ ${1-} == --newest ]]; then
    newest=true
    shift
fi
packages=(systemd-sysv "$@")
sudo=()
((EUID == 0)) || sudo=(sudo)

make_disk() {
    local sources suite

    say "making a Debian disk with ${packages[*]}"
    # shellcheck disable=SC2016 # apt expands these.
    mapfile -t sources < <(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' \
        'Origin: Debian' 'Identifier: Packages' | sort -u)
    suite=$(codename)
    if $newest; then
        suite=trixie
        mapfile -t sources < <(mirror_sources deb trixie trixie-backports)
    fi
    # In a mount namespace, so that none of its mounts is there when the tree is deleted.
    logged "$1/log" "${sudo[@]}" unshare --mount mmdebstrap --variant=apt \
        --include "${packages[*]}" --dpkgopt=force-unsafe-io \
        --dpkgopt='path-exclude=/usr/share/locale/*' "$suite" "$1/tree" "${sources[@]}"
    truncate --size 4G "$1/disk.img"
    "${sudo[@]}" mkfs.ext4 -q -O ^has_journal -d "$1/tree" "$1/disk.img"
    "${sudo[@]}" rm -rf --one-file-system "$1/tree"
}

if $newest; then
    key=$(echo "${packages[*]}" | digest)-newest
else
    key=$(apt-cache show --no-all-versions "${packages[@]}" | grep -E '^(Package|Version):' | digest)-4g
fi
cached "debian-$key" make_disk >/dev/null
echo "$cache/debian-$key/disk.img"
