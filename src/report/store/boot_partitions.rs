//! The partitions that a machine boots from, as its configuration names them.

use crate::fs::read_regular;
use crate::image::locate::unmounted::{self, MountSpec};
use std::path::{Path, PathBuf};

/// The last is a Raspberry Pi's.
pub const POINTS: [&str; 4] = ["/boot", "/efi", "/boot/efi", "/boot/firmware"];

/// With a root on ZFS, Proxmox keeps its ESPs out of /etc/fstab. proxmox-boot-tool lists them in this
/// file, and mounts each below [`PROXMOX_MOUNTS`] only while it writes there.
const PROXMOX_LIST: &str = "/etc/kernel/proxmox-boot-uuids";
pub const PROXMOX_MOUNTS: &str = "/var/tmp/espmounts";
/// live-boot mounts each partition that keeps a live system's changes below this directory.
pub const LIVE_PERSISTENCE: &str = "/run/live/persistence";
const MAX_LIST_BYTES: usize = 4 << 10;

/// Each one's mount point, and how it is mounted there.
pub fn configured() -> Vec<(PathBuf, MountSpec)> {
    let usual =
        POINTS.iter().filter_map(|point| Some((point.into(), unmounted::configured(point)?)));
    let list = read_regular(Path::new(PROXMOX_LIST), MAX_LIST_BYTES).ok().flatten();
    usual.chain(parse_proxmox_list(&list.unwrap_or_default())).collect()
}

fn parse_proxmox_list(text: &[u8]) -> Vec<(PathBuf, MountSpec)> {
    let is_volume_id = |word: &&str| word.chars().all(|it| it.is_ascii_hexdigit() || it == '-');
    let esp = |id: &str| {
        let source = format!("UUID={id}").into_bytes();
        let spec = MountSpec { source, fstype: b"vfat".into(), options: Vec::new() };
        (Path::new(PROXMOX_MOUNTS).join(id), spec)
    };
    String::from_utf8_lossy(text).split_ascii_whitespace().filter(is_volume_id).map(esp).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxmoxs_list_yields_its_volume_ids_and_no_other_path() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut text, mut expected) = (Vec::new(), Vec::new());
            for _ in 0..random.usize(..6) {
                let id = format!("{:04X}-{:04X}", random.u16(..), random.u16(..));
                let others = [&b""[..], b"..", b"/etc", b"\xff", b"#"];
                if random.bool() {
                    text.extend(id.bytes());
                    expected.push(Path::new(PROXMOX_MOUNTS).join(id));
                } else {
                    text.extend(random.choice(others).unwrap());
                }
                text.extend(random.choice(["\n", "\r\n", " \n"]).unwrap().bytes());
            }
            let points = parse_proxmox_list(&text).into_iter().map(|(point, _)| point);
            assert_eq!(Vec::from_iter(points), expected);
        }
    }
}
