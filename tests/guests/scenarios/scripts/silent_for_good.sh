# shellcheck shell=sh
# A virtio disk, which the kernel never gives up on, never answers again.

trouble() { on_served_disk vdf; }
