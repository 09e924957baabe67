#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: packages.sh GROUP...
#
# Installs what is missing from these groups of packages.txt.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

wanted() {
    local group

    for group in "$@"; do
        awk -v group="$group" '$1 == group { for (i = 2; i <= NF; i++) print $i }' \
            "$root/scripts/packages.txt"
        [[ $group != build ]] || "$root/scripts/build-qemu.sh" --packages
    done
}

installed() {
    dpkg-query -W -f '${db:Status-Status} ${Package}\n' | awk '$1 == "installed" { print $2 }'
}

find_missing() {
    mapfile -t missing < <(comm -23 <(wanted "$@" | sort -u) <(installed | sort -u))
}

command -v apt-get >/dev/null ||
    die "./run needs Debian 12; elsewhere, install the libraries yourself and use meson directly"
find_missing "$@"
((${#missing[@]} > 0)) || exit 0

mkdir -p "$cache"
exec 9>"$cache/packages.lock"
flock 9
find_missing "$@"
((${#missing[@]} > 0)) || exit 0

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 -o Acquire::Retries=3)
if ((EUID != 0)); then
    command -v sudo >/dev/null ||
        die "packages are missing; as root, run: apt-get install ${missing[*]}"
    apt=(sudo "${apt[@]}")
fi
say "installing Debian packages: ${missing[*]}"
# A third party's source may be out of reach while Debian's is not.
"${apt[@]}" update >"$cache/packages.log" 2>&1 ||
    say "apt-get update failed for some source; trying with the lists that there are"
logged "$cache/packages.log" "${apt[@]}" install --yes --no-install-recommends "${missing[@]}"
