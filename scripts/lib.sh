# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
#
# What ./run and its parts share. Source it from bash.
set -euo pipefail

# Debian's Python and tools, whatever else is installed.
export PATH=/usr/bin:/usr/sbin:$PATH

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/vmtier

say() {
    echo "vmtier: $*" >&2
}

die() {
    say "$*"
    exit 1
}

# Prints 12 or 13, or nothing on any other system.
debian_release() {
    grep -qsx ID=debian /etc/os-release || return 0
    sed -n 's/^VERSION_ID="\(1[23]\)"$/\1/p' /etc/os-release
}

codename_of() {
    case $1 in
    12) echo bookworm ;;
    13) echo trixie ;;
    *) needs_debian ;;
    esac
}

codename() {
    codename_of "$(debian_release)"
}

# Prints the version of QEMU that this machine's Debian has.
debian_qemu() {
    if [[ $(debian_release) == 13 ]]; then echo 10.0; else echo 7.2; fi
}

needs_debian() {
    die "./run installs packages, and builds QEMU, test guests and .deb files, on Debian 12 and 13 only.
vmtier, its host module and the kernel engine need nothing of Debian's. With the libraries that
docs/install.md lists:

    meson setup build -Dtests=false
    meson compile -C build
    sudo meson install -C build

'meson setup build && meson test -C build' runs the unit tests. docs/install.md also says how to
build the module, and QEMU for the pager."
}

# A short cache key for standard input.
digest() {
    sha256sum | cut -c 1-16
}

# logged LOG COMMAND...: runs COMMAND with its output in LOG, which is shown only if it fails.
logged() {
    local log=$1

    shift
    "$@" >"$log" 2>&1 || {
        tail -n 40 "$log" >&2
        die "'$*' failed; its output is in $log"
    }
}

# cached NAME COMMAND...: prints the path of the cache entry NAME, a directory. If there is none
# yet, `COMMAND... DIR` fills it first. An entry appears whole or not at all, and is made only once
# however many checkouts ask for it. The command runs under `set -e`, so do not call this in `$()`
# or in a condition, where bash turns that off.
cached() {
    local entry=$cache/$1 lock

    shift
    if [[ ! -d $entry ]]; then
        mkdir -p "$cache"
        exec {lock}>"$entry.lock"
        flock -n "$lock" || {
            say "waiting for another process to finish $entry"
            flock "$lock"
        }
        if [[ ! -d $entry ]]; then
            rm -rf "$entry.part"
            mkdir "$entry.part"
            "$@" "$entry.part" >&2
            mv "$entry.part" "$entry"
        fi
        exec {lock}>&-
    fi
    echo "$entry"
}

# Prints the project's files that match the patterns, each followed by a NUL. Works without git.
project_files() {
    local pattern tests=(-false)

    for pattern in "$@"; do
        tests+=(-o -name "$pattern")
    done
    (cd "$root" && find . \( -path ./.git -o -path './build*' \) -prune -o \
        -type f \( "${tests[@]}" \) -printf '%P\0' | sort -z)
}
