#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: lint.sh [format|tidy|shell|python|licence|layers]...
#
# Runs these checks, or all, over every source file.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

# Shell scripts are known by their name or by their first line.
shell_files() {
    local file

    project_files '*' | while IFS= read -rd '' file; do
        if [[ $file == *.sh ]] || head -n 1 "$file" | grep -qE '^#!.*[/ ](ba)?sh$'; then
            printf '%s\0' "$file"
        fi
    done
}

check_format() {
    project_files '*.[ch]' | xargs -0 clang-format --dry-run -Werror
}

# Covers what meson compiles, which leaves out the kernel modules.
check_tidy() {
    scripts/build.sh || return
    python3 -c '
import json, os
for entry in json.load(open("build/compile_commands.json")):
    path = os.path.relpath(os.path.join(entry["directory"], entry["file"]))
    if not path.startswith("build/"):
        print(path)' | sort -u |
        xargs -d '\n' -n 4 -P "$(nproc)" clang-tidy --quiet -p build 2>&1 |
        { grep -v 'warnings\? generated' || true; }
}

check_shell() {
    shell_files | xargs -0 shellcheck --external-sources
}

check_python() {
    local status=0

    project_files '*.py' | xargs -0 flake8 || status=1
    project_files '*.py' | xargs -0 mypy || status=1
    return "$status"
}

check_licence() {
    local file status=0

    while IFS= read -rd '' file; do
        if [[ -s $file ]] && ! head -n 2 "$file" | grep -q SPDX-License-Identifier; then
            echo "$file: no SPDX line at the top"
            status=1
        fi
    done < <(project_files '*.[ch]' '*.py' && shell_files)
    return "$status"
}

check_layers() {
    python3 scripts/layers.py hostd
}

cd "$root"
(($# > 0)) || set -- format shell python licence layers tidy
failed=()
for check in "$@"; do
    declare -F "check_$check" >/dev/null ||
        die "there is no check '$check'; choose from format, tidy, shell, python, licence and layers"
    say "lint: $check"
    "check_$check" || failed+=("$check")
done
((${#failed[@]} == 0)) || die "lint failed: ${failed[*]}"
