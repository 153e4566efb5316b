# shellcheck shell=sh
# A SCSI disk whose own timeout is far off. The test makes it stall.

build() { modprobe -a virtio_scsi sd_mod; }
trouble() { on_served_disk sda; }
verify() { verify_served_disk; }
