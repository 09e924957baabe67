#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build-package.sh [DIR]
#
# Builds the guest's Debian package into DIR (default: build/packages) and prints its path.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"

output=${1:-$root/build/packages}
version=$(sed -n "s/^ *version: '\(.*\)',\$/\1/p" "$root/meson.build")
"$root/scripts/packages.sh" agent >&2
mkdir -p "$output"
output=$(realpath "$output")

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cp -r "$root/guest-agent" "$stage/source"
cp -r "$root/include" "$stage/source"
cd "$stage/source"
cat >debian/changelog <<END
vmtier-agent ($version) unstable; urgency=medium

  * The guest agent of vmtier $version.

 -- $(sed -n 's/^Maintainer: //p' debian/control)  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
END

DEB_BUILD_OPTIONS=noautodbgsym logged "$output/vmtier-agent.log" \
    dpkg-buildpackage --build=binary --no-sign
rm "$output/vmtier-agent.log"
cp "$stage"/*.deb "$output"
echo "$output/$(basename "$stage"/*.deb)"
