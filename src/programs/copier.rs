//! Copies programs, with their interpreters and libraries, and the files that they need.

use super::elf::{Elf, is_elf};
use super::libraries;
use super::script::{Script, check_format};
use super::{LIBRARY_LINK, PRIVATE, SHELL, add_library_link, find_program, private_copy_of};
use crate::fs::paths::OWN_EXECUTABLE;
use crate::fs::{Tree, path_of};
use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

/// Programs that need different libraries of one name get different sets, each named by a digit.
const LIBRARY_SETS: u8 = 10;

/// As deep as execve(2) follows an interpreter that is itself a script.
const MAX_INTERPRETER_DEPTH: usize = 4;

/// All of it stays in RAM.
const MAX_BYTES: u64 = 256 << 20;
const MAX_DIRECTORY_DEPTH: usize = 32;

/// What a debug shell needs to be useful, and what small hooks take for granted.
const TOOLS: [&str; 14] = [
    "cat", "cp", "dmesg", "grep", "ln", "ls", "mkdir", "mount", "mv", "rm", "sed", "sleep", "sync",
    "umount",
];

pub struct Copier {
    source: Tree,
    /// Gets the private directory.
    root: Tree,
    /// Gets the files and symlinks that must have the same path as in the source. It is `root`,
    /// except in a packed image.
    host_files: Tree,
    /// Refuses files that not every user may read.
    pub public_only: bool,
    /// Each canonical path whose program is in the private directory.
    programs: Vec<PathBuf>,
    /// What each file among the libraries was copied from.
    libraries: HashMap<PathBuf, PathBuf>,
    bytes_read: u64,
}

impl Copier {
    pub fn new(source: Tree, root: Tree) -> Self {
        Self::with_host_files(source, root.clone(), root)
    }

    pub fn with_host_files(source: Tree, root: Tree, host_files: Tree) -> Self {
        let (programs, libraries) = Default::default();
        Self { source, root, host_files, public_only: false, programs, libraries, bytes_read: 0 }
    }

    pub fn root(&self) -> &Tree {
        &self.root
    }

    pub fn source(&self) -> &Tree {
        &self.source
    }

    /// Whether [`Copier::add_shell`] has nothing to do. A module's shell comes without the tools.
    pub fn has_shell(root: &Tree) -> bool {
        let is_own = root.canonical(SHELL).is_ok_and(|it| !it.starts_with(PRIVATE));
        root.is_executable(SHELL) && (is_own || find_program(root, Path::new("ls")).is_some())
    }

    /// Gives the root a `/bin/sh` and a few tools, unless it has a shell.
    pub fn add_shell(&mut self) -> Result<()> {
        if Self::has_shell(&self.host_files) {
            return Ok(());
        }
        self.add_program(Path::new(SHELL))?;
        for tool in TOOLS {
            let path = find_program(&self.source, Path::new(tool));
            let missing = path.filter(|path| !self.host_files.exists(path));
            if let Some(Err(error)) = missing.map(|path| self.add_program(&path)) {
                log::warn!("{error:#}");
            }
        }
        Ok(())
    }

    /// Returns the path of the copy. `path` leads to it too, unless the root has its own there.
    pub fn add_program(&mut self, path: &Path) -> Result<PathBuf> {
        self.add_interpreter(path, 0).with_context(|| format!("cannot copy {}", show(path)))
    }

    fn add_interpreter(&mut self, path: &Path, depth: usize) -> Result<PathBuf> {
        ensure!(
            depth <= MAX_INTERPRETER_DEPTH,
            "its interpreters are scripts too many levels deep"
        );
        let canonical = self.source.trusted(path)?;
        let copy = private_copy_of(&canonical);
        if !self.programs.contains(&canonical) {
            let bytes = self.read(&self.source.clone(), &canonical)?;
            let bytes = self.patch(bytes, &canonical, depth)?;
            self.root.write(&copy, &bytes, mode_of_copy(&self.source, &canonical)?)?;
            self.programs.push(canonical.clone());
        }
        // A multi-call program such as busybox or lvm acts by the name that it is called by.
        let directory = self.source.canonical(path.parent().unwrap_or(path))?;
        let alias = private_copy_of(&directory.join(path.file_name().unwrap_or_default()));
        self.root.link_if_missing(&alias, &copy)?;
        self.host_files.link_if_missing(path, &alias)?;
        Ok(alias)
    }

    /// Copies the running executable to `path`.
    pub fn add_self(&mut self, path: &Path) -> Result<()> {
        let own = Path::new(OWN_EXECUTABLE);
        if cfg!(target_feature = "crt-static") {
            let copy = self.root.prepare_new_file(path)?;
            fs::copy(own, &copy)?;
            return Ok(fs::set_permissions(copy, fs::Permissions::from_mode(0o755))?);
        }
        // By this name the loader finds it even after an upgrade has replaced the file.
        let name = format!("/proc/{}/exe", show(fs::read_link("/proc/self")?));
        let bytes = self.patch(fs::read(own)?, Path::new(&name), 0)?;
        Ok(self.root.write(path, &bytes, 0o755)?)
    }

    /// Copies a file or a directory of the source to the same path.
    pub fn add_files(&mut self, path: &Path) -> Result<()> {
        self.copy(&self.source.clone(), path, &self.host_files.clone(), path, 0)
    }

    /// Copies a file or a directory of another tree, whose programs run in the source, to `to`.
    pub fn add_from(&mut self, tree: &Tree, from: &Path, to: &Path) -> Result<()> {
        self.copy(tree, from, &self.root.clone(), to, 0)
    }

    /// Writes a file that is embedded in us to `to`. If it is executable, it is a script.
    pub fn add_text(&mut self, text: &str, to: &Path, mode: u32) -> Result<()> {
        let bytes = if mode & 0o111 == 0 { text.into() } else { self.patch(text.into(), to, 0)? };
        Ok(self.root.write(to, &bytes, mode)?)
    }

    fn copy(
        &mut self,
        tree: &Tree,
        from: &Path,
        into: &Tree,
        to: &Path,
        depth: usize,
    ) -> Result<()> {
        let canonical = tree.trusted(from)?;
        if !tree.metadata(&canonical)?.is_dir() {
            let copied = self.copy_file(tree, &canonical, into, to);
            return copied.with_context(|| format!("cannot copy {}", show(from)));
        }
        ensure!(
            depth < MAX_DIRECTORY_DEPTH,
            "{} is more than {MAX_DIRECTORY_DEPTH} directories deep",
            show(from)
        );
        into.create_directories(to)?;
        for name in tree.all_names_in(from).with_context(|| show(from))? {
            // Dead symlinks, sockets and their like mean nothing in another root.
            if tree.metadata(from.join(&name)).is_ok_and(|it| it.is_file() || it.is_dir()) {
                self.copy(tree, &from.join(&name), into, &to.join(&name), depth + 1)?;
            }
        }
        Ok(())
    }

    fn copy_file(&mut self, tree: &Tree, from: &Path, into: &Tree, to: &Path) -> Result<()> {
        let mut bytes = self.read(tree, from)?;
        let is_program = bytes.starts_with(b"#!") || is_elf(&bytes);
        let name = if tree.root() == self.source.root() { from.into() } else { tree.join(from) };
        if is_program && tree.is_executable(from) {
            bytes = self.patch(bytes, &name, 0)?;
        }
        Ok(into.write(to, &bytes, mode_of_copy(tree, from)?)?)
    }

    fn read(&mut self, tree: &Tree, path: &Path) -> Result<Vec<u8>> {
        let metadata = tree.metadata(path)?;
        ensure!(metadata.is_file(), "it is not a regular file");
        ensure!(
            !self.public_only || tree.is_world_readable(path),
            "not every user may read it, so it goes into an image only with --secrets"
        );
        ensure!(
            self.bytes_read + metadata.len() <= MAX_BYTES,
            "the hooks would need more than the limit of {} MiB",
            MAX_BYTES >> 20
        );
        self.bytes_read += metadata.len();
        Ok(fs::read(tree.join(path))?)
    }

    /// Copies the interpreter or the libraries of a program, and returns it patched to use those.
    fn patch(&mut self, bytes: Vec<u8>, path: &Path, depth: usize) -> Result<Vec<u8>> {
        check_format(&bytes)?;
        if let Some(script) = Script::parse(&self.source, &bytes)? {
            let interpreter = self.add_interpreter(&script.interpreter, depth + 1);
            let interpreter = interpreter.context("its interpreter")?;
            return Ok([b"#!", interpreter.as_os_str().as_bytes(), script.rest].concat());
        }
        let mut elf = Elf::parse(bytes)?;
        let Some(loader) = elf.interpreter().map(|it| path_of(it).to_owned()) else {
            return Ok(elf.bytes);
        };
        let real_loader = self.source.trusted(&loader).context("its loader")?;
        let needed = libraries::needed_by(&self.source, &loader, path)?;
        for set in 0..LIBRARY_SETS {
            let mut files = vec![(PathBuf::from(format!("l{set}")), real_loader.clone())];
            for library in &needed {
                let name = Path::new(&set.to_string()).join(&library.name);
                files.push((name, self.source.trusted(&library.path)?));
            }
            if self.add_libraries(&files)? {
                add_library_link(&self.root)?;
                elf.redirect(&format!("{LIBRARY_LINK}/l{set}"), &format!("{LIBRARY_LINK}/{set}"))?;
                return Ok(elf.bytes);
            }
        }
        bail!("the hooks need more than the limit of {LIBRARY_SETS} different sets of libraries")
    }

    /// Copies each file to its name, or none if one of the names is taken by another library.
    fn add_libraries(&mut self, files: &[(PathBuf, PathBuf)]) -> Result<bool> {
        let mut missing = Vec::new();
        for (name, origin) in files {
            if self.libraries.get(name) == Some(origin) {
                continue;
            }
            let mut library = Elf::parse(self.read(&self.source.clone(), origin)?)?;
            library.remove_library_paths();
            let path = Path::new(PRIVATE).join("lib").join(name);
            match fs::read(self.root.join(&path)) {
                Ok(present) if present == library.bytes => {
                    if !self.root.is_executable(&path) {
                        missing.push((path, present));
                    }
                }
                Ok(_) => return Ok(false),
                Err(_) => missing.push((path, library.bytes)),
            }
        }
        missing.iter().try_for_each(|(path, bytes)| self.root.write(path, bytes, 0o755))?;
        self.libraries.extend(files.iter().cloned());
        Ok(true)
    }
}

/// A copy's directories are world-readable, so a file that was protected by its directory needs a
/// mode that protects it.
fn mode_of_copy(tree: &Tree, path: &Path) -> io::Result<u32> {
    let mode = if tree.metadata(path)?.mode() & 0o111 == 0 { 0o644 } else { 0o755 };
    Ok(if tree.is_world_readable(path) { mode } else { mode & 0o700 })
}
