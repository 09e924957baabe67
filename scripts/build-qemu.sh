#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Builds Debian's QEMU with our patches, and leaves it as OUTPUT/bin/qemu-system-x86_64.
#
# The cache holds one build tree for each set of sources, compiler and options, and one binary for
# each state of the patches. A change to the patches recompiles only what it touches.
set -euo pipefail

# Debian's Python, whatever else is installed.
export PATH=/usr/bin:$PATH

root=$(cd "$(dirname "$0")/.." && pwd)
readonly root program=qemu-system-x86_64
readonly cache=${XDG_CACHE_HOME:-$HOME/.cache}/vmtier
readonly kept_binaries=16
packages=(
    bison build-essential bzip2 dpkg-dev flex ipxe-qemu libaio-dev libattr1-dev libcap-ng-dev
    libfdt-dev libglib2.0-dev libnuma-dev libpixman-1-dev libseccomp-dev libslirp-dev liburing-dev
    meson ninja-build pkg-config qemu-system-data rsync seabios zlib1g-dev
)
# Firmware paths outside the prefix stay absolute, so the binary runs from anywhere.
options=(
    --target-list=x86_64-softmmu --prefix=/opt/vmtier --with-pkgversion=vmtier
    --firmwarepath=/usr/share/qemu:/usr/share/seabios:/usr/lib/ipxe/qemu
    --with-git-submodules=ignore --disable-install-blobs --disable-debug-info --disable-werror
    --without-default-features --enable-fdt=system --enable-kvm --enable-tcg
    --enable-linux-aio --enable-linux-io-uring --enable-seccomp --enable-slirp --enable-numa
    --enable-vhost-kernel --enable-vhost-net --enable-vhost-user --enable-vhost-vdpa
    --enable-virtfs --enable-attr --enable-cap-ng --enable-multiprocess --enable-vnc
)

version=7.2
output=$root/build/qemu
patches=()
extra_patches=()

usage() {
    cat <<END
Usage: $0 [--version V] [--output DIR] [--patch FILE]... | --packages | --source DIR

  --version V    7.2 (the default) from Debian 12, or 10.0 from Debian 13
  --output DIR   leave DIR/bin/$program (default: build/qemu)
  --patch FILE   apply FILE after the series
  --packages     list the Debian packages that the build needs
  --source DIR   put the patched sources in DIR, and build nothing
END
}

say() {
    echo "qemu: $*" >&2
}

die() {
    say "$*"
    exit 1
}

# Runs a command with its output in the log, which is shown only if it fails.
logged() {
    "$@" >"$tree/log" 2>&1 || {
        tail -n 40 "$tree/log" >&2
        die "'$1' failed; its output is in $tree/log"
    }
}

digest() {
    sha256sum | cut -c 1-16
}

check_packages() {
    local package missing=()

    for package in "${packages[@]}"; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    ((${#missing[@]} == 0)) || die "packages are missing; run: apt-get install ${missing[*]}"
}

# Prints apt sources on the Debian 12 mirrors that this machine uses: `source_list TYPE SUITE`.
# A release comes with its security updates.
source_list() {
    local keyring=/usr/share/keyrings/debian-archive-keyring.gpg

    # shellcheck disable=SC2016 # apt expands these.
    apt-get indextargets --format '$(ORIGIN) $(REPO_URI) $(CODENAME)' |
        awk -v type="$1" -v suite="$2" -v keyring="$keyring" '
            function source(name) { print type, "[signed-by=" keyring "]", $2, name, "main" }
            $1 != "Debian" { next }
            $3 == "bookworm" { source(suite) }
            $3 == "bookworm-security" && suite !~ /-/ { source(suite "-security") }' | sort -u
}

# download TYPE SUITE APT_ARGUMENT...: into a new $work, without touching the machine's apt state.
download() {
    local apt=(
        apt-get -o "Dir::Etc::SourceList=$work/sources.list" -o "Dir::Etc::SourceParts=$work/parts"
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache" -o Acquire::Retries=3
    )

    rm -rf "$work"
    mkdir -p "$work"/{parts,lists/partial,cache}
    source_list "$1" "$2" >"$work/sources.list"
    [[ -s $work/sources.list ]] ||
        die "apt knows no mirror of Debian 12; add one if need be, and run apt-get update"
    logged "${apt[@]}" update
    (cd "$work" && logged "${apt[@]}" "${@:3}")
}

# Leaves Debian's sources in $tree/debian.
fetch() {
    local work=$tree/fetch

    say "fetching Debian's QEMU $version sources"
    download deb-src "$suite" source --download-only qemu
    logged dpkg-source --no-copy -x "$work"/qemu_"$version"*.dsc "$work/source"
    rm -rf "$work/source/.pc"
    mv "$work/source" "$tree/debian"
    rm -rf "$work"
}

# QEMU 10 needs a newer Meson than Debian 12 has. This one is unpacked, not installed.
use_newer_meson() {
    local work=$tree/fetch

    if [[ ! -d $tree/meson ]]; then
        say "fetching Meson"
        download deb bookworm-backports download meson/bookworm-backports
        logged dpkg-deb -x "$work"/meson_*.deb "$work/meson"
        mv "$work/meson" "$tree/meson"
        rm -rf "$work"
    fi
    export PYTHONPATH=$tree/meson/usr/lib/python3/dist-packages
}

# Makes DIR the patched sources. Files that are right already keep their times.
apply_patches() {
    local stage=$tree/stage file

    rm -rf "$stage"
    cp -al "$tree/debian" "$stage" # patch replaces a file, so the links stay unharmed.
    for file in "${patches[@]}"; do
        logged patch -d "$stage" -p1 --force --fuzz=0 --no-backup-if-mismatch -i "$file"
    done
    install -D -m 644 "$root/include/vmtier/attach.h" "$stage/include/vmtier/attach.h"
    rsync -rlp --checksum --delete --exclude __pycache__ "$stage/" "$1/"
    rm -rf "$stage"
}

# Turns ninja's lines into one that is rewritten on a terminal, or into one for every tenth.
show_progress() {
    local line percent shown=0

    while IFS= read -r line; do
        [[ $line =~ ^\[([0-9]+)/([0-9]+)\] ]] || continue
        ((BASH_REMATCH[2] >= 100)) || continue
        percent=$((100 * BASH_REMATCH[1] / BASH_REMATCH[2]))
        if [[ -t 2 ]]; then
            printf 'qemu: compiling, %d%%\r' "$percent" >&2
        elif ((percent / 10 > shown)); then
            shown=$((percent / 10))
            say "compiling, $percent%"
        fi
    done
}

compile() {
    [[ $version == 7.2 ]] || use_newer_meson
    if [[ ! -e $tree/configured ]]; then
        say "configuring; the first build takes about 8 minutes of CPU time"
        rm -rf "$tree/build"
        mkdir "$tree/build"
        (cd "$tree/build" && logged ../source/configure "${options[@]}")
        touch "$tree/configured"
    fi
    say "compiling"
    NINJA_STATUS='[%f/%t] ' ninja -C "$tree/build" -j "$(nproc)" "$program" 2>&1 |
        tee "$tree/log" | show_progress || {
        grep -A 40 -m 1 -E '^FAILED|ERROR' "$tree/log" | cut -c 1-200 >&2 || true
        die "the build failed; its output is in $tree/log"
    }
}

# Replaces a file in one step, since it may be running or being read.
put() {
    install -D -m 755 "$1" "$2.$$"
    mv -f "$2.$$" "$2"
}

lock_tree() {
    mkdir -p "$tree/binaries"
    exec 9>"$tree/lock"
    flock -n 9 || {
        say "waiting for another build"
        flock 9
    }
    [[ -d $tree/debian ]] || fetch
}

build() {
    lock_tree
    [[ ! -e $binary ]] || return 0
    apply_patches "$tree/source"
    compile
    put "$tree/build/$program" "$binary"
    find "$tree/binaries" -type f -printf '%T@ %p\0' | sort -zrn |
        tail -zn "+$((kept_binaries + 1))" | cut -zd ' ' -f 2- | xargs -0r rm -f
}

source_dir=
list_packages=false
while (($# > 0)); do
    case $1 in
    --version) version=${2:?--version needs 7.2 or 10.0} && shift ;;
    --output) output=${2:?--output needs a directory} && shift ;;
    --patch) extra_patches+=("$(realpath -e "${2:?--patch needs a file}")") && shift ;;
    --source) source_dir=${2:?--source needs a directory} && shift ;;
    --packages) list_packages=true ;;
    --help) usage && exit ;;
    *) usage >&2 && exit 2 ;;
    esac
    shift
done
case $version in
7.2) suite=bookworm ;;
10.0)
    suite=trixie
    packages+=(python3-pip python3-setuptools python3-venv)
    options=("${options[@]/--with-git-submodules=ignore/--disable-download}" --enable-pixman)
    ;;
*) die "there are no patches for QEMU $version; choose 7.2 or 10.0" ;;
esac
if $list_packages; then
    printf '%s\n' "${packages[@]}"
    exit
fi
[[ -z $source_dir || ! -e $source_dir ]] || die "$source_dir exists; name a new directory"

while read -r name; do
    [[ -z $name || $name == '#'* ]] || patches+=("$root/qemu-patches/$version/$name")
done <"$root/qemu-patches/$version/series"
patches+=("${extra_patches[@]}")

check_packages
# The firmware package comes from the source package of 7.2, so its version follows Debian's updates.
tree=$cache/qemu-$version-$({
    dpkg-query -W -f '${source:Version}\n' qemu-system-data
    cc --version
    echo "${options[*]}"
} | digest)
binary=$tree/binaries/$(cat "$root/include/vmtier/attach.h" "${patches[@]}" | digest)

if [[ -n $source_dir ]]; then
    lock_tree
    apply_patches "$source_dir"
    exit
fi
[[ -e $binary ]] || build
touch "$binary"
cmp -s "$binary" "$output/bin/$program" || put "$binary" "$output/bin/$program"
