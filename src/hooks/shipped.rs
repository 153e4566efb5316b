//! The modules in `modules/`, embedded so that the executable alone can install them.

pub struct ShippedFile {
    /// Relative to the directory of all modules: `zfs/run`.
    pub path: &'static str,
    pub content: &'static str,
    pub mode: u32,
}

macro_rules! embed {
    ($($module:literal),*) => {
        &[$(embed!($module, "manifest" => 0o644), embed!($module, "run" => 0o755)),*]
    };
    ($module:literal, $file:literal => $mode:literal) => {
        ShippedFile {
            path: concat!($module, "/", $file),
            content: include_str!(concat!("../../modules/", $module, "/", $file)),
            mode: $mode,
        }
    };
}

pub const SHIPPED: &[ShippedFile] = embed!("iscsi", "mdmon", "nut", "plymouth", "usb-disks", "zfs");

/// Each file of `module`, by its own name.
pub fn files_of(module: &str) -> impl Iterator<Item = (&'static str, &'static ShippedFile)> {
    SHIPPED
        .iter()
        .filter_map(move |it| Some((it.path.strip_prefix(module)?.strip_prefix('/')?, it)))
}

pub fn names() -> impl Iterator<Item = &'static str> {
    SHIPPED.iter().filter_map(|file| file.path.strip_suffix("/manifest"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Tree;
    use std::path::{Path, PathBuf};

    #[test]
    fn every_file_of_the_directory_is_embedded() {
        let directory = Tree::at(Path::new(env!("CARGO_MANIFEST_DIR")).join("modules"));
        let embedded: Vec<PathBuf> =
            SHIPPED.iter().map(|it| Path::new("/").join(it.path)).collect();
        assert_eq!(directory.glob(Path::new("/*/*")), embedded);
    }
}
