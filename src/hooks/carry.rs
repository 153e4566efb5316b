//! Copies the modules of a host into a root, with all that they need there.

use super::catalog::{self, Module, Needs};
pub use super::condition::Moment;
use super::import::{Importer, add_shortcut, write};
use super::tree::{Tree, path_of};
use super::{Obstacle, PRIVATE, SHELL, admit, shipped};
use crate::text::{escape, show};
use anyhow::{Context, Result};
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

pub const MODULES: &str = "/pivotdown/modules";

/// In an image, holds what belongs at its host's path: put there, it could change the boot.
pub const OUTER: &str = "/pivotdown/outer";

/// In an image, names the files that [`disguise`] has changed, with a NUL after each.
const EXECUTABLES: &str = "/pivotdown/executables";

/// Returns the names of those that apply and were copied. A bad one warns and is left out.
pub fn modules(host: &Tree, importer: &mut Importer, moment: Moment) -> Vec<String> {
    let carry = |module: Module| {
        let needs = module.needs(importer.source(), moment);
        let copied =
            needs.and_then(|it| copy(host, &module, &it, importer).map_err(Obstacle::from));
        admit(&module.hook_name(), copied).map(|()| show(&module.name))
    };
    catalog::all(host).into_iter().filter_map(carry).collect()
}

fn copy(host: &Tree, module: &Module, needs: &Needs, importer: &mut Importer) -> Result<()> {
    for program in &needs.programs {
        importer.add_program(program)?;
    }
    for file in &needs.files {
        importer.add_files(file)?;
    }
    for file in &needs.optional_files {
        if let Err(error) = importer.add_files(file) {
            log::warn!("hook {} goes without a file: {error:#}", module.hook_name());
        }
    }
    let target = Path::new(MODULES).join(&module.name);
    let copied = match &module.folder {
        Some(folder) => importer.add_from(host, folder, &target),
        None => shipped::files_of(&show(&module.name)).try_for_each(|(name, file)| {
            importer.add_text(file.content, &target.join(name), file.mode)
        }),
    };
    copied.inspect_err(|_| drop(fs::remove_dir_all(importer.root().join(&target))))
}

/// Takes the execute permission from all that was copied for an image. A generator would strip
/// such files, and fail on looking for their interpreters on the host.
pub fn disguise(image: &Tree) -> Result<()> {
    let mut record = Vec::new();
    for path in below(image, Path::new(PRIVATE))? {
        let status = image.join(&path).symlink_metadata()?;
        if status.is_file() && status.mode() & 0o111 != 0 {
            fs::set_permissions(image.join(&path), Permissions::from_mode(status.mode() & 0o666))?;
            record.extend([path.as_os_str().as_bytes(), b"\0"].concat());
        }
    }
    Ok(write(image, Path::new(EXECUTABLES), &record, 0o644)?)
}

fn undo_disguise(root: &Tree) -> Result<()> {
    let Ok(record) = fs::read(root.locate(EXECUTABLES)?) else { return Ok(()) };
    for path in record.split(|&byte| byte == 0).filter(|path| !path.is_empty()) {
        let place = root.locate(path_of(path))?;
        let mode = place.metadata().with_context(|| escape(path))?.mode();
        fs::set_permissions(place, Permissions::from_mode(mode | (mode & 0o444) >> 2))?;
    }
    Ok(root.vacate(EXECUTABLES).map(drop)?)
}

/// Copies the modules that were packed into `image`, which is the running initramfs.
pub fn packed(image: &Tree, root: &Tree) -> Result<()> {
    for path in below(image, Path::new(PRIVATE))? {
        let source = image.join(&path);
        match fs::read_link(&source) {
            Ok(target) => symlink(target, root.vacate(&path)?)?,
            Err(_) => drop(fs::copy(source, root.vacate(&path)?).with_context(|| show(&path))?),
        }
    }
    add_shortcut(root)?;
    // dracut takes a shell for a sign that its image has been restored already.
    spread(root, &root.canonical(SHELL)?)
}

/// Takes the modules that were packed into an image out of its unpacked tree.
pub fn forget_packed(root: &Tree) {
    let _ = root.locate(EXECUTABLES).and_then(fs::remove_file);
    for folder in [MODULES, OUTER] {
        let _ = root.locate(folder).and_then(fs::remove_dir_all);
    }
}

/// Makes packed modules ready to run: what waits in [`OUTER`] goes wherever `root` has nothing.
pub fn spread(root: &Tree, except: &Path) -> Result<()> {
    undo_disguise(root)?;
    let outer = Tree::at(root.join(OUTER));
    if !outer.root().exists() {
        return Ok(());
    }
    for path in below(&outer, Path::new("/"))? {
        if root.status(&path).is_ok() || root.canonical(&path)? == except {
            continue;
        }
        let source = outer.join(&path);
        if source.is_symlink() {
            root.link_if_missing(&path, &outer.canonical(&path)?)?;
        } else {
            write(root, &path, &fs::read(&source)?, source.metadata()?.mode() & 0o777)?;
        }
    }
    Ok(())
}

/// The files and symlinks below `folder`, in order.
fn below(tree: &Tree, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for name in tree.all_names_in(folder).with_context(|| show(folder))? {
        let path = folder.join(name);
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
    use crate::hooks::fixture::Fixture;
    use crate::hooks::{Phase, find};

    #[test]
    fn a_module_that_cannot_be_copied_whole_is_left_out_alone() {
        let (host, root) = (Fixture::new(), Fixture::new());
        for name in ["crlf", "good", "loose", "unrun"] {
            host.module(&format!("/usr/lib/pivotdown/modules/{name}"), "phase = last");
        }
        host.put("/usr/lib/pivotdown/modules/crlf/run", "#!/bin/sh\r\n");
        host.put("/usr/lib/pivotdown/modules/loose/z", "");
        host.chmod("/usr/lib/pivotdown/modules/loose/z", 0o666);
        host.put("/usr/lib/pivotdown/modules/unrun/run", "echo no first line\n");
        let mut importer = Importer::new(Tree::host(), root.clone());
        assert_eq!(modules(&host, &mut importer, Moment::Build), ["good"]);
        let found: Vec<_> = find(root.root(), Phase::Last).into_iter().map(|it| it.name).collect();
        assert_eq!(found, ["50-good"]);
    }

    #[test]
    fn an_armed_root_gets_the_files_at_boot_and_the_shell_in_the_stage() {
        let (host, image, root) = (Fixture::new(), Fixture::new(), Fixture::new());
        host.module("/usr/lib/pivotdown/modules/a", "phase=last\nfiles=/etc/passwd /etc/group");
        let outer = Tree::at(image.join(OUTER));
        let mut importer = Importer::with_outer(Tree::host(), image.clone(), outer);
        assert_eq!(modules(&host, &mut importer, Moment::Pack), ["a"]);
        disguise(&image).unwrap();
        assert!(!image.is_executable("/pivotdown/modules/a/run"));
        assert_eq!(image.all_names_in("/").unwrap(), [".pd", "pivotdown"]);

        root.put("/etc/group", "its own").link("/bin", "usr/bin");
        packed(&image, &root).unwrap();
        assert_eq!(fs::read(root.join("/etc/passwd")).unwrap(), fs::read("/etc/passwd").unwrap());
        assert_eq!(fs::read(root.join("/etc/group")).unwrap(), b"its own");
        assert!(root.is_executable("/pivotdown/modules/a/run"));
        assert!(!root.join(SHELL).exists());
        spread(&root, Path::new("")).unwrap();
        assert!(root.join(SHELL).exists());
    }
}
