#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: python.sh ARGUMENT...
#
# Runs Debian's Python with the harness on its path, and with the right to handle kernel faults
# through a userfaultfd, which the pager needs: through sudo, if this user lacks it.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

may_use_userfaultfd() {
    ((EUID == 0)) || [[ -r /dev/userfaultfd && -w /dev/userfaultfd ]] ||
        grep -qsx 1 /proc/sys/vm/unprivileged_userfaultfd
}

export PYTHONPATH=$root PYTHONDONTWRITEBYTECODE=1 XDG_CACHE_HOME=${cache%/*}
if may_use_userfaultfd; then
    exec /usr/bin/python3 "$@"
fi

command -v sudo >/dev/null ||
    die "the pager needs /dev/userfaultfd; as root, run: chown $(id -un) /dev/userfaultfd"
say "using sudo, since $(id -un) may not open /dev/userfaultfd"
mapfile -t kept < <(env | grep -E '^(PATH|PYTHON[A-Z]*|XDG_CACHE_HOME|CI|VMTIER_[A-Z_]*)=')
# What root writes to the cache and to build/ goes back to the user.
trap 'sudo chown -R --from=0 "$EUID:$(id -g)" "$cache" "$root/build"' EXIT
sudo env "${kept[@]}" /usr/bin/python3 "$@"
