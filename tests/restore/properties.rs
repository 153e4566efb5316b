//! Random images from fixed seeds: written, compressed, damaged, and read back.

use crate::archive::*;
use crate::sample::varied_bytes;
use crate::tree::{self, Node, Tree, assert_same};
use crate::{Scene, assert_says};
use fastrand::Rng;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Each item's directory comes before it.
fn random_items(random: &mut Rng) -> Vec<Item> {
    let (mut items, mut directories) = (Vec::new(), vec![Vec::new()]);
    for number in 0..random.usize(1..30) {
        let odd: Vec<_> = (0..random.usize(..9)).map(|_| random.u8(b'0'..)).collect();
        let parent = &directories[random.usize(..directories.len())];
        let name = [parent, format!("{number}-").as_bytes(), &odd].concat();
        let length = 1 << random.u8(..19);
        let length = random.usize(..length);
        let mut new = match random.u8(..6) {
            0 => item(&name, libc::S_IFDIR | 0o700 | random.u32(..0o100), ""),
            1 => symlink(&name, [b"/", &odd[..]].concat()),
            _ => file(&name, varied_bytes(random, length)),
        };
        if new.mode & libc::S_IFMT == libc::S_IFDIR {
            directories.push([&name[..], b"/"].concat());
        }
        new.modified = random.u32(..);
        items.push(new);
    }
    items
}

fn tree_of(items: &[Item]) -> Tree {
    let node = |item: &Item| {
        let name = PathBuf::from(OsStr::from_bytes(&item.name));
        let is_file = item.mode & libc::S_IFMT == libc::S_IFREG;
        let node = Node {
            mode: item.mode,
            owner: (item.owner, item.group),
            modified: is_file.then_some(item.modified.into()),
            device: 0,
            digest: tree::digest(&item.data),
            first_name: name.clone(),
        };
        (name, node)
    };
    items.iter().map(node).collect()
}

/// The items in segments of random kinds, and where in the image each compressed one lies.
fn random_image(random: &mut Rng, mut items: &[Item]) -> (Vec<u8>, Vec<(usize, usize)>) {
    let (mut image, mut members) = (Vec::new(), Vec::new());
    while !items.is_empty() {
        let these;
        (these, items) = items.split_at(random.usize(1..=items.len()));
        let mut plain = Vec::new();
        for item in these {
            plain.extend(item.entry(random.bool()));
            if random.u8(..5) == 0 {
                plain.extend([trailer(), vec![0; 4 * random.usize(..200)]].concat());
            }
        }
        let (name, command) = COMPRESSORS[random.usize(..COMPRESSORS.len())];
        let start = image.len();
        image.extend(compress(command, &plain));
        if name != "cpio" {
            members.push((start, image.len()));
        }
        image.resize(image.len().next_multiple_of(4) + 4 * random.usize(1..200), 0);
    }
    (image, members)
}

#[test]
fn what_is_written_is_read_back_and_a_cut_member_is_refused() {
    needs!(COMPRESSOR_TOOLS);
    for seed in 0..60 {
        println!("seed {seed}");
        let (scene, random) = (Scene::new(), &mut Rng::with_seed(seed));
        let items = random_items(random);
        let (image, members) = random_image(random, &items);
        assert_same(&scene.restore(&image), &tree_of(&items), "the whole image");
        for (start, end) in members {
            let message = scene.refusal(&image[..random.usize(start + 1..end)]);
            assert_says(&message, &[&format!("at byte {start})"), "cut short"]);
        }
    }
}

#[test]
fn damage_never_crashes_or_leaves_half_a_tree() {
    needs!(COMPRESSOR_TOOLS);
    let mut refusals = 0;
    for seed in 100..140 {
        println!("seed {seed}");
        let (scene, random) = (Scene::new(), &mut Rng::with_seed(seed));
        let items = random_items(random);
        let (image, _) = random_image(random, &items);
        for _ in 0..5 {
            let mut damaged = image.clone();
            let reach = image.len().min(1 << random.u8(4..20));
            damaged[random.usize(..reach)] ^= random.u8(1..);
            let outcome = scene.try_restore(&damaged, &[]);
            if outcome.status != Some(0) {
                scene.assert_refused(outcome);
                refusals += 1;
            }
        }
    }
    assert!(refusals > 50, "only {refusals} were refused");
}

#[test]
fn no_entry_reaches_outside() {
    for seed in 0..150 {
        let (scene, random) = (Scene::new(), &mut Rng::with_seed(seed));
        // So deep that a reader which did follow these paths would stay in the scratch directory.
        let nest = "n/".repeat(200);
        scene.shell(&format!("mkdir -p {nest}a; echo mine | tee {nest}b >{nest}a/b"));
        let outside = scene.path(&nest);
        let path = |random: &mut Rng| {
            let steps = [0; 3].map(|_| ["a", "b", "..", "."][random.usize(..4)]);
            let start = if random.u8(..4) == 0 { outside.to_str().unwrap() } else { "" };
            start.to_owned() + &steps[..random.usize(1..=3)].join("/")
        };
        let items = [0; 12].map(|_| match (random.u8(..5), path(random)) {
            (0, name) => item(name, libc::S_IFDIR | 0o711, ""),
            (1, name) => file(name, "theirs"),
            (2, name) => link(&name, 1, "theirs"),
            (_, name) => symlink(name, path(random)),
        });
        std::fs::write(scene.path("image"), archive(&items)).unwrap();
        let (before, root) = (tree::read(scene.0.path()), format!("{nest}root"));
        scene.shell(&format!("'{}' restore --image image --dest {root}", crate::PIVOTDOWN));
        std::fs::remove_dir_all(scene.path(&root)).unwrap();
        assert_same(&tree::read(scene.0.path()), &before, &format!("seed {seed}"));
    }
}
