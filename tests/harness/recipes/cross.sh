#!/bin/sh
# A build root for arm64 and armhf, in tree/: Debian 13 with its own Rust and its cross compilers.
# needs: debian@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
in_tree tree dpkg --add-architecture arm64
in_tree tree dpkg --add-architecture armhf
install_in tree rustc cargo make jq rsync dpkg-dev libstd-rust-dev:arm64 libstd-rust-dev:armhf \
    gcc-aarch64-linux-gnu libc6-dev-arm64-cross gcc-arm-linux-gnueabihf libc6-dev-armhf-cross
