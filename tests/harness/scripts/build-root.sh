# shellcheck shell=sh
# Prepares to build the checkout as a distribution would: as an ordinary user, with no network.
# It runs as root in a recipe's tree. /host has the checkout and the vendored crates.
cd /host || exit
# Cargo goes by modification times, so only a file whose content has changed may get a new one.
rsync --recursive --links --perms --checksum --delete checkout/ source/

# Optimising takes longer than it saves, except in the decoders that are written in Rust.
mkdir -p home/.cargo
cat >home/.cargo/config.toml <<'END'
[source]
crates-io.replace-with = "vendored"
vendored.directory = "/host/vendor"

[profile.dev.package]
"*".opt-level = 0
libbz2-rs-sys.opt-level = 1
lz4_flex.opt-level = 1
lzokay.opt-level = 1
zlib-rs.opt-level = 1
END
rm -rf staged
chown -hR nobody: .

mkdir -p /dev/shm /dev/pts
mount -t tmpfs shm /dev/shm
mount -t tmpfs tmp /tmp
mount -t devpts -o newinstance,ptmxmode=666 devpts /dev/pts

as_packager() {
    HOME=/host/home CARGO_TARGET_DIR=/host/target PATH=/usr/bin:/bin CARGOFLAGS='--locked --offline' \
        unshare --net setpriv --reuid nobody --regid nogroup --clear-groups --no-new-privs "$@"
}

cd source || exit
