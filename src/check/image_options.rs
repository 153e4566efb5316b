//! The options that dracut has put into the image. The stage obeys them, and no file of the host shows them.

use crate::fs::{TemporaryDirectory, Tree, components, sysfs};
use crate::image::entry::{Contents, Entry, Kind, Sink};
use crate::image::{Image, Selection};
use crate::options::Loaded;
use crate::text::show;
use anyhow::Result;
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// What a warning's file begins with when it is in the image.
pub const IN_IMAGE: &str = "the image's ";

const MAX_FILES: usize = 100;
const MAX_FILE_BYTES: u64 = 64 << 10;

/// Paths from the image's root, with their contents.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ImageOptions(Vec<(OsString, Vec<u8>)>);

struct Finder(BTreeMap<OsString, Vec<u8>>);

impl Sink for Finder {
    fn add(&mut self, entry: &Entry, contents: &mut dyn Contents) -> Result<()> {
        let names: Vec<&[u8]> = components(entry.name).collect();
        let holds_options = match names[..] {
            [b"etc", b"cmdline"] => true,
            [b"etc", b"cmdline.d", name] => name.ends_with(b".conf"),
            _ => false,
        };
        let Kind::File { size: size @ ..=MAX_FILE_BYTES } = entry.kind else { return Ok(()) };
        if holds_options && self.0.len() < MAX_FILES {
            let copy = File::from(memfd_create("options", MFdFlags::MFD_CLOEXEC)?);
            contents.write_to(&copy)?;
            let mut text = vec![0; size as usize];
            copy.read_exact_at(&mut text, 0)?;
            self.0.insert(OsStr::from_bytes(&names.join(&b'/')).into(), text);
        }
        Ok(())
    }
}

impl ImageOptions {
    pub fn read(image: &Image, selection: Selection) -> Result<Self> {
        let mut finder = Finder(BTreeMap::new());
        image.read(selection, &mut finder)?;
        Ok(Self(finder.0.into_iter().collect()))
    }

    /// The options as the stage will load them, from a temporary copy of its root's `etc`. `None` if
    /// the image adds none, or there is no room for the copy.
    pub fn load(&self, shutdown_root: &Path) -> Option<Loaded> {
        self.0.first()?;
        let directory = TemporaryDirectory::new().ok()?;
        let copy = directory.path();
        self.fill(&Tree::at(copy), shutdown_root).ok()?;
        let mut loaded = Loaded::read(Path::new("/"), copy);
        let of_warnings = loaded.warnings.iter_mut().map(|warning| &mut warning.file);
        for file in of_warnings.chain(loaded.origins.values_mut().map(|origin| &mut origin.file)) {
            if let Some(path) = file.strip_prefix(&show(copy)) {
                let is_in_image = self.0.iter().any(|file| show(&file.0) == path[1..]);
                *file = if is_in_image { IN_IMAGE.to_owned() } else { show(shutdown_root) } + path;
            }
        }
        Some(loaded)
    }

    fn fill(&self, copy: &Tree, shutdown_root: &Path) -> std::io::Result<()> {
        self.0
            .iter()
            .try_for_each(|(path, text)| copy.write(Path::new("/").join(path), text, 0o644))?;
        // What is in the shutdown root already stays when the image is unpacked.
        let directory = Path::new("etc/cmdline.d");
        let names = sysfs::names_in(shutdown_root.join(directory));
        for path in names.map(|name| directory.join(name)).chain(["etc/cmdline".into()]) {
            if shutdown_root.join(&path).is_file() {
                fs::copy(
                    shutdown_root.join(&path),
                    copy.prepare_new_file(Path::new("/").join(&path))?,
                )?;
            }
        }
        Ok(())
    }
}
