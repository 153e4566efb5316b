//! What the targets in `fuzz/` call. Each panics where a parser breaks a promise.

use crate::hooks::manifest::Manifest;
use crate::image::entry::{Contents, Entry, Kind, MAX_NAME_BYTES, Sink};
use crate::image::locate::{boot_entry::BootEntry, unmounted};
use crate::image::{Image, Selection};
use crate::options::Options;
use crate::programs::elf::Elf;
use crate::schedule::When;
use crate::storage::mountinfo;
use jiff::{Timestamp, tz::TimeZone};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::{self, File};

/// Whatever `restore` would accept or refuse, `check` does too.
pub fn image(bytes: &[u8]) {
    let image = Image::from_bytes(bytes).unwrap();
    let selection = Selection { lean: bytes.len() % 2 == 0, memory: 4 << 20 };
    assert_eq!(image.read(selection, &mut Measure).ok(), image.scan(selection).ok());
}

/// `bytes` as the inner image of an archive.
pub fn inner_image(bytes: &[u8]) {
    const NAME: &str = "squash-root.img\0";
    let fields = [1, 0o100644, 0, 0, 1, 0, bytes.len(), 0, 0, 0, 0, NAME.len(), 0];
    let header = format!("070701{}{NAME}\0\0", fields.map(|it| format!("{it:08x}")).concat());
    image(&[header.as_bytes(), bytes, &[0; 3]].concat());
}

pub fn boot_files(bytes: &[u8]) {
    assert!(BootEntry::parse(bytes).initrds.iter().all(|name| !name.is_empty()));
    unmounted::parse_fstab(bytes, "/boot");
    unmounted::parse_unit(bytes);
}

pub fn mount_tables(bytes: &[u8]) {
    let lines = bytes.split(|&byte| byte == b'\n').count();
    assert!(mountinfo::parse(bytes).len() <= lines && mountinfo::parse_swaps(bytes).len() <= lines);
}

pub fn options(bytes: &[u8]) {
    let root = std::env::temp_dir().join("pivotdown-fuzz-options");
    fs::create_dir_all(root.join("etc")).unwrap();
    fs::write(root.join("etc/cmdline"), bytes).unwrap();
    for warning in Options::load_with_warnings(&root).1 {
        assert!(!warning.to_string().contains(char::is_control));
    }
}

/// `bytes` as a module's manifest, and as a program that it needs.
pub fn module_files(bytes: &[u8]) {
    if let Err(error) = Manifest::parse("manifest".as_ref(), bytes) {
        assert!(!format!("{error:#}").contains(char::is_control));
    }
    let Ok(mut program) = Elf::parse(bytes.to_vec()) else { return };
    if program.redirect("/ld", "/lib").is_ok() {
        assert_eq!(program.bytes.len(), bytes.len());
    }
}

/// No time that is taken lies in the past. The day is one on which the clocks go back.
pub fn times(bytes: &[u8]) {
    let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let now: Timestamp = "2026-10-25T00:30:20Z".parse().unwrap();
    use crate::options::Dialect::{Bsd, Linux};
    let times = [Bsd, Linux].map(|dialect| When::of_time(bytes, now, &zone, dialect));
    for when in times.into_iter().flatten().chain([When::of_period(bytes)]) {
        match when {
            Ok(When::In(wait)) => assert!(!wait.is_negative()),
            Ok(When::At(time)) => assert!(time >= now),
            Err(error) => assert!(!format!("{error:#}").contains(char::is_control)),
        }
    }
}

/// Checks that each file has as many bytes as its entry says.
struct Measure;

impl Sink for Measure {
    fn add(&mut self, entry: &Entry, contents: &mut dyn Contents) -> anyhow::Result<()> {
        assert!((1..=MAX_NAME_BYTES).contains(&entry.name.len()) && !entry.name.contains(&0));
        if let Kind::File { size } = entry.kind {
            let file = File::from(memfd_create("data", MFdFlags::empty()).unwrap());
            contents.write_to(&file)?;
            assert_eq!(file.metadata().unwrap().len(), size);
        }
        Ok(())
    }
}
