//! Our drop-ins in /run. They last for one boot at most.

use crate::fs::paths::SYSTEMD_RUNTIME_UNITS;
use crate::fs::{Tree, atomic, remove_if_present};
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// Drop-ins apply in the order of their names, and this one must be the last.
pub const NAME: &str = "zz-pivotdown.conf";

fn directory_of(unit: &str) -> PathBuf {
    Path::new(SYSTEMD_RUNTIME_UNITS).join(format!("{unit}.d"))
}

pub fn write(units: &[&str], text: &str) -> Result<()> {
    for unit in units {
        let path = directory_of(unit).join(NAME);
        if fs::read(&path).ok().as_deref() != Some(text.as_bytes()) {
            (Tree::host().create_directories(directory_of(unit)))
                .and_then(|_| atomic::write(&path, text.as_bytes(), 0o644))
                .with_context(|| format!("cannot write a drop-in for {unit}"))?;
        }
    }
    Ok(())
}

/// Returns whether there was any.
pub fn remove(units: &[&str]) -> Result<bool> {
    let mut was_there = false;
    for unit in units {
        let path = directory_of(unit).join(NAME);
        was_there |= remove_if_present(atomic::temporary_path(&path))
            .and_then(|_| remove_if_present(&path))
            .with_context(|| format!("cannot remove our drop-in for {unit}"))?;
        // It stays if it holds someone else's.
        let _ = fs::remove_dir(directory_of(unit));
    }
    Ok(was_there)
}
