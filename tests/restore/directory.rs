//! What becomes of the destination: its files stay, and `shutdown` is there only in a whole tree.

use crate::archive::*;
use crate::tree::{self, assert_same, names};
use crate::{PIVOTDOWN, Scene, assert_says};
use nix::fcntl::{Flock, FlockArg};
use std::fs;

fn image() -> Vec<u8> {
    archive(&[
        directory("etc"),
        directory("etc/cmdline.d"),
        file("etc/cmdline.d/mine.conf", "# the image's"),
        file("etc/cmdline.d/other.conf", "# the image's"),
        file("usr/lib/dracut/library", "x"),
        symlink("lib", "usr/lib"),
    ])
}

fn lived_in() -> Scene {
    let scene = Scene::new();
    scene.shell(
        "mkdir -p root/etc/cmdline.d root/live; cd root
         touch .need_shutdown live/image; echo '# mine' >etc/cmdline.d/mine.conf",
    );
    scene
}

fn guard(scene: &Scene) -> String {
    scene.shell(&format!("'{PIVOTDOWN}' guard --dest root"))
}

#[test]
fn files_that_were_there_stay() {
    let scene = lived_in();
    let before = tree::read(&scene.path("root"));
    scene.restore(&image());
    assert_eq!(scene.text("etc/cmdline.d/mine.conf"), "# mine\n");
    assert_eq!(scene.text("etc/cmdline.d/other.conf"), "# the image's");
    assert_says(&guard(&scene), &["there will be no pivot"]);
    assert!(!scene.path("root/shutdown").exists());
    assert_same(&tree::read(&scene.path("root")), &before, "after guard");

    scene.restore(&image());
    assert_eq!(scene.try_restore(&image()[..300], &[]).status, Some(1));
    assert!(!scene.path("root/shutdown").exists());
    assert_same(&tree::read(&scene.path("root")), &before, "after a failure");
}

#[test]
fn a_directory_where_the_image_has_a_symlink_keeps_its_path() {
    let scene = Scene::new();
    scene.shell("mkdir -p root/lib/dracut/hooks; echo mine >root/lib/dracut/hooks/10-mine.sh");
    for _ in 0..2 {
        scene.restore(&image());
        assert_eq!(scene.text("lib/dracut/hooks/10-mine.sh"), "mine\n");
        assert_eq!(scene.text("lib/dracut/library"), "x");
    }
}

#[test]
fn a_directory_called_shutdown_is_not_emptied() {
    let scene = Scene::new();
    scene.shell("mkdir -p root/shutdown; echo mine >root/shutdown/notes");
    let outcome = scene.try_restore(&image(), &[]);
    assert_eq!(outcome.status, Some(1));
    assert_says(&outcome.text, &["cannot remove root/shutdown"]);
    assert_eq!(scene.text("shutdown/notes"), "mine\n");
}

#[test]
fn a_restore_replaces_the_one_before() {
    let scene = Scene::new();
    scene.restore(&image());
    assert_eq!(names(&scene.restore(&archive(&[file("new", "x")]))), "new");
}

#[test]
fn the_minimal_root_when_it_is_asked_for() {
    let minimal = |scene: &Scene, flags: &str| {
        let said = scene.shell(&format!("'{PIVOTDOWN}' restore --dest root {flags}"));
        assert_eq!(said, "built the minimal root in root\n");
        let [copy, original] =
            [scene.path("root/shutdown"), PIVOTDOWN.into()].map(|path| fs::read(path).unwrap());
        // The copy of a dynamic executable is patched in place, to use the loader beside it.
        assert_eq!(copy.len(), original.len());
        assert_eq!(copy == original, cfg!(target_feature = "crt-static"));
        assert_says(&scene.text("etc/os-release"), &["pivotdown"]);
        assert!(scene.path("root/oldroot").is_dir() && scene.path("root/bin").is_dir());
    };
    minimal(&Scene::new(), "--minimal");
    let scene = lived_in();
    scene.shell("echo rd.shutdown.root=minimal >root/etc/cmdline");
    minimal(&scene, "");
}

#[test]
fn onfailure_minimal_pivots_all_the_same() {
    let scene = lived_in();
    scene.shell("echo rd.shutdown.onfailure=minimal >root/etc/cmdline");
    let outcome = scene.try_restore(&image()[..300], &[]);
    assert_eq!(outcome.status, Some(1));
    assert_says(&outcome.text, &["cut short", "the minimal root takes the image's place"]);
    assert!(scene.path("root/shutdown").is_file());
    assert_says(&guard(&scene), &["built the minimal root"]);
    assert!(scene.path("root/shutdown").is_file() && scene.path("root/etc/os-release").is_file());
}

#[test]
fn killed_at_any_system_call_it_leaves_a_whole_tree_or_no_shutdown() {
    needs!("strace");
    let whole = lived_in().restore(&image());
    let mut kills = 0;
    for call in ["mkdirat", "write", "renameat", "rename", "unlinkat"] {
        for count in 1.. {
            let scene = lived_in();
            let before = tree::read(&scene.path("root"));
            scene.restore(&image());
            let rule = format!("--inject=?{call}:signal=KILL:when={count}");
            let restore = [PIVOTDOWN, "restore", "--image", "image", "--dest", "root"];
            let outcome = scene.run(&[&["strace", "-o", "trace", &rule], &restore[..]].concat());
            if outcome.status.is_some() {
                assert_eq!(outcome.status, Some(0), "{}", outcome.text);
                break;
            }
            kills += 1;
            if scene.path("root/shutdown").exists() {
                let mut tree = tree::without_additions(tree::read(&scene.path("root")));
                tree.retain(|name, _| {
                    !name.starts_with(".pivotdown-build") && name != ".pivotdown-lock"
                });
                assert_eq!(names(&tree), names(&whole), "{rule}");
            }
            guard(&scene);
            assert!(!scene.path("root/shutdown").exists());
            assert_same(&tree::read(&scene.path("root")), &before, &rule);
        }
    }
    assert!(kills > 40, "it was killed only {kills} times");
}

#[test]
fn guard_does_not_wait_for_a_restore_that_hangs() {
    let scene = Scene::new();
    scene.restore(&image());
    let file = fs::File::create(scene.path("root/.pivotdown-lock")).unwrap();
    let _lock = Flock::lock(file, FlockArg::LockExclusive).unwrap();
    assert_says(&guard(&scene), &["a restore is still running", "no pivot"]);
    assert!(!scene.path("root/shutdown").exists());
}
