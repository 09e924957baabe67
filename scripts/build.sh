#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: build.sh [--setup] [DIR [MESON_OPTION]...]
#
# Builds into DIR (default: build), or only sets it up. In CI, a warning is an error.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

targets=()
if [[ ${1-} == --setup ]]; then
    targets=(build.ninja)
    shift
fi
dir=$root/${1:-build}
options=("${@:2}")
[[ -z ${CI-} ]] || options+=(-Dwerror=true)

mkdir -p "$dir"
exec 9>"$dir/lock"
flock 9
[[ -e $dir/build.ninja ]] || logged "$dir/setup.log" meson setup "${options[@]}" "$dir" "$root"
if [[ -t 1 ]]; then
    ninja -C "$dir" "${targets[@]}"
else
    ninja -C "$dir" --quiet "${targets[@]}"
fi
