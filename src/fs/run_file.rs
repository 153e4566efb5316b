//! State in /run that our processes hand to each other. It is tied to the boot, since /run need not
//! be a tmpfs, and can be written when /run is full.

use super::paths::RUNTIME_DIRECTORY;
use super::sysfs::boot_id;
use super::{Lock, atomic, remove_if_present, tmpfs};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;
use std::path::Path;
use std::{fs, io};

/// A JSON object with the fields of `T`, and `boot`.
pub struct RunFile<T> {
    path: &'static str,
    mode: u32,
    content: PhantomData<T>,
}

#[derive(Serialize, Deserialize)]
struct Stamped<T> {
    boot: Option<String>,
    #[serde(flatten)]
    content: T,
}

impl<T: Serialize + DeserializeOwned> RunFile<T> {
    pub const fn new(path: &'static str, mode: u32) -> Self {
        Self { path, mode, content: PhantomData }
    }

    /// `None` also for what another release has written in a form that we cannot read.
    pub fn read(&self) -> Option<T> {
        let bytes = fs::read(self.path).ok()?;
        // In two passes, since serde cannot read a map with numeric keys through `flatten`.
        let Stamped { boot, content: () } = serde_json::from_slice(&bytes).ok()?;
        serde_json::from_slice(&bytes).ok().filter(|_| boot == boot_id())
    }

    pub fn write(&self, content: &T) -> Result<()> {
        write(self.path, &serde_json::to_vec(&Stamped { boot: boot_id(), content })?, self.mode)
    }

    pub fn remove(&self) {
        remove_if_present(self.path).tolerate(format_args!("remove {}", self.path));
    }
}

/// For a file whose form is another program's to say.
pub fn write(path: &str, bytes: &[u8], mode: u32) -> Result<()> {
    with_room(bytes.len(), || atomic::write(path.as_ref(), bytes, mode))
        .with_context(|| format!("cannot write {path}"))
}

/// `None` if another process has the lock.
pub fn try_lock(path: &str) -> io::Result<Option<Lock>> {
    with_room(0, || super::try_lock(path.as_ref()))
}

/// Whoever has filled /run may take the new room first, so this tries a few times.
pub fn with_room<T>(bytes: usize, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    const SPARE_BYTES: u64 = 256 << 10;
    const MAX_TRIES: usize = 8;
    let attempt = || fs::create_dir_all(RUNTIME_DIRECTORY).and_then(|()| create());
    for _ in 1..MAX_TRIES {
        match attempt() {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                tmpfs::make_room(Path::new("/run"), bytes as u64 + SPARE_BYTES)
                    .map_err(|_| error)?;
            }
            created => return created,
        }
    }
    attempt()
}
