# shellcheck shell=sh
# An NVMe disk whose own timeout is far off, as in cloud images. The test makes it stall.

build() { modprobe nvme; }
trouble() { on_served_disk nvme0n1; }
verify() { verify_served_disk; }
