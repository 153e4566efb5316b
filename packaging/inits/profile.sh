# shellcheck shell=sh
# A busybox shell may run its own applets of these names without looking at PATH.
alias halt=/sbin/halt poweroff=/sbin/poweroff reboot=/sbin/reboot
