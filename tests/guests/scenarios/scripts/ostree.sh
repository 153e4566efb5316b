# shellcheck shell=sh
# The root is a directory of /sysroot, from which /etc and /var are bound. /usr is a volume of its own.

build() {
    stack
    volume usr 32M
    ext4 /dev/mapper/vg-usr /newusr
    for directory in bin sbin lib lib64 libexec share guest; do
        mkdir /newusr/$directory
        mount --bind /usr/$directory /newusr/$directory
    done
    mount --rbind /newusr /usr
    mkdir -p /sysroot/deploy/sysroot /sysroot/deploy/etc /sysroot/deploy/var /sysroot/var /deploy
    mount --bind /sysroot/deploy /deploy
    mount --bind /sysroot/deploy/etc /deploy/etc
    mount --bind /sysroot/var /deploy/var
    mount --move /sysroot /deploy/sysroot
    enter_root /deploy
    mount -o remount,bind,ro /sysroot
}

trouble() {
    write_data / /etc /var /usr
}

verify() {
    verify_stack deploy
    has_data /etc /mnt/root/deploy/etc
    has_data /var /mnt/root/var
    verify_ext4 usr /dev/mapper/vg-usr
}
