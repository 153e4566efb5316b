//! Keeps a file that is about to be replaced or removed. Each function returns what it did.

use crate::fs::{Tree, atomic, remove_if_present, with_suffix};
use crate::init::BACKUP_SUFFIX;
use crate::text::show;
use std::{fs, io};

/// Added to the name of a file of ours that someone has changed.
const EDITED_SUFFIX: &str = ".edited";

/// Gives someone else's file a second name, so that its own is never missing. An older backup is
/// replaced.
pub fn keep_original(root: &Tree, path: &str) -> io::Result<String> {
    let real_path = root.real_path_nofollow(path)?;
    let temporary = atomic::temporary_path(&real_path);
    remove_if_present(&temporary)?;
    match (fs::hard_link(&real_path, &temporary), fs::read_link(&real_path)) {
        (Ok(()), _) => {}
        // Not every file system has hard links.
        (Err(_), Ok(target)) => std::os::unix::fs::symlink(target, &temporary)?,
        (Err(_), Err(_)) => fs::copy(&real_path, &temporary).map(drop)?,
    }
    fs::rename(&temporary, with_suffix(&real_path, BACKUP_SUFFIX))?;
    Ok(format!("kept {path} as {path}{BACKUP_SUFFIX}"))
}

/// Every edit is kept, under a name of its own.
pub fn keep_edited(root: &Tree, path: &str) -> io::Result<String> {
    let real_path = root.real_path_nofollow(path)?;
    let (mut suffix, mut count) = (EDITED_SUFFIX.to_owned(), 1);
    while with_suffix(&real_path, &suffix).symlink_metadata().is_ok() {
        count += 1;
        suffix = format!("{EDITED_SUFFIX}.{count}");
    }
    fs::rename(&real_path, with_suffix(&real_path, &suffix))?;
    Ok(format!("kept {path} as {path}{suffix}"))
}

/// An init's own commands are executables. A script in their place, as molly-guard's, adds to them.
pub fn warn_of_wrapper(root: &Tree, path: &str) {
    let is_script =
        root.is_executable(path) && root.read(path).is_ok_and(|it| it.starts_with(b"#!"));
    if let (true, Ok(script)) = (is_script, root.canonical(path)) {
        log::warn!(
            "moving {path} to {path}{BACKUP_SUFFIX}: it is another tool's script ({}), whose \
             questions and checks will no longer come before a shutdown",
            show(script)
        );
    }
}
