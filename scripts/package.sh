#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: package.sh [DIR]
#
# Builds the host's Debian packages, vmtier, vmtier-dkms and vmtier-qemu, into DIR (default:
# build/packages) and prints their paths.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

output=$(realpath -m "${1:-$root/build/packages}")
version=$(dpkg-parsechangelog --file "$root/debian/changelog" --show-field Version)
grep -qF "version: '$version'," "$root/meson.build" ||
    die "debian/changelog is at $version, and meson.build is not; give both one version"

# Here its progress shows, and it may install what it needs. The package build finds it in the cache.
"$root/scripts/build-qemu.sh" --complete --output "$root/build/qemu-complete" >/dev/null

# dpkg-buildpackage writes into the tree and beside it, so it gets a copy.
stage=$root/build/package-stage
mkdir -p "$output" "$stage"
exec 9>"$stage.lock"
flock 9
trap 'rm -rf "$stage"' EXIT
project_files '*' | rsync -a --from0 --files-from=- "$root" "$stage/source"

say "building the packages vmtier, vmtier-dkms and vmtier-qemu"
cd "$stage/source"
DEB_BUILD_OPTIONS="noautodbgsym ${DEB_BUILD_OPTIONS-}" logged "$stage.log" \
    dpkg-buildpackage --build=binary --no-sign
for package in "$stage"/*.deb; do
    name=${package##*/}
    rm -f "$output/${name%%_*}"_*.deb
    mv "$package" "$output"
    echo "$output/$name"
done
