#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: fuzz.sh [LIBFUZZER_OPTION]...
#
# Runs libFuzzer on both ends of the agent protocol, by default for a minute. The corpus and any
# input that fails are kept in build/fuzz-agent.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"

dir=$root/build/fuzz-agent
cd "$root"
scripts/packages.sh build test
mkdir -p "$dir/corpus"
read -ra glib < <(pkg-config --cflags --libs glib-2.0)
clang -std=gnu11 -D_GNU_SOURCE -g -O1 -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all \
    -Iinclude -Ihostd -Iguest-agent -o "$dir/fuzz" tests/unit/notify/{fuzz,fakes}.c \
    hostd/notify/{delta,peer}.c guest-agent/session.c "${glib[@]}"
exec "$dir/fuzz" -max_total_time=60 -artifact_prefix="$dir/" "$@" "$dir/corpus"
