//! The parts of the kernel that say what they hold: nfsd, and the SCSI and NVMe targets.

use crate::fs::sysfs::attribute;
use crate::fs::{Tree, path_of};
use crate::storage::moved_mounts::original;
use crate::storage::{DeviceNumber, ResourceKey, Snapshot, mountinfo};
use crate::text::after;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// It touches no file system but /dev.
pub fn find(snapshot: &Snapshot) -> Vec<(ResourceKey, &'static str)> {
    let named = named_paths(&Tree::host());
    let held = |(path, holder): (PathBuf, _)| {
        keys_of(snapshot, &path).into_iter().map(move |it| (it, holder))
    };
    named.into_iter().flat_map(held).collect()
}

/// Each as it was called when it was opened.
fn named_paths(root: &Tree) -> Vec<(PathBuf, &'static str)> {
    let texts = |pattern: &str| {
        let paths = root.glob(Path::new(pattern));
        paths.into_iter().filter_map(|path| attribute(root.join(path))).collect::<Vec<_>>()
    };
    let word =
        |text: &[u8]| text.split(u8::is_ascii_whitespace).next().unwrap_or_default().to_vec();
    let of_scsi = texts("/sys/kernel/config/target/core/*/*/info").into_iter().filter_map(|info| {
        let device =
            after(&info, b"iBlock device: ").map(|name| [b"/dev/", &word(name)[..]].concat());
        Some((device.or_else(|| after(&info, b"File: ").map(word))?, "SCSI target"))
    });
    let of_nvme = texts("/sys/kernel/config/nvmet/subsystems/*/namespaces/*/device_path");
    let exports = texts("/proc/net/rpc/nfsd.export/content").concat();
    let exports = exports.split(|&byte| byte == b'\n').filter(|line| line.starts_with(b"/"));
    let of_nfsd = exports.map(|line| (mountinfo::unescape(&word(line)), "NFS server"));
    let all = of_scsi.chain(of_nvme.into_iter().map(|path| (path, "NVMe target"))).chain(of_nfsd);
    all.map(|(path, holder)| (path_of(&path).to_owned(), holder)).collect()
}

fn keys_of(snapshot: &Snapshot, path: &Path) -> Vec<ResourceKey> {
    if path.starts_with("/dev") {
        let number = fs::metadata(path).map(|node| node.rdev()).unwrap_or(0);
        if number != 0 {
            return vec![ResourceKey::Device(DeviceNumber::from_raw(number))];
        }
    }
    // The shutdown root is not where it was opened.
    let after_pivot = Path::new("/oldroot").join(path.strip_prefix("/").unwrap_or(path));
    let containing = |path: &Path| {
        let mounts =
            snapshot.mounts.iter().filter(|mount| path.starts_with(original(&mount.point)));
        mounts
            .filter(|mount| mount.point != Path::new("/"))
            .max_by_key(|mount| original(&mount.point))
    };
    let root = || snapshot.mounts.iter().find(|mount| mount.point == Path::new("/"));
    let mount = containing(&after_pivot).or_else(|| containing(path)).or_else(root);
    mount
        .iter()
        .flat_map(|it| [ResourceKey::Mount(it.id), ResourceKey::Filesystem(it.filesystem)])
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn each_holder_names_what_it_has_opened() {
        let (root, core) = (Fixture::new(), "/sys/kernel/config/target/core");
        root.put(
            &format!("{core}/fileio_0/a/info"),
            "Status: x\n  TCM FILEIO ID: 0  File: /srv/lun  Size: 1\n",
        )
        .put(
            &format!("{core}/iblock_0/b/info"),
            "Status: x\n  iBlock device: dm-2  UDEV PATH: /dev/vg/b\n",
        )
        .put("/sys/kernel/config/nvmet/subsystems/s/namespaces/1/device_path", "/dev/loop0\n")
        .put("/proc/net/rpc/nfsd.export/content", "#path domain(flags)\n/my\\040files\t*(rw)\n");
        let expected = [
            ("/srv/lun", "SCSI target"),
            ("/dev/dm-2", "SCSI target"),
            ("/dev/loop0", "NVMe target"),
            ("/my files", "NFS server"),
        ];
        assert_eq!(named_paths(&root), expected.map(|(path, holder)| (path.into(), holder)));
    }
}
