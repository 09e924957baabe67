#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: release.sh COMMIT
#
# Builds a release from the checkout's history, once, and prints the folder that has its sources and
# its build/, with its own patched QEMU.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

(($# == 1)) || die "name the release's commit"
commit=$1

build_release() {
    local dir=$1

    # Through sudo, the checkout is another user's.
    git -c "safe.directory=$root" -C "$root" archive --output="$dir/source.tar" "$commit" ||
        die "release $commit is not in this checkout's history; run: git fetch --unshallow"
    say "building release $commit"
    tar -C "$dir" -xf "$dir/source.tar"
    rm "$dir/source.tar"
    logged "$dir/log" meson setup "$dir/build" "$dir"
    logged "$dir/log" ninja -C "$dir/build" hostd/vmtierd cli/vmtier tests/client/native-vm \
        guest-agent/vmtier-agent-static
    "$root/scripts/build-qemu.sh" --project "$dir" --output "$dir/build/qemu"
}

cached "release-$commit-$(cc --version | digest)" build_release
