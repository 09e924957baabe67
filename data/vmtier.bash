# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
#
# Bash completion for vmtier. Commands and options come from its --help.

# Offers the lines of standard input that start with the current word. VM names come from outside,
# so they never pass through compgen -W, which would expand them.
_vmtier_offer() {
    local line

    while IFS= read -r line; do
        if [[ $line == "$1"* ]]; then
            printf -v line %q "$line"
            COMPREPLY+=("$line")
        fi
    done
}

_vmtier_files() {
    compopt -o default 2>/dev/null
}

# _vmtier_vms PROGRAM RUNTIME_DIR
_vmtier_vms() {
    timeout 2 "$1" ${2:+--runtime-dir "$2"} status --json 2>/dev/null |
        sed -n 's/^ *"name" *: "\([^"\\]*\)",$/\1/p'
}

_vmtier() {
    local program=$1 current=$2 previous=$3 runtime_dir='' command='' operands=0 i

    COMPREPLY=()
    [[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD - 2]}
    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        --json | --prepare | --unprepare | --once | --step | --yes | --undo) ;;
        -*)
            [[ ${COMP_WORDS[i + 1]} == = ]] && ((i++))
            [[ ${COMP_WORDS[i]} == --runtime-dir || ${COMP_WORDS[i - 1]} == --runtime-dir ]] &&
                runtime_dir=${COMP_WORDS[i + 1]}
            ((i++))
            ;;
        *) if [[ $command ]]; then ((operands++)); else command=${COMP_WORDS[i]}; fi ;;
        esac
    done

    if ((i > COMP_CWORD)); then
        case $previous in
        --class) _vmtier_offer "$current" < <(printf '%s\n' lc be off) ;;
        --engine) _vmtier_offer "$current" < <(printf '%s\n' auto pager kernel) ;;
        --sort) _vmtier_offer "$current" < <(printf '%s\n' name resident swap-ins p99) ;;
        --policy) _vmtier_offer "$current" < <(printf '%s\n' reuse clock mglru) ;;
        --runtime-dir | --svg | --qemu | --swap-file) _vmtier_files ;;
        esac
    elif [[ $current == -* ]]; then
        _vmtier_offer "$current" < <("$program" ${command:+"$command"} --help 2>/dev/null |
            sed -n 's/^  \(-., \)\{0,1\}\(--[a-z-]*\).*/\2/p')
    else
        case $command:$operands in
        :0) _vmtier_offer "$current" < <("$program" --help |
            sed -n '/^Commands:/,/^$/s/^  \([a-z]*\).*/\1/p') ;;
        set:0 | check:0)
            _vmtier_offer "$current" < <(_vmtier_vms "$program" "$runtime_dir")
            [[ $command == check ]] && _vmtier_files
            ;;
        status:0 | reclaim:0 | release:0 | map:0 | trace:0)
            _vmtier_offer "$current" < <(_vmtier_vms "$program" "$runtime_dir")
            ;;
        budget:0) _vmtier_offer "$current" <<<auto ;;
        reclaim:1) _vmtier_offer "$current" <<<all ;;
        tier:0) _vmtier_offer "$current" < <(printf '%s\n' list add drain) ;;
        tier:1 | trace:1 | replay:0) _vmtier_files ;;
        esac
    fi
    return 0
}

complete -F _vmtier vmtier
