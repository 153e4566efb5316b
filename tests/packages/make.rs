//! The Makefile. `tests/guests/packager.rs` has it compile; here a script stands in for cargo.

use crate::{CHECKOUT, EXECUTABLE, output_of};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

/// Logs its call, and then "builds" `$BUILDS` or writes empty manual pages.
const CARGO: &str = r#"#!/bin/sh -e
echo "wrapper=${RUSTC_WORKSPACE_WRAPPER-unset} $*" >>"$0.log"
[ "$1" != build ] || exec install -D "$BUILDS" "$CARGO_TARGET_DIR/release/pivotdown"
until [ "$1" = -- ]; do shift; done
for file in $(cd packaging/man; ls | sed 's,.*\(.\),man/man\1/&,') zsh/site-functions/_pivotdown \
    bash-completion/completions/pivotdown fish/vendor_completions.d/pivotdown.fish; do
    install -D /dev/null "$2/$file"
done
"#;

struct Build(TempDir);

impl Build {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("cargo"), CARGO).unwrap();
        Self(directory)
    }

    /// Under a strict umask, and with a space in DESTDIR.
    fn make(&self, arguments: &str) -> Command {
        let (mut make, here) = (Command::new("sh"), self.0.path());
        make.args(["-c", r#"umask 077; exec make "$@""#, "sh"]).args(arguments.split_whitespace());
        make.current_dir(CHECKOUT).env("BUILDS", EXECUTABLE).env_remove("PREFIX");
        make.env("CARGO", format!("sh -e {}/cargo", here.display()));
        make.env("CARGO_TARGET_DIR", here).env("DESTDIR", here.join("staged tree"));
        make
    }

    fn installed(&self, find_arguments: &[&str]) -> String {
        let tree = self.0.path().join("staged tree");
        output_of(Command::new("find").args(find_arguments).current_dir(tree))
    }

    fn cargo_calls(&self) -> String {
        fs::read_to_string(self.0.path().join("cargo.log")).unwrap_or_default()
    }
}

#[track_caller]
fn assert_refused(make: &mut Command, message: &str) {
    let output = make.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains(message), "{said}");
}

#[test]
fn install_only_copies_and_follows_the_prefix() {
    for (argument, prefix) in [("", "usr/local"), ("PREFIX=/opt/pd", "opt/pd")] {
        let build = Build::new();
        output_of(&mut build.make("all"));
        let calls = build.cargo_calls();
        for _ in 0..2 {
            output_of(&mut build.make(&format!("install {argument}")));
        }
        assert_eq!(build.cargo_calls(), calls);

        let tree = build.0.path().join("staged tree").join(prefix);
        assert!(fs::read(tree.join("bin/pivotdown")).unwrap() == fs::read(EXECUTABLE).unwrap());
        for unit in ["pivotdown", "pivotdown-engine", "pivotdown-guard", "pivotdown-collect"] {
            let text = fs::read_to_string(tree.join(format!("lib/systemd/system/{unit}.service")));
            let text = text.unwrap();
            assert!(text.contains(&format!("=/{prefix}/bin/pivotdown ")), "{text}");
            assert!(!text.contains("/usr/bin/"), "{text}");
            assert!(tree.join(format!("share/man/man8/{unit}.service.8")).is_file());
        }
        let run = fs::metadata(tree.join("lib/pivotdown/modules/zfs/run")).unwrap();
        assert_eq!(run.permissions().mode() & 0o777, 0o755);
        assert_eq!(build.installed(&["!", "-perm", "-044"]), "");
        assert_eq!(build.installed(&["-type", "f", "!", "-path", &format!("./{prefix}/*")]), "");
    }
}

#[test]
fn uninstall_removes_what_install_copied_and_nothing_else() {
    let build = Build::new();
    output_of(&mut build.make("all install PREFIX=/usr"));
    let theirs = "./usr/lib/pivotdown/modules/theirs";
    fs::write(build.0.path().join("staged tree").join(theirs), "").unwrap();
    fs::remove_dir_all(build.0.path().join("make")).unwrap();
    output_of(&mut build.make("uninstall PREFIX=/usr"));
    assert_eq!(build.installed(&["!", "-type", "d"]), format!("{theirs}\n"));

    fs::remove_file(build.0.path().join("staged tree").join(theirs)).unwrap();
    output_of(&mut build.make("uninstall PREFIX=/usr"));
    assert_eq!(build.installed(&["-name", "*pivotdown*"]), "");
}

#[test]
fn the_linkage_is_the_one_that_was_asked_for_or_nothing_is_installed() {
    let wrapper = Path::new(CHECKOUT).canonicalize().unwrap().join("scripts/rustc-static");
    let static_call = format!("wrapper={} build", wrapper.display());
    for (arguments, builds, call, message) in [
        ("", "/bin/ls", static_call.as_str(), "is not static"),
        ("LINKAGE=dynamic", EXECUTABLE, "wrapper= build", "is not dynamic"),
        ("LINKAGE=dynamic DECODERS=system", "/bin/ls", "--no-default-features", "system's libzstd"),
    ] {
        let build = Build::new();
        output_of(&mut build.make("all"));
        fs::remove_file(build.0.path().join("cargo.log")).unwrap();
        assert_refused(build.make(arguments).env("BUILDS", builds), message);
        assert!(build.cargo_calls().contains(call), "{}", build.cargo_calls());
        assert_refused(&mut build.make("install"), "run make first");
    }
}

#[test]
fn bad_variables_are_refused_before_anything_is_built() {
    let build = Build::new();
    for (argument, message) in [
        ("LINKAGE=shared", "LINKAGE=shared DECODERS=bundled: choose"),
        ("DECODERS=system", "LINKAGE=static DECODERS=system: choose"),
        ("PREFIX=usr", "PREFIX must be an absolute path"),
        ("PREFIX=/a|b", "PREFIX must be an absolute path"),
    ] {
        assert_refused(&mut build.make(argument), message);
    }
    assert_eq!(build.cargo_calls(), "");
}

#[test]
fn plain_cargo_refuses_a_static_build_with_a_system_library() {
    let mut wrapper = crate::script("rustc-static");
    wrapper.env("CARGO_CRATE_NAME", "pivotdown").args(["echo", "--cfg", r#"feature="bundled-xz""#]);
    assert_refused(&mut wrapper, "LINKAGE=dynamic");
    let call = output_of(wrapper.args(["--cfg", r#"feature="bundled-zstd""#]));
    assert!(call.ends_with("+crt-static\n"), "{call}");
}
