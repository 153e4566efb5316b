#!/bin/sh
# packages@NAME,NAME...: what installing these adds to the small guest's userland, as tree/ and files.tar.
# needs: tools@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
overlay "$2/tree"
# shellcheck disable=SC2046
install_in view --allow-remove-essential $(echo "$1" | tr , ' ')
umount view
cd changes/upper || exit
# Character devices are the overlay's marks for what was removed.
find . -type c -delete
rm -rf var/lib/dpkg var/lib/apt var/cache var/log etc/resolv.conf
tar -cf ../../files.tar .
mkdir ../../tree
tar -xf ../../files.tar -C ../../tree
