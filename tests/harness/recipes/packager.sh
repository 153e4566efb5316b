#!/bin/sh
# A distribution's build root, in tree/: Debian 13 with its own Rust, zstd and xz.
# It lacks some tools that tests use, such as strace, so that those tests have to skip.
# needs: debian@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
install_in tree rustc cargo make pkg-config libzstd-dev liblzma-dev xz-utils bzip2 lz4 lzop rsync
