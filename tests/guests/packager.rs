//! A distribution's build: Debian 13's own Rust, linked dynamically with its zstd and xz.

use crate::harness::{Action, Guest, To, build_in};
use crate::shared::once_a_run;
use std::fs;
use std::sync::LazyLock;

const SCRIPT: &str = include_str!("../harness/scripts/packager.sh");
const RELEASED: &str = "pivotdown: released everything";

struct Built {
    /// What `rustc --version` and `make` printed.
    log: String,
    /// What `make check` printed.
    check_log: String,
    /// As `make install` left it.
    executable: Vec<u8>,
}

static BUILT: LazyLock<Built> = LazyLock::new(|| {
    let shared = once_a_run("packager", |shared| {
        build_in("packager", SCRIPT, |directory, log| {
            fs::write(shared.join("log"), log).unwrap();
            fs::copy(directory.join("check.log"), shared.join("check.log")).unwrap();
            fs::copy(directory.join("staged/usr/bin/pivotdown"), shared.join("pivotdown")).unwrap();
        });
    });
    Built {
        log: fs::read_to_string(shared.join("log")).unwrap(),
        check_log: fs::read_to_string(shared.join("check.log")).unwrap(),
        executable: fs::read(shared.join("pivotdown")).unwrap(),
    }
});

#[test]
fn it_builds_with_the_oldest_rust_that_it_claims() {
    let version = concat!("rustc ", env!("CARGO_PKG_RUST_VERSION"), ".");
    assert!(BUILT.log.starts_with(version), "{}", BUILT.log);
}

#[test]
fn cargo_test_passes_for_an_ordinary_user_and_says_what_it_skips() {
    let log = &BUILT.check_log;
    assert!(!log.contains("make check failed"), "{log}");
    assert!(log.contains("test formats::every_compression_gives_the_same_tree ... ok"), "{log}");
    assert!(!log.contains("skipped: formats::"), "{log}");
    assert!(log.contains("skipped: inner::erofs_plain_and_compressed needs mkfs.erofs\n"), "{log}");
    assert!(!log.contains("tests/guests/") && !log.contains("tests/packages/"), "{log}");
}

/// The image holds no library, so the stage runs on those that `restore` copies.
fn shut_down_dynamic(to: To) {
    let executable = &BUILT.executable;
    let mut guest = Guest::small().on_stack().start();
    guest.put("/run/guest/bin/pivotdown", executable);
    let libraries = guest.run("ldd /run/guest/bin/pivotdown");
    for library in ["libc.so", "libzstd.so", "liblzma.so"] {
        assert!(libraries.contains(library), "{libraries}");
    }
    guest.run(
        "mkdir -p /run/tree /run/initramfs; cd /run/tree; touch xz zstd /run/initramfs/.need_shutdown
         for tool in xz zstd; do echo $tool | busybox cpio -o -H newc | $tool; done >/run/image
         pivotdown restore --image /run/image
         cd /run/initramfs; ls xz zstd shutdown; echo precious >/file",
    );
    let mut ending = guest.hand_over(to, "poweroff");
    ending.assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();
    let script = "stack_is_clean; mount /dev/mapper/vg-root /mnt; cat /mnt/file";
    assert_eq!(ending.inspect().run(script), "precious");
}

#[test]
fn the_dynamic_executable_releases_the_stack_as_the_stage() {
    shut_down_dynamic(To::Stage);
}

#[test]
fn the_dynamic_executable_releases_the_stack_as_the_engine() {
    shut_down_dynamic(To::Engine);
}
