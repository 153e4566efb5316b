//! dracut's inner squashfs and erofs roots, made by the real tools.

use crate::archive::*;
use crate::tree::{self, assert_same};
use crate::{PIVOTDOWN, Scene, assert_says};
use std::fs;

/// A scene with a tree of every kind of entry in `source`.
fn with_source() -> Scene {
    let scene = Scene::new();
    crate::sample::write_tree(&scene.path("source"));
    scene
}

/// An image whose outer archive holds only the file `inner`, as `name`.
fn wrapped(scene: &Scene, name: &str) -> Vec<u8> {
    archive(&[file(name, fs::read(scene.path("inner")).unwrap())])
}

#[test]
fn squashfs_in_every_compression_and_layout() {
    needs!("mksquashfs");
    let scene = with_source();
    let expected = tree::read(&scene.path("source"));
    for flags in [
        "-comp gzip -no-exports -always-use-fragments",
        "-comp zstd -Xcompression-level 1 -b 1M",
        "-comp xz -Xbcj x86",
        "-comp lzo -Xalgorithm lzo1x_1 -no-fragments",
        "-comp lz4 -b 4096",
        "-noI -noD -noF",
    ] {
        scene.shell(&format!("mksquashfs source inner -noappend -quiet {flags}"));
        assert_same(&scene.restore(&wrapped(&scene, "squashfs-root.img")), &expected, flags);
    }
}

/// tests/guests/unpacking.rs has the layouts that only a recent mkfs.erofs makes.
#[test]
fn erofs_plain_and_compressed() {
    needs!("mkfs.erofs");
    let scene = with_source();
    let expected = tree::read(&scene.path("source"));
    for flags in ["", "-zlz4", "-zlz4hc -C65536"] {
        scene.shell(&format!("mkfs.erofs --quiet -Eforce-inode-extended {flags} inner source"));
        assert_same(&scene.restore(&wrapped(&scene, "erofs-root.img")), &expected, flags);
    }
}

#[test]
fn the_inner_root_wins_under_each_of_its_names_and_takes_no_tool() {
    needs!("mksquashfs");
    let scene = Scene::new();
    scene.shell(
        "mkdir -p source/usr/lib/modules/6.1; echo inner >source/init; echo x >source/sh
         mksquashfs source inner -quiet",
    );
    for name in ["squashfs-root.img", "./squash-root.img", "squash/root.img"] {
        let outer =
            archive(&[link("init", 2, ""), link("busybox", 2, "outer"), symlink("sh", "a")]);
        fs::write(scene.path("image"), [wrapped(&scene, name), outer].concat()).unwrap();
        scene.shell(&format!("PATH=/none '{PIVOTDOWN}' restore --lean --image image --dest root"));
        let tree = tree::without_additions(tree::read(&scene.path("root")));
        assert_eq!(tree::names(&tree), "busybox init sh usr usr/lib usr/lib/modules");
        assert_eq!(["init", "busybox", "sh"].map(|it| scene.text(it)), ["inner\n", "outer", "x\n"]);
    }
}

#[test]
fn a_damaged_inner_image() {
    needs!("mksquashfs mkfs.erofs");
    let scene = with_source();
    let refusal = |bytes: &[u8]| scene.refusal(&archive(&[file("erofs-root.img", bytes)]));
    assert_says(&refusal(b"foreign"), &["erofs-root.img: it is neither squashfs nor erofs"]);
    scene.shell("rm -r source/many source/usr/lib/large*");
    let random = &mut fastrand::Rng::with_seed(1);
    for command in ["mksquashfs source inner -noI -nopad", "mkfs.erofs --quiet -zlz4 inner source"]
    {
        scene.shell(command);
        let whole = fs::read(scene.path("inner")).unwrap();
        for _ in 0..20 {
            assert_says(&refusal(&whole[..random.usize(1200..whole.len())]), &["cut short"]);
        }
        for _ in 0..100 {
            // The metadata are at one end or the other.
            let (mut damaged, distance) = (whole.clone(), random.usize(..3000));
            damaged[if random.bool() { distance } else { whole.len() - 1 - distance }] ^= 0xff;
            let outcome = scene.try_restore(&archive(&[file("erofs-root.img", damaged)]), &[]);
            if outcome.status != Some(0) {
                scene.assert_refused(outcome);
            }
        }
    }
}
