# shellcheck shell=sh
# Sourced late in the initramfs, maybe more than once. A failure must not cost the boot.
[ -e /run/initramfs/shutdown ] || /pivotdown/pivotdown restore --minimal >/dev/null || :
