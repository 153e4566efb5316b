//! The minimal root, embedded from `initramfs-template/`.

use anyhow::{Context, Result};
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::Path;

macro_rules! embed {
    ($path:literal) => {
        ($path, include_str!(concat!("../../initramfs-template/", $path)))
    };
}

const LAYOUT: &str = embed!("layout").1;
const FILES: [(&str, &str); 3] =
    [embed!("etc/group"), embed!("etc/os-release"), embed!("etc/passwd")];

/// Writes the template into the empty directory `root`.
pub fn write(root: &Path) -> Result<()> {
    for line in LAYOUT.lines().filter(|line| !line.starts_with('#')) {
        if let Some((path, target)) = line.split_once(" -> ") {
            symlink(target, root.join(path))?;
        } else {
            let (mode, path) = line.split_once(' ').context("the template's layout is damaged")?;
            DirBuilder::new().mode(u32::from_str_radix(mode, 8)?).create(root.join(path))?;
        }
    }
    Ok(FILES.iter().try_for_each(|(path, text)| fs::write(root.join(path), text))?)
}
