//! Real images, restored on the host and compared with what other tools, or the kernel, make of them.

#[path = "../restore/archive.rs"]
#[allow(dead_code, reason = "shared with the tests on the host")]
mod archive;
#[path = "../restore/sample.rs"]
mod sample;
#[path = "../restore/tree.rs"]
#[allow(dead_code, reason = "shared with the tests on the host")]
mod tree;

use crate::harness::{Guest, System, executable, in_tree_of, recipe};
use archive::{COMPRESSORS, Item, archive, compress, directory, file, item, padded, symlink};
use std::fs::{self, File};
use std::io::Seek;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;
use tree::{Tree, assert_same, without_additions};

fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm").unwrap()
}

#[track_caller]
fn restored(image: &Path) -> Tree {
    let root = scratch();
    let mut command = Command::new(executable());
    command.args(["restore", "--image"]).arg(image).arg("--dest").arg(root.path());
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    without_additions(tree::read(root.path()))
}

/// What `script` makes of its standard input in `root`. Only root can make the device nodes.
fn unpack_with(script: &str, input: &File, root: &Path) {
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).stdin(input.try_clone().unwrap()).current_dir(root);
    assert!(shell.status().unwrap().success() || !nix::unistd::geteuid().is_root(), "{script}");
}

fn assert_as_gnu_cpio(system: System, decompressor: &str) {
    const CPIO: &str = "cpio --quiet -idmu";
    let (image, root) = (recipe(system.recipe()).join("initrd.img"), scratch());
    let mut input = File::open(&image).unwrap();
    let mut magic = [0; 6];
    while input.read_exact_at(&mut magic, (&input).stream_position().unwrap()).is_ok() {
        if &magic == b"070701" {
            unpack_with(CPIO, &input, root.path());
        } else {
            unpack_with(&format!("{decompressor} -d | {CPIO}"), &input, root.path());
            input.seek(std::io::SeekFrom::End(0)).unwrap();
        }
    }
    let expected = without_additions(tree::read(root.path()));
    assert!(expected.len() > 1000 && expected.contains_key(Path::new("init")));
    assert_same(&restored(&image), &expected, system.recipe());
}

#[test]
fn debian_13s_dracut_image() {
    assert_as_gnu_cpio(System::Debian13, "zstd");
}

#[test]
fn debian_12s_dracut_image() {
    assert_as_gnu_cpio(System::Debian12, "gzip");
}

#[test]
fn an_initramfs_tools_image() {
    assert_as_gnu_cpio(System::InitramfsTools, "zstd");
}

#[test]
fn dracuts_inner_roots() {
    // fsck.erofs makes a file of each hard link, and lsinitrd keeps no times.
    let plain = |mut tree: Tree| {
        tree.values_mut().for_each(|node| (node.first_name, node.modified) = Default::default());
        tree
    };
    for format in ["squashfs", "erofs"] {
        let (path, root) = (recipe("squashed").join(format), scratch());
        unpack_with("tar -xp", &File::open(path.with_extension("tar")).unwrap(), root.path());
        let mut expected = plain(without_additions(tree::read(root.path())));
        // lsinitrd's own copy of the inner root.
        expected.retain(|name, _| !name.starts_with(format!("{format}-root")));
        assert!(expected.contains_key(Path::new("usr/lib/systemd/systemd")));
        assert_same(&plain(restored(&path.with_extension("img"))), &expected, format);
    }
}

#[test]
fn the_layouts_of_a_recent_mkfs_erofs() {
    assert_erofs_is_read(&[
        "-b512",
        "--chunksize=4096 -Eforce-chunk-indexes",
        "-zlz4 -Eztailpacking",
        "-zlz4 -Efragments",
        "-zdeflate -C8192",
        "-zlzma,0 -C65536 -Efragments",
        "-zzstd -C1048576 -Eall-fragments",
    ]);
}

#[test]
fn erofs_with_shared_extents() {
    assert_erofs_is_read(&[
        "-zlz4 -C65536 -Efragments,ztailpacking,dedupe",
        "-zlzma,0 -Ededupe,ztailpacking",
        "-zdeflate -C8192 -Ededupe",
    ]);
}

fn assert_erofs_is_read(layouts: &[&str]) {
    let work = scratch();
    sample::write_tree(&work.path().join("source"));
    let expected = tree::read(&work.path().join("source"));
    let make = |flags| format!("mkfs.erofs --quiet {flags} '/host/{flags}' /host/source\n");
    in_tree_of("tools@13", work.path(), &layouts.iter().map(make).collect::<String>());
    for flags in layouts {
        let path = work.path().join(flags);
        fs::write(&path, archive(&[file("erofs-root.img", fs::read(&path).unwrap())])).unwrap();
        assert_same(&restored(&path), &expected, flags);
    }
}

/// Entries of every kind that fight over a few names, in a segment of a random compression.
fn clashing_segment(random: &mut fastrand::Rng, prefix: &str) -> Vec<u8> {
    let mut items = vec![
        directory(prefix),
        directory(format!("{prefix}/d")),
        file(format!("{prefix}/d/0"), ""),
    ];
    let mut fresh_names = 0..;
    for _ in 0..8 {
        let name = format!("{prefix}/{}", ["a", "b", "d", "d/a"][random.usize(..4)]);
        let (data, permissions) = ("x".repeat(random.usize(..3) * 7), random.u32(..0o10000));
        let new = match random.u8(..6) {
            // The kernel loses these to a full directory as we do, but gives it their owner.
            1 | 2 if name.ends_with("/d") => continue,
            0 => item(name, libc::S_IFDIR | permissions, ""),
            1 => symlink(name, format!("target-{data}")),
            2 => item(name, libc::S_IFIFO | permissions, ""),
            3 => item(name, libc::S_IFREG | permissions, data),
            _ => {
                let name = format!("{prefix}/link{}", fresh_names.next().unwrap());
                let link = item(name, libc::S_IFREG | permissions, data);
                Item { inode: random.u32(..2), links: 3, ..link }
            }
        };
        items.push(Item { owner: random.u32(..3), group: random.u32(..3), ..new });
    }
    let command = COMPRESSORS[random.usize(..COMPRESSORS.len())].1;
    padded([compress(command, &archive(&items)), vec![0; 4]].concat())
}

#[test]
fn the_kernel_makes_the_same_tree() {
    const LIST: &str = "cd clash; busybox find . ! -type d -exec busybox stat -c '%N %f %u:%g %h %s' {} + \
        -o -exec busybox stat -c '%n %f %u:%g' {} + | busybox sort";
    let init = format!("#!/bin/busybox sh\necho LIST; ({LIST}); echo END; exec /init\n");
    let mut image = padded(fs::read(recipe("small@13").join("initrd.img")).unwrap());
    image.extend(archive(&[directory("clash"), item("list", libc::S_IFREG | 0o755, init)]));
    for seed in 0..60 {
        image.extend(clashing_segment(
            &mut fastrand::Rng::with_seed(seed),
            &format!("clash/{seed}"),
        ));
    }
    let work = scratch();
    fs::write(work.path().join("image"), &image).unwrap();
    let mut guest =
        Guest::small().initrd(&work.path().join("image")).cmdline("rdinit=/list loglevel=1").boot();
    let console = guest.console().replace('\r', "");
    let kernels = console.split_once("LIST\n").unwrap().1.split_once("\nEND").unwrap().0;
    guest.put("/image", image);
    let ours = guest.run(&format!(
        "pivotdown restore --image /image --dest /tree >/dev/null; cd /tree; {LIST}"
    ));
    assert!(kernels.lines().count() > 300);
    for (ours, kernels) in ours.lines().zip(kernels.lines()) {
        assert_eq!(ours, kernels);
    }
    assert_eq!(ours.lines().count(), kernels.lines().count());
}
