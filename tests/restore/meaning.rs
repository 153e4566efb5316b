//! Entries mean what they mean to the kernel, and stay inside the destination.

use crate::archive::*;
use crate::tree::{self, names};
use crate::{Scene, is_root};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

fn status(scene: &Scene, name: &str) -> fs::Metadata {
    fs::symlink_metadata(scene.path("root").join(name)).unwrap()
}

#[test]
fn later_entries_win() {
    needs!("gzip");
    let first = [
        file("shorter", "a long text"),
        file("now-directory", "x"),
        directory("now-file"),
        symlink("lib", "full"),
        symlink("moved", "old"),
        symlink("now-plain", "shorter"),
        directory("full"),
        file("full/kept", "x"),
    ];
    let second = [
        file("shorter", "b"),
        directory("now-directory"),
        file("now-file", "c"),
        directory("lib"),
        symlink("moved", "new"),
        file("now-plain", "d"),
        item("full", libc::S_IFDIR | 0o710, ""),
        file("full", "a directory that holds files stays"),
    ];
    let scene = Scene::new();
    scene.restore(&[archive(&first), compress("gzip", &archive(&second))].concat());
    assert_eq!(["shorter", "now-file", "now-plain"].map(|name| scene.text(name)), ["b", "c", "d"]);
    assert!(status(&scene, "now-directory").is_dir() && status(&scene, "lib").is_dir());
    assert_eq!(fs::read_link(scene.path("root/moved")).unwrap().as_os_str(), "new");
    assert_eq!(status(&scene, "full").mode(), libc::S_IFDIR | 0o710);
    assert_eq!(scene.text("full/kept"), "x");
}

#[test]
fn hard_links_have_their_data_on_any_of_them() {
    let scene = Scene::new();
    for carrier in 0..3 {
        let links =
            [0, 1, 2].map(|n| link(&n.to_string(), 5, if n == carrier { "data" } else { "" }));
        // After a trailer the same number is another file.
        scene.restore(&[archive(&links), archive(&[link("other", 5, "new")])].concat());
        assert_eq!(
            ["0", "1", "2", "other"].map(|it| scene.text(it)),
            ["data", "data", "data", "new"]
        );
        assert_eq!(["0", "other"].map(|name| status(&scene, name).nlink()), [3, 1]);
    }
    scene.restore(&archive(&[link("a", 5, ""), link("b", 5, "old"), file("a", "in place")]));
    assert_eq!(scene.text("b"), "in place");
}

#[test]
fn modes_times_and_odd_names() {
    let odd = b"caf\xe9 \n\x1b[2J";
    let scene = Scene::new();
    scene.restore(&archive(&[
        Item { modified: 11, ..item("d", libc::S_IFDIR | 0o1777, "") },
        Item { modified: u32::MAX, ..item("d/f", libc::S_IFREG | 0o4751, "x") },
        Item { modified: 33, ..symlink("d/l", odd) },
        Item { modified: 44, ..item("d/p", libc::S_IFIFO | 0o640, "") },
        file(odd, "odd"),
        file("", "the kernel skips this"),
        file("n".repeat(5000), "and this"),
        item("d/q", libc::S_IFIFO | 0o640, "and this"),
    ]));
    let facts = |name| (status(&scene, name).mode() & 0o7777, status(&scene, name).mtime());
    let expected = [(0o1777, 11), (0o4751, u32::MAX.into()), (0o777, 33), (0o640, 44)];
    assert_eq!(["d", "d/f", "d/l", "d/p"].map(facts), expected);
    assert_eq!(fs::read(scene.path("root").join(OsStr::from_bytes(odd))).unwrap(), b"odd");
    assert_eq!(tree::without_additions(tree::read(&scene.path("root"))).len(), 5);
}

#[test]
fn owners_and_devices_as_far_as_the_user_may() {
    let scene = Scene::new();
    let image = archive(&[
        Item { owner: 70_000, group: 5, ..item("setid", libc::S_IFREG | 0o6755, "x") },
        Item { device: (1, 3), ..item("null", libc::S_IFCHR | 0o666, "") },
    ]);
    let outcome = scene.try_restore(&image, &[]);
    assert_eq!(outcome.status, Some(0), "{}", outcome.text);
    let file = status(&scene, "setid");
    if is_root() {
        assert_eq!((file.uid(), file.gid(), file.mode() & 0o7777), (70_000, 5, 0o6755));
        let node = status(&scene, "null");
        assert_eq!((node.mode(), node.rdev()), (libc::S_IFCHR | 0o666, libc::makedev(1, 3)));
    } else {
        assert_eq!(file.uid(), nix::unistd::geteuid().as_raw());
        crate::assert_says(&outcome.text, &["no permission to make device nodes: 1 left out"]);
    }
}

#[test]
fn an_absolute_symlink_resolves_inside() {
    let scene = Scene::new();
    let outside = scene.path("outside");
    fs::create_dir(&outside).unwrap();
    let outside = outside.to_str().unwrap();
    scene.restore(&archive(&[
        directory(outside),
        symlink("lib", outside),
        file("lib/x", "inside"),
    ]));
    assert_eq!(scene.text(&format!(".{outside}/x")), "inside");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 0);
}

#[test]
fn dot_dot_stops_at_the_destination() {
    let scene = Scene::new();
    let tree = scene.restore(&archive(&[
        file("../a", "x"),
        file("../../../b", "x"),
        symlink("up", "../../.."),
        file("up/c", "x"),
        symlink("round", "round"),
        file("round/lost", "x"),
    ]));
    assert_eq!(names(&tree), "a b c round up");
    assert_eq!(scene.shell("ls"), "image\nroot\n");
}

#[test]
fn the_names_that_are_ours_cannot_be_taken() {
    let scene = Scene::new();
    scene.shell("echo precious >victim");
    let victim = scene.path("victim");
    for name in ["shutdown", ".pivotdown-files", ".pivotdown-build", "etc"] {
        scene.restore(&archive(&[symlink(name, victim.as_os_str().as_bytes())]));
        scene.restore(&archive(&[file(format!("{name}/inside"), "x")]));
    }
    assert_eq!(fs::read_to_string(victim).unwrap(), "precious\n");
    assert!(scene.shell("cat root/shutdown >/dev/null; head -c 4 root/shutdown").ends_with("ELF"));
}
