//! The options that dracut baked into the image. The stage obeys them, and no file of the host shows them.

use crate::image::entry::{Contents, Entry, Kind, Sink, components};
use crate::image::{Image, Selection};
use crate::options::{Options, Warning};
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

const MOST_FILES: usize = 100;
const LARGEST_FILE: u64 = 64 << 10;

/// Paths from the image's root, with their contents.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Baked(Vec<(OsString, Vec<u8>)>);

struct Finder(BTreeMap<OsString, Vec<u8>>);

impl Sink for Finder {
    fn add(&mut self, entry: &Entry, contents: &mut dyn Contents) -> Result<()> {
        let steps: Vec<&[u8]> = components(entry.name).collect();
        let holds_options = match steps[..] {
            [b"etc", b"cmdline"] => true,
            [b"etc", b"cmdline.d", name] => name.ends_with(b".conf"),
            _ => false,
        };
        if let Kind::File { size: size @ ..=LARGEST_FILE } = entry.kind
            && holds_options
            && self.0.len() < MOST_FILES
        {
            let copy = File::from(memfd_create("options", MFdFlags::MFD_CLOEXEC)?);
            contents.write_to(&copy)?;
            let mut text = vec![0; size as usize];
            copy.read_exact_at(&mut text, 0)?;
            self.0.insert(OsStr::from_bytes(&steps.join(&b'/')).into(), text);
        }
        Ok(())
    }
}

impl Baked {
    pub fn read(image: &Image, selection: Selection) -> Result<Self> {
        let mut finder = Finder(BTreeMap::new());
        image.read(selection, &mut finder)?;
        Ok(Self(finder.0.into_iter().collect()))
    }

    /// The options as the stage will load them, from a passing copy of its root's `etc`. `None` if
    /// the image adds none, or there is no room for the copy.
    pub fn load(&self, shutdown_root: &Path) -> Option<(Options, Vec<Warning>)> {
        self.0.first()?;
        let copy = nix::unistd::mkdtemp(&std::env::temp_dir().join("pivotdown-XXXXXX")).ok()?;
        let loaded = self.fill(&copy, shutdown_root).map(|()| Options::load_with_warnings(&copy));
        let _ = fs::remove_dir_all(&copy);
        let (options, mut warnings) = loaded.ok()?;
        for warning in &mut warnings {
            if let Some(path) = warning.file.strip_prefix(&show(&copy)) {
                let is_baked = self.0.iter().any(|file| show(&file.0) == path[1..]);
                let place = if is_baked { IN_IMAGE.to_owned() } else { show(shutdown_root) };
                warning.file = place + path;
            }
        }
        Some((options, warnings))
    }

    fn fill(&self, copy: &Path, shutdown_root: &Path) -> std::io::Result<()> {
        let folder = Path::new("etc/cmdline.d");
        fs::create_dir_all(copy.join(folder))?;
        self.0.iter().try_for_each(|(path, text)| fs::write(copy.join(path), text))?;
        // What is in the shutdown root already stays when the image is unpacked.
        let names = crate::storage::probe::names_in(shutdown_root.join(folder));
        for path in names.map(|name| folder.join(name)).chain(["etc/cmdline".into()]) {
            if shutdown_root.join(&path).is_file() {
                fs::copy(shutdown_root.join(&path), copy.join(&path))?;
            }
        }
        Ok(())
    }
}
