//! What `scripts/package` builds, looked at with each format's own tools. Only guests install it.

#[path = "../common/released.rs"]
mod released;
#[path = "../common/shared.rs"]
mod shared;
#[path = "../common/skip.rs"]
mod skip;

mod completions;
mod deb;
mod make;
mod manual;
mod source_rpm;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const EXECUTABLE: &str = env!("CARGO_BIN_EXE_pivotdown");
const VERSION: &str = env!("CARGO_PKG_VERSION");

struct Built {
    deb: PathBuf,
    rpm: PathBuf,
    /// The unpacked tarball.
    tree: PathBuf,
}

static BUILT: LazyLock<Built> = LazyLock::new(|| {
    let directory = shared::once_a_run("packages", |directory| {
        let mut package = script("package");
        package.args(["--executable", EXECUTABLE, "--out"]).arg(directory);
        package.env("DEBEMAIL", "packages@example.org").env("DPKG_DEB_COMPRESSOR_LEVEL", "0");
        let made = output_of(&mut package);
        let tarball = made.lines().last().unwrap();
        output_of(Command::new("tar").args(["-xf", tarball]).current_dir(directory));
        fs::write(directory.join("made"), made).unwrap();
    });
    let made = fs::read_to_string(directory.join("made")).unwrap();
    let [deb, rpm, _] = made.lines().collect::<Vec<_>>()[..] else { panic!("{made}") };
    Built { deb: deb.into(), rpm: rpm.into(), tree: directory.join(format!("pivotdown-{VERSION}")) }
});

fn script(name: &str) -> Command {
    Command::new(Path::new(CHECKOUT).join("scripts").join(name))
}

fn source(path: &str) -> String {
    fs::read_to_string(Path::new(CHECKOUT).join(path)).unwrap()
}

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [text, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{command:?}: {}\n{text}{errors}", output.status);
    text.into_owned()
}

/// `MODE PATH` of each file and link in a listing like that of `ls -l`.
fn files_in(listing: &str) -> BTreeSet<String> {
    let file = |line: &str| {
        let path = line.split_once("usr/")?.1.split(' ').next()?;
        Some(format!("{} {path}", &line[..10]))
    };
    listing.lines().filter(|line| !line.starts_with('d')).filter_map(file).collect()
}

#[test]
fn all_three_hold_the_same_files() {
    let mut find = Command::new("find");
    let tarball =
        files_in(&output_of(find.args(["usr", "-printf", "%M %p\n"]).current_dir(&BUILT.tree)));
    for file in [
        "-rwxr-xr-x bin/pivotdown",
        "-rw-r--r-- lib/systemd/system/pivotdown.service",
        "-rw-r--r-- lib/systemd/system/pivotdown-engine.service",
        "-rw-r--r-- lib/systemd/system-preset/90-pivotdown.preset",
        "-rwxr-xr-x lib/pivotdown/modules/zfs/run",
        "-rw-r--r-- lib/pivotdown/modules/zfs/manifest",
        "-rwxr-xr-x lib/dracut/modules.d/99pivotdown/module-setup.sh",
        "-rwxr-xr-x share/initramfs-tools/hooks/pivotdown",
        "-rw-r--r-- lib/initcpio/hooks/pivotdown",
        "-rw-r--r-- lib/initcpio/install/pivotdown",
        "-rw-r--r-- share/doc/pivotdown/NOTICES",
        "-rw-r--r-- share/doc/pivotdown/LICENSE-MIT",
    ] {
        assert!(tarball.contains(file), "{file} is not in {tarball:#?}");
    }
    let differences = |listing: String| -> Vec<String> {
        assert!(listing.lines().all(|line| line.matches("root").count() >= 2), "{listing}");
        let files = files_in(&listing);
        files.symmetric_difference(&tarball).map(|file| file[11..].to_owned()).collect()
    };
    assert_eq!(
        differences(output_of(Command::new("dpkg-deb").arg("--contents").arg(&BUILT.deb))),
        [
            "share/doc/pivotdown/LICENSE-APACHE",
            "share/doc/pivotdown/LICENSE-MIT",
            "share/doc/pivotdown/changelog.Debian.gz",
            "share/doc/pivotdown/copyright",
            "share/lintian/overrides/pivotdown",
            "share/zsh/site-functions/_pivotdown",
            "share/zsh/vendor-completions/_pivotdown",
        ]
    );
    assert_eq!(
        differences(query_rpm(&["--list", "--verbose"])),
        [
            "share/doc/pivotdown/LICENSE-APACHE",
            "share/doc/pivotdown/LICENSE-MIT",
            "share/licenses/pivotdown/LICENSE-APACHE",
            "share/licenses/pivotdown/LICENSE-MIT",
        ]
    );
}

#[test]
fn lintian_finds_no_error() {
    output_of(Command::new("lintian").args(["--allow-root", "--fail-on", "error"]).arg(&BUILT.deb));
}

fn query_rpm(options: &[&str]) -> String {
    let database = tempfile::tempdir().unwrap();
    let mut rpm = Command::new("rpm");
    rpm.arg("--dbpath").arg(database.path()).args(["--query", "--package"]);
    output_of(rpm.args(options).arg(&BUILT.rpm))
}

#[test]
fn the_rpm_installs_and_uninstalls_and_needs_only_a_shell() {
    assert_eq!(query_rpm(&["--qf", "%{NAME} %{VERSION}"]), format!("pivotdown {VERSION}"));
    assert!(query_rpm(&["--qf", "%{POSTIN}"]).contains("/usr/bin/pivotdown install "));
    assert!(query_rpm(&["--qf", "%{PREUN}"]).contains("/usr/bin/pivotdown uninstall"));
    output_of(
        Command::new("sh").args(["-nc", &query_rpm(&["--qf", "%{POSTIN}\n%{PREUN}\n%{POSTUN}"])]),
    );
    for need in query_rpm(&["--requires"]).lines() {
        assert!(need == "/bin/sh" || need.starts_with("rpmlib("), "{need}");
    }
}

#[test]
fn the_executable_of_the_tarball_installs_from_where_it_lies() {
    let root = tempfile::tempdir().unwrap();
    let mut program = Command::new(BUILT.tree.join("usr/bin/pivotdown"));
    output_of(program.args(["install", "--root"]).arg(root.path()));
    assert!(root.path().join("usr/local/bin/pivotdown").is_file());
    let modules = [root.path(), &BUILT.tree].map(|tree| tree.join("usr/lib/pivotdown"));
    output_of(Command::new("diff").arg("--recursive").args(modules));
}

#[test]
fn bad_arguments_are_refused_by_name() {
    for (arguments, status, message) in [
        (&["zip"][..], 2, "unknown argument: zip"),
        (&["--out"], 2, "--out needs a value"),
        (&["--revision", "1-2"], 2, "the revision must be a number"),
        (&["--executable", "/etc/passwd"], 1, "passwd is no executable"),
        (&["--executable", "/bin/ls"], 1, "is not static"),
    ] {
        let output = script("package").args(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
}

#[test]
fn only_permissive_licences_are_allowed() {
    for (licence, is_allowed) in [
        ("MIT", true),
        ("MIT/Apache-2.0", true),
        ("GPL-2.0-only OR MIT", true),
        ("Apache-2.0 WITH LLVM-exception", true),
        ("(MIT OR GPL-2.0) AND Zlib", true),
        ("GPL-2.0", false),
        ("MIT-advertising", false),
        ("MIT AND LGPL-2.1", false),
        ("(MIT OR Zlib) AND MPL-2.0", false),
        ("MIT OR", false),
        ("", false),
    ] {
        let output = script("notices").args(["--allows", licence]).output().unwrap();
        assert_eq!(output.status.success(), is_allowed, "{licence}");
    }
}

#[test]
fn the_notices_cover_every_dependency() {
    let notices = fs::read_to_string(BUILT.tree.join("usr/share/doc/pivotdown/NOTICES")).unwrap();
    let manifest = source("Cargo.toml");
    let section = manifest.split_once("[dependencies]\n").unwrap().1.split_once("\n\n").unwrap().0;
    for (name, _) in section.lines().filter_map(|line| line.split_once(" = ")) {
        assert!(notices.contains(&format!("\n==== {name} v")), "{name}");
    }
    assert!(notices.contains("-- zstd/LICENSE") && notices.contains("-- xz/COPYING"));
    assert!(!notices.contains("no notice of its own"));
}

#[test]
fn the_crate_holds_all_that_the_executable_embeds() {
    let mut cargo = Command::new(env!("CARGO"));
    let list = output_of(cargo.args(["package", "--locked", "--list", "--allow-dirty"]));
    let embedded =
        ["src", "modules", "initramfs-template", "packaging", ".cargo", "scripts", "Makefile"];
    let needed = output_of(Command::new("find").args(embedded).args(["-type", "f"]));
    for file in needed.lines().chain(["Cargo.lock", "LICENSE-MIT", "LICENSE-APACHE", "README.md"]) {
        assert!(list.lines().any(|line| line == file), "the crate lacks {file}");
    }
}
