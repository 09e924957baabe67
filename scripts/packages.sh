#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: packages.sh GROUP... | --to-build DIR
#
# Installs what is missing from these groups of packages.txt, or what the Debian source package in
# DIR needs to build its programs.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

wanted() {
    local group

    for group in "$@"; do
        awk -v group="$group" -v release="$(debian_release)" \
            '$1 == group || $1 == group "/" release { for (i = 2; i <= NF; i++) print $i }' \
            "$root/scripts/packages.txt"
        [[ $group != build ]] || "$root/scripts/build-qemu.sh" --packages
    done
}

installed() {
    dpkg-query -W -f '${db:Status-Status} ${Package}\n' | awk '$1 == "installed" { print $2 }'
}

find_missing() {
    if [[ $1 == --to-build ]]; then
        missing=()
        dpkg-checkbuilddeps -B "$2/debian/control" 2>/dev/null || missing=(--arch-only "$2")
        return
    fi
    mapfile -t missing < <(comm -23 <(wanted "$@" | sort -u) <(installed | sort -u))
}

[[ -n $(debian_release) ]] || needs_debian
find_missing "$@"
((${#missing[@]} > 0)) || exit 0

mkdir -p "$cache"
exec 9>"$cache/packages.lock"
flock 9
find_missing "$@"
((${#missing[@]} > 0)) || exit 0

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 -o Acquire::Retries=3)
verb=install what=${missing[*]}
[[ $1 != --to-build ]] || verb=build-dep what="those that Debian builds QEMU with"
if ((EUID != 0)); then
    command -v sudo >/dev/null ||
        die "packages are missing; as root, run: apt-get $verb ${missing[*]}"
    apt=(sudo "${apt[@]}")
fi
say "installing Debian packages: $what"
# A third party's source may be out of reach while Debian's is not.
"${apt[@]}" update >"$cache/packages.log" 2>&1 ||
    say "apt-get update failed for some source; trying with the lists that there are"
apt+=(--yes --no-remove --no-install-recommends)
# apt would choose the headers of JACK 1, which conflict with it.
if [[ $verb == build-dep ]] && installed | grep -x libjack-jackd2-0 >/dev/null; then
    logged "$cache/packages.log" "${apt[@]}" install libjack-jackd2-dev
fi
(logged "$cache/packages.log" "${apt[@]}" "$verb" "${missing[@]}") ||
    die "where they conflict with this machine's packages, use ./run --debian $(debian_release) COMMAND"
