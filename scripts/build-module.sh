#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build-module.sh guest|host RELEASE|checked|newest
#
# Builds the guest's or the host's module and prints its path. RELEASE is one of this Debian's
# kernels, as `uname -r` would name it. "checked" and "newest" are those of kernel.sh; the latter
# gets the compiler of Debian 13. Headers are unpacked into the cache. Nothing is installed or loaded.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/mirror.sh
. "$root/scripts/mirror.sh"

case $#-${1-} in
2-guest) sources=("${VMTIER_MODULE_SOURCES:-$root/guest-agent/module}"/{Kbuild,*.[ch]}) ;;
2-host)
    sources=("${VMTIER_HOST_MODULE_SOURCES:-$root/host-module}"/{Kbuild,*.c}
        "$root/include/vmtier/host-module.h")
    ;;
*) die "usage: $0 guest|host RELEASE, such as 6.1.0-40-amd64" ;;
esac
readonly module=vmtier_$1.ko release=$2
# Type information needs pahole, and only debuggers want it.
readonly flags=(-j "$(nproc)" KCFLAGS=-Werror CONFIG_DEBUG_INFO_BTF_MODULES= modules)
sudo=()
((EUID == 0)) || sudo=(sudo)

unpack_headers() {
    local dir=$1 parts package

    say "downloading $headers"
    cd "$dir"
    logged log apt-get -o Acquire::Retries=3 download "$headers"
    mapfile -t parts < <(dpkg-deb --field ./*.deb Depends | grep -oE 'linux-(headers|kbuild)-[^ ,]+')
    logged log apt-get -o Acquire::Retries=3 download "${parts[@]}"
    for package in *.deb; do
        dpkg-deb --extract "$package" .
    done
    rm ./*.deb log
    sed -i "s|/usr/src/|$cache/$headers/usr/src/|" "usr/src/$headers/Makefile"
}

make_newest_root() {
    say "making a Debian 13 with the newest kernel's headers"
    mirror_sources deb trixie trixie-backports >"$1/sources.list"
    logged "$1/log" "${sudo[@]}" unshare --mount mmdebstrap --variant=apt \
        --aptopt='APT::Default-Release "trixie-backports"' --include "gcc,make,$headers" \
        --dpkgopt=force-unsafe-io trixie "$1/root" "$1/sources.list"
}

build() {
    local dir=$1

    say "building $module for Linux $release"
    cp "${sources[@]}" "$dir"
    if [[ $release == newest ]]; then
        # shellcheck disable=SC2016 # for the inner shell
        logged "$dir/log" "${sudo[@]}" unshare --mount sh -c \
            'mount --bind "$0" "$1/mnt" && mount -t proc proc "$1/proc" && exec chroot "$@"' \
            "$dir" "$newest_root" \
            make -C "${tree#"$newest_root"}" M=/mnt "${flags[@]}"
    else
        logged "$dir/log" make -C "$tree" M="$dir" "${flags[@]}"
        strip --strip-debug "$dir/$module"
    fi
    find "$dir" -mindepth 1 ! -name "$module" -delete
}

case $release in
checked)
    tree=$("$root/scripts/kernel.sh" checked)/headers
    ;;
newest)
    headers=linux-headers-$(cat "$("$root/scripts/kernel.sh" newest)/release")
    newest_root=$cache/root-$headers/root
    cached "root-$headers" make_newest_root >/dev/null
    tree=$newest_root/usr/src/$headers
    ;;
*)
    headers=linux-headers-$release
    tree=$cache/$headers/usr/src/$headers
    cached "$headers" unpack_headers >/dev/null
    ;;
esac
name=$1-module-$release-$({ echo "$tree" && cat "${sources[@]}"; } | digest)
cached "$name" build >/dev/null
echo "$cache/$name/$module"
