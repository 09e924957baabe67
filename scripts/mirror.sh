# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
#
# Reaches any Debian suite on the mirrors that this machine uses, and leaves its apt state alone.
# Source it after lib.sh.

# mirror_of [-security]: prints the address from which this machine has its own release, or that
# release's security updates.
mirror_of() {
    # shellcheck disable=SC2016 # apt expands it.
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $(codename)${1-}" |
        sort -u | sed -n 1p
}

# mirror_sources TYPE SUITE...: prints lines for apt. A release comes with its updates.
mirror_sources() {
    local type=$1 suite main security

    main=$(mirror_of)
    security=$(mirror_of -security)
    [[ -n $main ]] || die "apt knows no mirror of Debian; add one if need be, and run apt-get update"
    for suite in "${@:2}"; do
        echo "$type $main $suite main"
        [[ $suite == *-* ]] || echo "$type $main $suite-updates main"
        [[ $suite == *-* || -z $security ]] || echo "$type $security $suite-security main"
    done
}

# open_mirror DIR TYPE SUITE...: fetches those lists into DIR. apt-get and apt-cache use them when
# they are given "${mirror[@]}".
open_mirror() {
    local dir=$1 keyring=/usr/share/keyrings/debian-archive-keyring.gpg

    mkdir -p "$dir"/{parts,lists/partial,cache}
    mirror_sources "${@:2}" >"$dir/sources.list"
    sed -i "s| | [signed-by=$keyring] |" "$dir/sources.list"
    mirror=(
        -o "Dir::Etc::SourceList=$dir/sources.list" -o "Dir::Etc::SourceParts=$dir/parts"
        -o "Dir::State::Lists=$dir/lists" -o "Dir::Cache=$dir/cache" -o Dir::State::status=/dev/null
        -o Acquire::Retries=3 -o Acquire::Languages=none
    )
    logged "$dir/log" apt-get "${mirror[@]}" --error-on=any update
}

# newest_source PACKAGE: prints its highest version in the lists of open_mirror.
newest_source() {
    local version newest=

    for version in $(apt-cache "${mirror[@]}" showsrc --only-source "$1" | sed -n 's/^Version: //p'); do
        dpkg --compare-versions "$version" le "$newest" || newest=$version
    done
    [[ -n $newest ]] || die "the mirror has no source of $1; name another in apt's sources"
    echo "$newest"
}
