#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build-module.sh RELEASE
#
# Builds the guest module for one of Debian's kernels, named as `uname -r` would in the guest, and
# prints its path. The kernel's headers are unpacked into the cache. Nothing is installed or loaded.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"

(($# == 1)) || die "usage: $0 RELEASE, such as 6.1.0-40-amd64"
readonly release=$1 sources=${VMTIER_MODULE_SOURCES:-$root/guest-agent/module}
readonly headers=linux-headers-$release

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

build() {
    local dir=$1

    say "building the guest module for Linux $release"
    cp "$sources"/Kbuild "$sources"/*.[ch] "$dir"
    # Type information needs pahole, and only debuggers want it.
    logged "$dir/log" make -C "$cache/$headers/usr/src/$headers" M="$dir" -j "$(nproc)" \
        KCFLAGS=-Werror CONFIG_DEBUG_INFO_BTF_MODULES= modules
    strip --strip-debug "$dir/vmtier_guest.ko"
    find "$dir" -mindepth 1 ! -name vmtier_guest.ko -delete
}

name=guest-module-$release-$(cat "$sources"/Kbuild "$sources"/*.[ch] | digest)
cached "$headers" unpack_headers >/dev/null
cached "$name" build >/dev/null
echo "$cache/$name/vmtier_guest.ko"
