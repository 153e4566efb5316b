//! The modules that `pivotdown pack` puts into an initramfs, where they must not disturb the boot.

use super::copy::MODULES;
use crate::fs::{Tree, path_of, remove_if_present};
use crate::programs::{PRIVATE, SHELL, add_library_link};
use crate::text::{escape, show};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

/// Holds the files that belong at the same path as on the host. There they could change the boot.
pub const HOST_FILES: &str = "/pivotdown/outer";

/// Names the files that [`clear_execute_bits`] has changed, with a NUL after each.
const EXECUTABLES: &str = "/pivotdown/executables";

/// An initramfs generator runs strip(1) and ldd(1) on every executable file, and would fail to find
/// our patched interpreters on the host.
pub fn clear_execute_bits(image: &Tree) -> Result<()> {
    let mut record = Vec::new();
    for path in below(image, Path::new(PRIVATE))? {
        let metadata = image.join(&path).symlink_metadata()?;
        if metadata.is_file() && metadata.mode() & 0o111 != 0 {
            fs::set_permissions(
                image.join(&path),
                Permissions::from_mode(metadata.mode() & 0o666),
            )?;
            record.extend([path.as_os_str().as_bytes(), b"\0"].concat());
        }
    }
    Ok(image.write(Path::new(EXECUTABLES), &record, 0o644)?)
}

fn restore_execute_bits(root: &Tree) -> Result<()> {
    let Ok(record) = fs::read(root.real_path(EXECUTABLES)?) else { return Ok(()) };
    for path in record.split(|&byte| byte == 0).filter(|path| !path.is_empty()) {
        let real_path = root.real_path(path_of(path))?;
        let mode = real_path.metadata().with_context(|| escape(path))?.mode();
        fs::set_permissions(real_path, Permissions::from_mode(mode | (mode & 0o444) >> 2))?;
    }
    Ok(root.prepare_new_file(EXECUTABLES).map(drop)?)
}

/// Copies the modules that were packed into `image`, which is the running initramfs.
pub fn copy_from_image(image: &Tree, root: &Tree) -> Result<()> {
    for path in below(image, Path::new(PRIVATE))? {
        let source = image.join(&path);
        match fs::read_link(&source) {
            Ok(target) => symlink(target, root.prepare_new_file(&path)?)?,
            Err(_) => {
                fs::copy(source, root.prepare_new_file(&path)?).with_context(|| show(&path))?;
            }
        }
    }
    add_library_link(root)?;
    // dracut's restore does nothing if /run/initramfs/bin/sh exists, so the shell is added only in the stage.
    install_host_files(root, &root.canonical(SHELL)?)
}

/// Takes the modules that were packed into an image out of its unpacked tree.
pub fn remove(root: &Tree) {
    root.real_path(EXECUTABLES).and_then(remove_if_present).tolerate("remove a packed list");
    for directory in [MODULES, HOST_FILES] {
        if root.exists(directory) {
            root.real_path(directory)
                .and_then(fs::remove_dir_all)
                .tolerate("remove packed modules");
        }
    }
}

/// Makes packed modules ready to run: what is in [`HOST_FILES`] is copied wherever `root` has nothing.
pub fn install_host_files(root: &Tree, except: &Path) -> Result<()> {
    restore_execute_bits(root)?;
    let host_files = Tree::at(root.join(HOST_FILES));
    if !host_files.root().exists() {
        return Ok(());
    }
    for path in below(&host_files, Path::new("/"))? {
        if root.exists(&path) || root.canonical(&path)? == except {
            continue;
        }
        let source = host_files.join(&path);
        if source.is_symlink() {
            root.link_if_missing(&path, &host_files.canonical(&path)?)?;
        } else {
            root.write(&path, &fs::read(&source)?, source.metadata()?.mode() & 0o777)?;
        }
    }
    Ok(())
}

/// The files and symlinks below `directory`, in order.
fn below(tree: &Tree, directory: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for name in tree.all_names_in(directory).with_context(|| show(directory))? {
        let path = directory.join(name);
        if tree.join(&path).symlink_metadata()?.is_dir() {
            paths.extend(below(tree, &path)?);
        } else {
            paths.push(path);
        }
    }
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;
    use crate::hooks::Moment;
    use crate::hooks::copy::modules;
    use crate::programs::Copier;

    #[test]
    fn an_armed_root_gets_the_files_at_boot_and_the_shell_in_the_stage() {
        let (host, image, root) = (Fixture::new(), Fixture::new(), Fixture::new());
        host.module("/usr/lib/pivotdown/modules/a", "phase=last\nfiles=/etc/passwd /etc/group");
        let host_files = Tree::at(image.join(HOST_FILES));
        let mut copier = Copier::with_host_files(Tree::host(), image.clone(), host_files);
        assert_eq!(modules(&host, &mut copier, Moment::Pack), ["a"]);
        clear_execute_bits(&image).unwrap();
        assert!(!image.is_executable("/pivotdown/modules/a/run"));
        assert_eq!(image.all_names_in("/").unwrap(), [".pd", "pivotdown"]);

        root.put("/etc/group", "its own").link("/bin", "usr/bin");
        copy_from_image(&image, &root).unwrap();
        assert_eq!(fs::read(root.join("/etc/passwd")).unwrap(), fs::read("/etc/passwd").unwrap());
        assert_eq!(fs::read(root.join("/etc/group")).unwrap(), b"its own");
        assert!(root.is_executable("/pivotdown/modules/a/run"));
        assert!(!root.join(SHELL).exists());
        install_host_files(&root, Path::new("")).unwrap();
        assert!(root.join(SHELL).exists());
    }
}
