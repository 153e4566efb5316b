#!/bin/sh
# Debian 12's keyring. An older host's can vouch for it, and it vouches for Debian 13.
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
# shellcheck disable=SC2046
mmdebstrap --variant=extract --include=debian-archive-keyring \
    --keyring=/usr/share/keyrings/debian-archive-keyring.gpg bookworm tree $(mirror)
cp -L tree/usr/share/keyrings/debian-archive-keyring.gpg keyring.gpg
rm -rf tree
