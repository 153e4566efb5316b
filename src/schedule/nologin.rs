//! The file that refuses logins. Only one that ends in our own last line is ever removed.

use crate::fs::paths::{NOLOGIN, SYSTEMD_RUNTIME_UNITS};
use crate::tolerate::Tolerate;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// pam_nologin(8) reads both; a login without PAM reads only the second.
const PATHS: [&str; 2] = [NOLOGIN, "/etc/nologin"];
const SIGNATURE: &str = "No one may log in until then, or until `shutdown --cancel`.\n";

/// Logins are refused until this is dropped.
pub struct Nologin(());

impl Nologin {
    /// Leaves a file that is there already as it is.
    pub fn create(text: &str) -> io::Result<Self> {
        let has_pam =
            [SYSTEMD_RUNTIME_UNITS, "/etc/pam.d"].iter().any(|path| Path::new(path).exists());
        let path = PATHS[usize::from(!has_pam)];
        let mut file = match File::create_new(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(Self(())),
            file => file?,
        };
        (file.set_permissions(fs::Permissions::from_mode(0o644)))
            .and_then(|()| file.write_all(format!("{text}\n{SIGNATURE}").as_bytes()))
            .inspect_err(|_| drop(fs::remove_file(path)))?;
        Ok(Self(()))
    }
}

impl Drop for Nologin {
    fn drop(&mut self) {
        remove().tolerate("remove the nologin file");
    }
}

/// Returns whether there was a file of ours.
pub fn remove() -> io::Result<bool> {
    let is_ours = |path: &&str| {
        fs::symlink_metadata(path).is_ok_and(|file| file.is_file())
            && fs::read(path).is_ok_and(|text| text.ends_with(SIGNATURE.as_bytes()))
    };
    PATHS
        .into_iter()
        .filter(is_ours)
        .try_fold(false, |_, path| fs::remove_file(path).map(|()| true))
}
