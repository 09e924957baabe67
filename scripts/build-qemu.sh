#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Builds Debian's QEMU with our patches, and leaves it as OUTPUT/bin/qemu-system-x86_64.
#
# It is a slim one for tests, or with --complete the one to install.
#
# The cache holds one build tree for each set of sources, compiler and options, and one binary for
# each state of the patches. A change to the patches recompiles only what it touches.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/mirror.sh
. "$root/scripts/mirror.sh"

readonly program=qemu-system-x86_64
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
# These follow Debian's own. Modules are linked in, so that a running QEMU never needs a file that an
# upgrade has replaced.
complete_options=(
    --target-list=x86_64-softmmu --prefix=/opt/vmtier --disable-modules --disable-module-upgrades
    --disable-debug-info --disable-docs --disable-werror
)

version=$(debian_qemu)
complete=false
project=$root
output=$root/build/qemu
patches=()
extra_patches=()

usage() {
    cat <<END
Usage: $0 [OPTION]...

  --version V    7.2 from Debian 12, or 10.0 from Debian 13 (default: $version)
  --complete     with Debian's own options, from the mirror's newest source; prints its version
  --output DIR   leave DIR/bin/$program (default: build/qemu)
  --patch FILE   apply FILE after the series
  --project DIR  take the series from this copy of vmtier's sources
  --packages     list the Debian packages that the slim build needs
  --source DIR   put the patched sources in DIR, and build nothing
END
}

say() {
    echo "qemu: $*" >&2
}

check_packages() {
    local package missing=()

    for package in "${packages[@]}"; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    ((${#missing[@]} == 0)) || die "packages are missing; run: apt-get install ${missing[*]}"
}

# Leaves Debian's sources in $tree/debian.
fetch() {
    local work=$tree/fetch

    rm -rf "$work"
    open_mirror "$work" deb-src "$suite"
    [[ -n $source_version ]] || source_version=$(newest_source qemu)
    say "fetching Debian's QEMU $source_version"
    logged "$tree/log" env -C "$work" apt-get "${mirror[@]}" source --download-only \
        "qemu=$source_version"
    logged "$tree/log" dpkg-source --no-copy -x "$work"/qemu_"$version"*.dsc "$work/source"
    rm -rf "$work/source/.pc"
    mv "$work/source" "$tree/debian"
    rm -rf "$work"
}

# QEMU 10 needs a newer Meson than Debian 12 has. This one is unpacked, not installed.
use_newer_meson() {
    local work=$tree/fetch

    if [[ ! -d $tree/meson ]]; then
        say "fetching Meson"
        open_mirror "$work" deb bookworm-backports
        logged "$tree/log" env -C "$work" apt-get "${mirror[@]}" download meson/bookworm-backports
        logged "$tree/log" dpkg-deb -x "$work"/meson_*.deb "$work/meson"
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
        logged "$tree/log" patch -d "$stage" -p1 --force --fuzz=0 --no-backup-if-mismatch -i "$file"
    done
    install -D -m 644 "$project/include/vmtier/attach.h" "$stage/include/vmtier/attach.h"
    rsync -rlp --checksum --delete --exclude __pycache__ --exclude /b "$stage/" "$1/"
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

configure_slim() {
    say "configuring; the first build takes about 8 minutes of CPU time"
    rm -rf "$build_dir"
    mkdir "$build_dir"
    (cd "$build_dir" && logged "$tree/log" ../source/configure "${options[@]}")
}

# Debian's rules know its options. They must not see those of a package build that calls us.
configure_complete() {
    "$root/scripts/packages.sh" --to-build "$tree/debian"
    say "configuring; the first build takes about 15 minutes of CPU time"
    logged "$tree/log" env -i "PATH=$PATH" "HOME=$HOME" DEB_CFLAGS_STRIP=-g \
        make -C "$tree/source" -f debian/rules configure-qemu \
        "PKGVERSION=Debian $source_version with vmtier" "QEMU_CONFIGURE_OPTIONS=${options[*]}"
}

compile() {
    [[ $version == 7.2 || $(debian_release) != 12 ]] || use_newer_meson
    if [[ ! -e $tree/configured ]]; then
        if $complete; then configure_complete; else configure_slim; fi
        touch "$tree/configured"
    fi
    say "compiling"
    NINJA_STATUS='[%f/%t] ' ninja -C "$build_dir" -j "$(nproc)" "$program" 2>&1 |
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
    put "$build_dir/$program" "$binary"
    find "$tree/binaries" -type f -printf '%T@ %p\0' | sort -zrn |
        tail -zn "+$((kept_binaries + 1))" | cut -zd ' ' -f 2- | xargs -0r rm -f
}

source_dir=
source_version=
list_packages=false
while (($# > 0)); do
    case $1 in
    --version) version=${2:?--version needs 7.2 or 10.0} && shift ;;
    --output) output=${2:?--output needs a directory} && shift ;;
    --patch) extra_patches+=("$(realpath -e "${2:?--patch needs a file}")") && shift ;;
    --source) source_dir=${2:?--source needs a directory} && shift ;;
    --project) project=${2:?--project needs a directory} && shift ;;
    --complete) complete=true ;;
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
    [[ -z $name || $name == '#'* ]] || patches+=("$project/qemu-patches/$version/$name")
done <"$project/qemu-patches/$version/series"
patches+=("${extra_patches[@]}")

check_packages
if $complete; then
    [[ $suite == "$(codename)" ]] ||
        die "a complete QEMU $version needs the libraries of Debian's $suite; see ./run --debian"
    open_mirror "$cache/sources-$suite" deb-src "$suite"
    source_version=$(newest_source qemu)
    options=("${complete_options[@]}")
fi
# The firmware package comes from QEMU's source package, so its version follows Debian's updates.
tree=$cache/qemu-$version-$({
    echo "${source_version:-$(dpkg-query -W -f '${source:Version}' qemu-system-data)}"
    cc --version
    echo "${options[*]}"
} | digest)
build_dir=$tree/build
! $complete || build_dir=$tree/source/b/qemu
binary=$tree/binaries/$(cat "$project/include/vmtier/attach.h" "${patches[@]}" | digest)

if [[ -n $source_dir ]]; then
    lock_tree
    apply_patches "$source_dir"
    exit
fi
[[ -e $binary ]] || build
touch "$binary"
cmp -s "$binary" "$output/bin/$program" || put "$binary" "$output/bin/$program"
! $complete || echo "$source_version"
