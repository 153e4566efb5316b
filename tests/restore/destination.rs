//! What the restore does to another tool's `shutdown`, and who may read and write the tree.

use crate::archive::*;
use crate::{PIVOTDOWN, Scene, assert_says};
use std::fs;

fn image() -> Vec<u8> {
    archive(&[directory("etc"), file("etc/key", "secret")])
}

#[test]
fn another_shutdown_is_kept_and_comes_back_after_a_failure_or_the_guard() {
    let scene = Scene::new();
    scene.shell("mkdir root; echo mine >root/shutdown");
    assert_eq!(scene.try_restore(&image()[..150], &[]).status, Some(1));
    assert_eq!(scene.shell("ls -A root; cat root/shutdown"), "shutdown\nmine\n");
    for _ in 0..2 {
        let outcome = scene.try_restore(&image(), &[]);
        assert_says(&outcome.text, &["restored", "is kept as shutdown.before-pivotdown"]);
        assert_eq!(scene.shell("cat root/shutdown.*"), "mine\n");
    }
    assert_eq!(scene.try_restore(&image()[..150], &[]).status, Some(1));
    assert_eq!(scene.shell("ls -A root; cat root/shutdown"), "shutdown\nmine\n");

    // The other tool runs again, and writes over ours in place.
    scene.restore(&image());
    scene.shell("echo newer >root/shutdown");
    scene.restore(&image());
    assert_says(&scene.shell(&format!("'{PIVOTDOWN}' guard --dest root")), &["another tool's"]);
    assert_eq!(scene.shell("cat root/shutdown root/shutdown.*"), "newer\nmine\n");
}

#[test]
fn killed_at_any_system_call_it_leaves_our_shutdown_or_the_other() {
    needs!("strace");
    let mut kills = 0;
    for call in ["linkat", "renameat", "rename", "unlink"] {
        for count in 1.. {
            let scene = Scene::new();
            scene.shell("mkdir root; echo mine >root/shutdown");
            scene.restore(&image());
            let rule = format!("--inject=?{call}:signal=KILL:when={count}");
            let restore = [PIVOTDOWN, "restore", "--image", "image", "--dest", "root"];
            if scene
                .run(&[&["strace", "-o", "trace", &rule], &restore[..]].concat())
                .status
                .is_some()
            {
                break;
            }
            kills += 1;
            assert!(scene.path("root/shutdown").is_file(), "{rule}");
            scene.shell(&format!("'{PIVOTDOWN}' guard --dest root"));
            assert_eq!(scene.text("shutdown"), "mine\n", "{rule}");
        }
    }
    assert!(kills > 8, "it was killed only {kills} times");
}

#[test]
fn a_private_image_gives_a_private_tree() {
    for (before, modes) in [
        (":", "700 644"),
        ("mkdir root", "700 644"),
        // The directory has other uses, so it stays open.
        ("mkdir -p root/etc", "755 600"),
        ("mkdir -m 1777 root", "1777 600"),
        ("chmod 644 image", "755 644"),
    ] {
        let scene = Scene::new();
        fs::write(scene.path("image"), image()).unwrap();
        let script = format!(
            "umask 022; chmod 600 image; {before}
             '{PIVOTDOWN}' restore --image image --dest root >/dev/null
             echo $(stat -c %a root root/etc/key)"
        );
        assert_eq!(scene.shell(&script).trim(), modes, "{before}");
    }
}

#[test]
fn no_umask_makes_the_tree_writable_for_others() {
    let scene = Scene::new();
    fs::write(scene.path("image"), archive(&[file("no/parents", "x")])).unwrap();
    let script = format!(
        "umask 000; '{PIVOTDOWN}' restore --image image --dest a/root >/dev/null
         '{PIVOTDOWN}' restore --minimal --dest b >/dev/null
         find a b ! -type l ! -perm -1000 -perm /022"
    );
    assert_eq!(scene.shell(&script), "");
}

#[test]
fn the_pivot_option_outranks_the_flag_file_both_ways() {
    let scene = Scene::new();
    let restore = |pivot: &str| {
        scene.shell(&format!(
            "umask 022; mkdir -p root/etc
             echo rd.shutdown.root=minimal rd.shutdown.pivot={pivot} >root/etc/cmdline
             '{PIVOTDOWN}' restore --dest root; touch root/.need_shutdown"
        ))
    };
    assert_eq!(restore("always"), "built the minimal root in root\n");
    assert_says(&restore("never"), &["because rd.shutdown.pivot=never is set: nothing to restore"]);
    assert!(!scene.path("root/shutdown").exists());
}
