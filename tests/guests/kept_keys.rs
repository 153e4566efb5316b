//! Keys that are no dm-crypt volume's: the image's key files, the keyring, fscrypt, dm-integrity and OPAL.

use crate::harness::{Guest, To};

const COMMON: &str = include_str!("scenarios/scripts/common.sh");
const KEY: &str = "THE-KEY-FILE-OF-THE-IMAGE";

/// An initramfs with a key file that only its crypttab names, among enough else to need many buffers.
fn image_with_key(compress: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let mut filler = vec![0; 3 << 20];
    fastrand::Rng::with_seed(1).fill(&mut filler);
    let files = [
        ("before", &filler[..]),
        ("root.key", KEY.as_bytes()),
        ("etc/crypttab", b"crypt /dev/md0 /root.key luks\n"),
        ("after", &filler[..100_000]),
    ];
    let entry = |(name, content)| {
        (cpio::NewcBuilder::new(name).mode(0o100_600), std::io::Cursor::new(content))
    };
    compress(&cpio::write_cpio(files.into_iter().map(entry), Vec::new()).unwrap())
}

#[test]
fn the_restore_leaves_no_key_file_of_the_image_in_ram() {
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let gzip = |bytes: &[u8]| {
        let mut packed = Vec::new();
        let mut packer = flate2::read::GzEncoder::new(bytes, flate2::Compression::fast());
        std::io::Read::read_to_end(&mut packer, &mut packed).unwrap();
        packed
    };
    let plain = |bytes: &[u8]| bytes.to_vec();
    // A first guest writes the images, so that none has been in the RAM of the second.
    let mut writer = Guest::small().start();
    writer.run("luks /dev/vdd boot 2; ext4 /dev/mapper/boot /boot 64M");
    for (name, compress) in [("zstd", zstd as fn(&[u8]) -> _), ("gzip", gzip), ("plain", plain)] {
        writer.put(&format!("/boot/{name}"), image_with_key(compress));
    }
    writer.run("chmod 600 /boot/*; umount /boot; sync");
    let mut written = writer.end_within(std::time::Duration::ZERO);
    let mut after = |script: &str| {
        let mut guest = written.inspect();
        guest.add_executable();
        guest.run(&format!("luks_open /dev/vdd boot; mount /dev/mapper/boot /boot; {script}"));
        guest.end_within(std::time::Duration::ZERO).count_in_ram(&[KEY])[0]
    };
    assert!(after("pivotdown restore --image /boot/zstd --dest /run/tree; rm -r /run/tree") > 0);
    for name in ["zstd", "gzip", "plain"] {
        let restore = format!(
            "pivotdown restore --image /boot/{name}; cd /run/initramfs; test -e after -a ! -e root.key"
        );
        assert_eq!(after(&restore), 0, "{name}");
    }
}

#[test]
fn a_copy_of_a_key_file_in_the_shutdown_root_goes_and_one_on_a_disk_stays() {
    let mut guest = Guest::small().start();
    guest.put("/image", image_with_key(<[u8]>::to_vec));
    guest.run(
        "cd /run; ext4 /dev/vdd initramfs/cryptroot/keyfiles 16M; cd initramfs
         echo key | tee crypto_keyfile.bin >cryptroot/keyfiles/root; ln crypto_keyfile.bin /run/link
         pivotdown restore --image /image; test ! -e crypto_keyfile.bin",
    );
    assert_eq!(
        guest.run("grep -ac key /run/link /run/initramfs/cryptroot/keyfiles/root -h"),
        "0\n1"
    );
}

/// An fscrypt key of version 2 on /data, and dm-integrity with an HMAC key on vde.
const OTHER_KEYS: &str = r#"
    mke2fs -q -t ext4 -O encrypt /dev/vdd 64M; mkdir /data; mount /dev/vdd /data
    perl -e 'open(DIRECTORY, "/data"); $argument = pack("L x36 L x36 a64", 2, 64, "k" x 64);
        ioctl(DIRECTORY, 0xc0506617, $argument) or die $!'
    modprobe -a dm-integrity hmac
    echo "0 8 integrity /dev/vde 0 32 D 1 internal_hash:hmac(sha256):0123456789abcdef" | dmsetup create signed
    start_target"#;

#[test]
fn the_keys_of_fscrypt_and_dm_integrity_go_with_their_storage_or_are_named() {
    let setup = Guest::small().on_stack().prepare(&format!("{COMMON}{OTHER_KEYS}"));
    let ending = setup.start().hand_over(To::Stage, "poweroff");
    ending.assert_shows("released everything").assert_lacks("in RAM");

    let mut guest = setup.start();
    guest.run(&format!("{COMMON}hold_file file /data/held; hold_device signed /dev/mapper/signed"));
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_shows("the keys of fscrypt stay in RAM").assert_lacks("keys are wiped");
    ending
        .assert_shows("the dm-integrity key of signed stays in RAM")
        .assert_lacks("0123456789abcdef");
}

/// QEMU has no OPAL drive, so this is only the mapping that cryptsetup makes of one.
#[test]
fn a_volume_on_opal_is_not_called_wiped() {
    let mut guest = Guest::small().on_stack().start();
    guest.run("echo 0 2048 linear /dev/vdd 0 | dmsetup create sed --uuid CRYPT-LUKS2-OPAL-1234-sed; root_minimal");
    let ending = guest.hand_over(To::Engine, "poweroff");
    ending.assert_shows("sed is on OPAL: its key is not wiped").assert_stack_released();
}

/// systemd's cached passphrase expires after 150 s, and the kernel keeps it for 300 s more.
#[test]
fn an_expired_key_leaves_the_keyring_and_ram() {
    let setup = Guest::small().on_stack().prepare(
        "dd if=/usr/guest/luks3 of=/dev/vde conv=fsync status=none; keyctl link @u @s
         luks_open /dev/vde closed --link-vk-to-keyring '@u::%user:closed'; cryptsetup close closed
         keyctl timeout %user:closed 1; await grep -q expd /proc/keys",
    );
    let guest = setup.start();
    assert!(guest.in_ram("PIVOTDOWN-VOLUME-KEY-3-"));
    let ending = guest.hand_over(To::Stage, "poweroff");
    assert!(!ending.key_in_ram(3));
    ending.assert_lacks("cannot destroy");
}
