#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: install-config.sh EXAMPLE ETC_DIR TIER_DIR
#
# The part of `meson install` that must leave the operator's own settings alone.
set -eu

config=${DESTDIR-}$2/vmtier/vmtier.conf

if [ -e "$config" ]; then
    echo "Keeping $config"
else
    echo "Installing $config"
    install -d -m 755 "${config%/*}"
    TIER=$3 awk '$0 == "path = /var/lib/vmtier" { $0 = "path = " ENVIRON["TIER"] } 1' "$1" >"$config"
    chmod 644 "$config"
fi

# A package does this when it is installed.
[ -n "${DESTDIR-}" ] || "$(dirname "$0")/apparmor-include.sh" add "$2/apparmor.d"
