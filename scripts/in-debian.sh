#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: in-debian.sh 12|13 COMMAND...
#
# Runs a command as root in a plain Debian of that release, which debootstrap makes once in the
# cache. Of this machine it sees the devices, the network and the checkout, where build/debian-N
# stands in for build. What it installs stays in that root, and starts no service.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/mirror.sh
. "$root/scripts/mirror.sh"

(($# >= 2)) || die "usage: $0 12|13 COMMAND..."
readonly release=$1
suite=$(codename_of "$release")
sudo=()
((EUID == 0)) || sudo=(sudo)

make_root() {
    say "making a Debian $release with debootstrap"
    mirror_sources deb "$suite" >"$1/sources.list"
    # In a mount namespace, so that a failure leaves no mount in the tree.
    logged "$1/log" "${sudo[@]}" unshare --mount debootstrap --variant=minbase "$suite" "$1/root" \
        "$(mirror_of)"
    printf '#!/bin/sh\nexit 101\n' >"$1/policy-rc.d"
    echo force-unsafe-io >"$1/unsafe-io"
    "${sudo[@]}" install -m 644 "$1/sources.list" "$1/root/etc/apt"
    "${sudo[@]}" install -m 644 "$1/unsafe-io" "$1/root/etc/dpkg/dpkg.cfg.d"
    "${sudo[@]}" install "$1/policy-rc.d" "$1/root/usr/sbin"
}

# enter TREE CHECKOUT BUILD COMMAND...: in a new mount namespace. After a chroot, libvirt and the
# tests could make no namespaces of their own.
enter() {
    local tree=$1 checkout=$2 build=$3 path

    set -e
    mount --bind "$tree" "$tree"
    for path in /dev /proc /sys; do
        mount --rbind "$path" "$tree$path"
    done
    mount -t tmpfs -o mode=755 run "$tree/run"
    mkdir -p "$tree$checkout"
    mount --bind "$checkout" "$tree$checkout"
    mount --bind "$build" "$tree$checkout/build"
    cp --remove-destination --dereference /etc/resolv.conf /etc/hosts "$tree/etc"
    cd "$tree"
    pivot_root . mnt
    umount --lazy /mnt
    cd "$checkout"
    exec "${@:4}"
}

"$root/scripts/packages.sh" root
cached "root-$suite" make_root >/dev/null
mkdir -p "$root/build/debian-$release"
mapfile -t kept < <(env | grep -iE '^(CI|TERM|https?_proxy|no_proxy|VMTIER_(ACCEL|TIMEOUT))=')
exec "${sudo[@]}" unshare --mount --propagation=private env -i "${kept[@]}" HOME=/root \
    PATH=/usr/bin:/usr/sbin LANG=C.UTF-8 bash -c "$(declare -f enter); enter \"\$@\"" - \
    "$cache/root-$suite/root" "$root" "$root/build/debian-$release" "${@:2}"
