//! Finds the key files in a tree that was unpacked from an initramfs, and overwrites them.
//!
//! The boot needed them to open volumes. The shutdown only closes those, and must not bring back
//! into RAM what it is there to remove.

use crate::fs::{Tree, overwrite, path_of};
use crate::text::show;
use crate::tolerate::Tolerate;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Where the generators and their manuals put keys that no setting has to name.
const USUAL_PLACES: [&str; 8] = [
    "/crypto_keyfile.bin",
    "/cryptroot/keyfiles/*",
    "/etc/cryptsetup-keys.d/*",
    "/etc/credstore/*",
    "/etc/zfs/*.key",
    "/etc/zfs/keys/*",
    "/etc/dropbear/*_key",
    "/etc/ssh/ssh_host_*_key",
];
/// dracut's and mkinitcpio's, and that of initramfs-tools.
const CRYPTTABS: [&str; 2] = ["/etc/crypttab", "/cryptroot/crypttab"];
const MAX_SETTINGS_BYTES: u64 = 1 << 20;

/// Overwrites and removes each key file of `tree`. Returns how many there were.
pub fn destroy(tree: &Tree) -> usize {
    let destroy = |path: &PathBuf| -> io::Result<()> {
        overwrite(&File::options().write(true).open(path)?)?;
        fs::remove_file(path)
    };
    let paths = find(tree, &fs::read("/proc/cmdline").unwrap_or_default());
    for path in &paths {
        destroy(path).tolerate(format_args!("overwrite {}", show(path)));
    }
    paths.len()
}

/// Their real paths.
fn find(tree: &Tree, kernel_command_line: &[u8]) -> Vec<PathBuf> {
    let glob = |pattern: &str| tree.glob(Path::new(pattern));
    let read = |path: PathBuf| {
        let file = tree.metadata(&path).ok()?;
        (file.is_file() && file.len() <= MAX_SETTINGS_BYTES).then(|| tree.read(path).ok())?
    };
    let mut named: Vec<PathBuf> = USUAL_PLACES.into_iter().flat_map(glob).collect();
    for crypttab in CRYPTTABS.into_iter().filter_map(|path| read(path.into())) {
        named.extend(named_in_crypttab(&crypttab).map(Path::to_owned));
    }
    let command_lines = glob("/etc/cmdline.d/*.conf").into_iter().filter_map(read);
    for command_line in command_lines.chain([kernel_command_line.to_vec()]) {
        named.extend(named_on_command_line(&command_line).map(Path::to_owned));
    }
    // Any file can serve as a key, /dev/urandom and a program too. A hook may need the program.
    let is_key = |path: &PathBuf| {
        fs::metadata(path).is_ok_and(|file| file.is_file())
            && !is_on_another_mount(tree, path)
            && !is_program(path)
    };
    let mut paths: Vec<_> =
        named.into_iter().filter_map(|path| tree.real_path(path).ok()).filter(is_key).collect();
    paths.sort();
    paths.dedup();
    paths
}

/// A setting could lead to a disk that is mounted in the tree, as /oldroot is, and whose key files must stay.
fn is_on_another_mount(tree: &Tree, path: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|file| file.dev()).ok();
    device(path) != device(tree.root())
}

fn is_program(path: &Path) -> bool {
    let mut magic = [0; 4];
    let read = File::open(path).and_then(|mut file| io::Read::read_exact(&mut file, &mut magic));
    read.is_ok() && (magic == *b"\x7fELF" || magic.starts_with(b"#!/"))
}

/// The third field of each line: crypttab(5).
fn named_in_crypttab(crypttab: &[u8]) -> impl Iterator<Item = &Path> {
    let lines = crypttab.split(|&byte| byte == b'\n');
    let entries = lines.filter(|line| !line.trim_ascii_start().starts_with(b"#"));
    entries.filter_map(|line| words(line).nth(2)).filter_map(absolute)
}

/// `rd.luks.key=[UUID=]PATH[:DEVICE…]` for dracut and systemd, and mkinitcpio's `cryptkey=rootfs:PATH`.
fn named_on_command_line(line: &[u8]) -> impl Iterator<Item = &Path> {
    let values = words(line).filter_map(|word| {
        let prefixes = [&b"rd.luks.key="[..], b"luks.key=", b"cryptkey=rootfs:"];
        prefixes.into_iter().find_map(|prefix| word.strip_prefix(prefix))
    });
    values.filter_map(|value| absolute(&value[value.iter().position(|&byte| byte == b'/')?..]))
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Without the device that may follow a colon. `none` and `-` name no file.
fn absolute(value: &[u8]) -> Option<&Path> {
    value.split(|&byte| byte == b':').next().filter(|path| path.starts_with(b"/")).map(path_of)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn keys_are_found_by_their_place_and_by_every_setting_that_names_one() {
        let tree = Fixture::new();
        let keys = ["/a", "/b", "/c", "/crypto_keyfile.bin", "/d", "/e", "/etc/dropbear/rsa_key"];
        for path in keys.iter().chain(&["/old", "/etc/hostname"]) {
            tree.put(path, "key");
        }
        tree.put("/bin/tool", "#!/bin/sh").link("/link", "/../../b");
        let crypttab = "root UUID=1 /a luks\n # x y /old\nswap /dev/x none\nt /dev/y /bin/tool";
        tree.put("/etc/crypttab", crypttab).put("/cryptroot/crypttab", "r\tUUID=2\t/link\r\n");
        tree.put("/etc/cmdline.d/1.conf", "rd.luks.key=12-34=/c:LABEL=x rd.luks.key=/gone");
        let found = find(&tree, b"ro rd.luks.key=/d cryptkey=rootfs:/e init=/old");
        assert_eq!(found, keys.map(|path| tree.join(path)));
    }

    #[test]
    fn a_key_is_overwritten_before_it_is_removed() {
        let tree = Fixture::new();
        tree.put("/crypto_keyfile.bin", "secret");
        fs::hard_link(tree.join("/crypto_keyfile.bin"), tree.join("/witness")).unwrap();
        assert_eq!(destroy(&tree), 1);
        assert!(!tree.exists("/crypto_keyfile.bin"));
        assert_eq!(tree.read("/witness").unwrap(), [0; 6]);
    }

    #[test]
    fn any_text_names_only_absolute_paths_that_it_holds() {
        let pieces =
            ["rd.luks.key=", "cryptkey=rootfs:", "/", "a", ":", "=", " ", "\n", "#", "x y "];
        let mut random = fastrand::Rng::with_seed(5);
        let mut count = 0;
        for _ in 0..3000 {
            let text: String = (0..8).map(|_| *random.choice(&pieces).unwrap()).collect();
            let bytes = text.as_bytes();
            for path in named_in_crypttab(bytes).chain(named_on_command_line(bytes)) {
                assert!(path.is_absolute() && text.contains(path.to_str().unwrap()), "{text:?}");
                count += 1;
            }
        }
        assert!(count > 100, "{count}");
    }
}
