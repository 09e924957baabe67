#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: unit.sh [NAME]...
#
# Runs suite "unit" under ASan and UBSan, and suite "threads" under TSan.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

export UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1
export TSAN_OPTIONS=halt_on_error=1
# GLib's own allocator hides errors from the sanitizers.
export G_SLICE=always-malloc

# run_suite NAME SANITIZERS SUITE [TEST]...
run_suite() {
    local name=$1 sanitizers=$2 suite=$3 dir=build/$1 status=0

    shift 3
    say "unit tests with -fsanitize=$sanitizers"
    rm -f "$dir/meson-logs/testlog.json" "build/results/$name.json"
    scripts/build.sh --setup "$dir" "-Db_sanitize=$sanitizers" -Db_lundef=false || return
    # GCC 12's sanitizers fail at random where the kernel randomizes addresses by over 28 bits.
    setarch --addr-no-randomize meson test -C "$dir" --suite "$suite" --print-errorlogs \
        --timeout-multiplier 10 "$@" | grep -Ev '^\[[0-9]+/[0-9]+\] ' || status=1
    if [[ -e $dir/meson-logs/testlog.json ]]; then
        cp "$dir/meson-logs/testlog.json" "build/results/$name.json"
    fi
    return "$status"
}

cd "$root"
mkdir -p build/results
failed=0
run_suite asan address,undefined unit "$@" || failed=1
run_suite tsan thread threads "$@" || failed=1
exit "$failed"
