#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
#
# Usage: kernel.sh 6.1|6.12|newest|lab|checked
#
# Prints a cached directory that holds a kernel: `vmlinuz`, `release` and, for Debian's stock ones,
# `bzImage` and `lib/modules/RELEASE`. Those are unpacked, never installed. Only Debian 12 has 6.1, and
# "newest" is from the backports of Debian 13. "lab" is built from Debian's 6.12 source with
# tests/lab/kernel.config. "checked" is that with KASAN and lockdep, and has `headers` to build
# modules with.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/mirror.sh
. "$root/scripts/mirror.sh"

mirror=()
configs=("$root/tests/lab/kernel.config")
readonly source_package=linux-source-6.12

# ask_apt ARGUMENT...: apt-cache is slow, so it is asked once for each state of its lists.
ask_apt() {
    local record

    record=$cache/apt/$({
        echo "$*"
        find /var/lib/apt/lists -maxdepth 1 -type f -printf '%f %T@\n'
    } | digest)
    if [[ ! -s $record ]]; then
        mkdir -p "$cache/apt"
        apt-cache "$@" >"$record.$$" || true
        mv "$record.$$" "$record"
    fi
    [[ -s $record ]] || die "apt does not know ${*: -1}; run apt-get update"
    cat "$record"
}

# download DIR PACKAGE...: unpacks them into DIR.
download() {
    local file

    say "downloading ${*:2}"
    (cd "$1" && logged "$1/log" apt-get -o Acquire::Retries=3 "${mirror[@]}" download "${@:2}")
    for file in "$1"/*.deb; do
        dpkg-deb -x "$file" "$1"
    done
    rm "$1"/*.deb "$1/log"
}

# Prints the ELF file in a bzImage. The offsets are those of the x86 boot protocol.
decompress() {
    local sectors offset size tool=xz

    sectors=$(od -An -j 0x1f1 -N 1 -t u1 "$1")
    read -r offset size < <(od -An -j 0x248 -N 8 -t u4 "$1")
    grep -qx CONFIG_KERNEL_XZ=y "$2" || tool=zstd
    dd if="$1" bs=1M iflag=skip_bytes,count_bytes skip=$(((sectors + 1) * 512 + offset)) \
        count=$((size - 4)) status=none | "$tool" --decompress
}

unpack_stock() {
    local package=$1 release=$2 dir=$3 parts

    # Newer kernels come in several packages.
    mapfile -t parts < <(apt-cache "${mirror[@]}" depends "$package" |
        sed -n "s/.*Depends: \(linux-[a-z]*-$release\)\$/\1/p" | sort -u)
    download "$dir" "$package" "${parts[@]}"
    [[ -d $dir/lib ]] || mv "$dir/usr/lib" "$dir/lib"
    if [[ -d $dir/boot ]]; then
        mv "$dir/boot/config-$release" "$dir/config"
        mv "$dir/boot/vmlinuz-$release" "$dir/bzImage"
    else
        mv "$dir/lib/modules/$release/config" "$dir/config"
        mv "$dir/lib/modules/$release/vmlinuz" "$dir/bzImage"
    fi
    # QEMU boots it through its PVH entry, which saves seconds of emulated decompression.
    decompress "$dir/bzImage" "$dir/config" >"$dir/vmlinuz"
    rm -rf "${dir:?}/boot" "${dir:?}/usr"
    depmod --basedir "$dir" "$release"
    echo "$release" >"$dir/release"
}

# Turns make's lines into a note every 200 files.
show_progress() {
    local line count=0

    while IFS= read -r line; do
        if [[ $line == '  CC '* ]] && ((++count % 200 == 0)); then
            say "lab kernel: compiled $count of about 1500 files"
        fi
    done
}

build_lab() {
    local dir=$1 tree=$1/$source_package config=$1/wanted dropped

    download "$dir" "$source_package"
    say "building the lab kernel; this takes about 15 minutes of CPU time, once"
    tar -C "$dir" -xf "$dir/usr/src/$source_package.tar.xz"
    cat "${configs[@]}" >"$config"
    logged "$dir/log" make -C "$tree" KCONFIG_ALLCONFIG="$config" allnoconfig
    dropped=$(grep '^CONFIG_' "$config" | grep -vxFf "$tree/.config" || true)
    [[ -z $dropped ]] || die "${configs[*]}: these settings lack a dependency: ${dropped//$'\n'/ }"
    make -C "$tree" -j "$(nproc)" bzImage 2>&1 | tee "$dir/log" | show_progress || {
        tail -n 40 "$dir/log" >&2
        die "the lab kernel failed to build; the output is in $dir/log"
    }
    cp "$tree/arch/x86/boot/bzImage" "$dir/vmlinuz"
    cp "$tree/.config" "$dir/config"
    cp "$tree/include/config/kernel.release" "$dir/release"
    if grep -qx CONFIG_MODULES=y "$config"; then
        logged "$dir/log" make -C "$tree" -j "$(nproc)" modules
        logged "$dir/log" make -C "$tree" run-command \
            KBUILD_RUN_COMMAND="scripts/package/install-extmod-build $dir/headers"
    fi
    rm -rf "$tree" "${dir:?}/usr" "$dir/log" "$config"
}

# stock PATTERN: the newest such release that has headers too. A signed image can be days behind them.
stock() {
    local packages releases release image

    packages=$(ask_apt search --names-only "^linux-(image|headers)-$1(-unsigned)?$" | cut -d ' ' -f 1)
    mapfile -t releases < <(sed -n 's/^linux-headers-//p' <<<"$packages" | sort -rV)
    for release in "${releases[@]}"; do
        for image in "linux-image-$release"{,-unsigned}; do
            if grep -qxF "$image" <<<"$packages"; then
                cached "linux-$release" unpack_stock "$image" "$release"
                return
            fi
        done
    done
    die "apt has no kernel $1 with its headers; run apt-get update"
}

unpack_newest() {
    local image

    open_mirror "$1/apt" deb trixie-backports
    image=$(apt-cache "${mirror[@]}" depends linux-image-amd64 | grep -om 1 'linux-image-[0-9].*')
    unpack_stock "$image" "${image#linux-image-}" "$1"
    rm -rf "$1/apt"
}

case ${1-} in
6.1) stock '6\.1\.0-[0-9]+-amd64' ;;
6.12) stock '6\.12\.[0-9]+\+deb1[23](\+[0-9]+)?-amd64' ;;
# Fetched anew each month, so that it stays the newest.
newest) cached "linux-newest-$(date +%Y-%m)" unpack_newest ;;
lab | checked)
    [[ $1 == lab ]] || configs+=("$root/tests/lab/kernel-checked.config")
    version=$(ask_apt show --no-all-versions "$source_package" | grep '^Version:')
    key=$({ echo "$version" && grep -h '^CONFIG_' "${configs[@]}"; } | digest)
    cached "lab-kernel-$key" build_lab
    ;;
*) die "usage: $0 6.1|6.12|newest|lab|checked" ;;
esac
