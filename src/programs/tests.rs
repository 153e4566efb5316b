use super::*;
use crate::fs::fixture::Fixture;
use anyhow::Result;
use object::{Object, ObjectSection};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

fn copier() -> (Fixture, Copier) {
    let root = Fixture::new();
    let copier = Copier::new(Tree::host(), root.clone());
    (root, copier)
}

fn refusal(result: Result<()>) -> String {
    format!("{:#}", result.unwrap_err())
}

#[test]
fn a_copy_has_its_own_loader_and_libraries_and_leaves_the_roots_alone() {
    let (root, mut copier) = copier();
    root.put("/bin/ls", "the image's");
    let copy = copier.add_program(Path::new("/bin/ls")).unwrap();
    assert_eq!(fs::read(root.join("/bin/ls")).unwrap(), b"the image's");

    let bytes = fs::read(root.real_path(copy).unwrap()).unwrap();
    let file = object::File::parse(&*bytes).unwrap();
    let loader = file.section_by_name(".interp").unwrap().data().unwrap();
    assert!(loader.starts_with(b"/.pd/l0\0/.pd/0\0"));
    assert!(root.is_executable("/.pd/l0"));
    assert_eq!(root.glob(Path::new("/.pd/0/libc.*")).len(), 1);
    assert!(root.is_executable("/.pd/0/libgcc_s.so.1"));
}

#[test]
fn a_library_of_the_same_name_from_elsewhere_gets_another_set() {
    let (root, mut copier) = copier();
    root.put("/pivotdown/lib/l0", "an older loader");
    copier.add_program(Path::new("/bin/ls")).unwrap();
    assert_eq!(fs::read(root.join("/pivotdown/lib/l0")).unwrap(), b"an older loader");
    assert!(!root.glob(Path::new("/.pd/1/libc.*")).is_empty());
}

#[test]
fn a_script_is_pointed_at_the_copy_of_its_interpreter() {
    let (root, mut copier) = copier();
    for first_line in ["#! /bin/sh -e", "#!/usr/bin/env -S sh -e"] {
        copier.add_text(&format!("{first_line}\nbody"), Path::new("/x"), 0o755).unwrap();
        let copy = fs::read_to_string(root.join("/x")).unwrap();
        let interpreter = copy.strip_prefix("#!").unwrap().strip_suffix(" -e\nbody").unwrap();
        assert!(interpreter.starts_with("/pivotdown/host/") && root.is_executable(interpreter));
    }
    for (script, cause) in [
        ("#!/bin/sh\r\n", "Windows line ends"),
        ("#!/usr/bin/env no-such\n", "its interpreter no-such is not installed"),
        ("#!/no/such\n", "its interpreter: /no/such"),
        ("echo", "neither an ELF program nor a script"),
    ] {
        let refusal = refusal(copier.add_text(script, Path::new("/x"), 0o755));
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_secret_stays_one_and_a_huge_or_endless_directory_is_refused() {
    let (host, root) = (Fixture::new(), Fixture::new());
    host.put("/closed/secret", "password").chmod("/closed", 0o750).link("/ring/again", ".");
    let mut copier = Copier::new(host.clone(), root.clone());
    copier.add_files(Path::new("/closed")).unwrap();
    assert_eq!(root.metadata("/closed/secret").unwrap().mode() & 0o077, 0);

    copier.public_only = true;
    assert!(refusal(copier.add_files(Path::new("/closed"))).contains("only with --secrets"));
    assert!(
        refusal(copier.add_files(Path::new("/ring"))).contains("more than 32 directories deep")
    );
    host.put("/huge", "");
    File::options().write(true).open(host.join("/huge")).unwrap().set_len(1 << 40).unwrap();
    assert!(refusal(copier.add_files(Path::new("/huge"))).contains("limit of 256 MiB"));
}
