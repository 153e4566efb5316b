//! Copies programs into a root so that they start there, whatever libc that root holds.
//!
//! A copy keeps its own loader and libraries in a private folder, and is edited to look there. So
//! it needs no wrapper and no environment, and what it starts of the root's own is not affected.

pub mod elf;
mod libraries;
#[cfg(test)]
mod tests;

use super::tree::{Tree, path_of};
use super::{PATH, PRIVATE, SHELL};
use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use elf::{Elf, is_elf};
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

/// Leads to the libraries. Two paths below it must fit in the 15 bytes of the shortest loader path.
const SHORTCUT: &str = "/.pd";

/// Programs that need different libraries of one name get different sets, each named by a digit.
const LIBRARY_SETS: u8 = 10;

/// The kernel's limit on a script that is run by a script.
const DEEPEST_INTERPRETER: usize = 4;

/// All of it stays in RAM.
const MOST_BYTES: u64 = 256 << 20;
const DEEPEST_FOLDER: usize = 32;

/// Makes a debug shell useful, and is what small hooks take for granted.
const TOOLS: [&str; 14] = [
    "cat", "cp", "dmesg", "grep", "ln", "ls", "mkdir", "mount", "mv", "rm", "sed", "sleep", "sync",
    "umount",
];

pub struct Importer {
    source: Tree,
    /// Gets the private folder.
    root: Tree,
    /// Gets what must have the path that it has in the source.
    outer: Tree,
    /// Refuses files that not every user may read.
    pub public_only: bool,
    /// Each canonical path whose program is in the private folder.
    programs: Vec<PathBuf>,
    /// What each file among the libraries was copied from.
    libraries: HashMap<PathBuf, PathBuf>,
    bytes_read: u64,
}

impl Importer {
    pub fn new(source: Tree, root: Tree) -> Self {
        Self::with_outer(source, root.clone(), root)
    }

    pub fn with_outer(source: Tree, root: Tree, outer: Tree) -> Self {
        let (programs, libraries) = Default::default();
        Self { source, root, outer, public_only: false, programs, libraries, bytes_read: 0 }
    }

    pub fn root(&self) -> &Tree {
        &self.root
    }

    pub fn source(&self) -> &Tree {
        &self.source
    }

    /// Whether [`Importer::add_shell`] has nothing to do. A module's shell comes without the tools.
    pub fn has_shell(root: &Tree) -> bool {
        let is_own = root.canonical(SHELL).is_ok_and(|it| !it.starts_with(PRIVATE));
        root.is_executable(SHELL) && (is_own || find_program(root, Path::new("ls")).is_some())
    }

    /// Gives the root a `/bin/sh` and a few tools, unless it has a shell.
    pub fn add_shell(&mut self) -> Result<()> {
        if Self::has_shell(&self.outer) {
            return Ok(());
        }
        self.add_program(Path::new(SHELL))?;
        for tool in TOOLS {
            if let Some(path) = find_program(&self.source, Path::new(tool))
                && self.outer.status(&path).is_err()
                && let Err(error) = self.add_program(&path)
            {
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
        ensure!(depth <= DEEPEST_INTERPRETER, "its interpreters are scripts too many levels deep");
        let canonical = self.source.trusted(path)?;
        let copy = private_copy_of(&canonical);
        if !self.programs.contains(&canonical) {
            let bytes = self.read(&self.source.clone(), &canonical)?;
            let bytes = self.adapt(bytes, &canonical, depth)?;
            write(&self.root, &copy, &bytes, mode_of_copy(&self.source, &canonical)?)?;
            self.programs.push(canonical.clone());
        }
        // One program may play many parts, by the name that it is called by.
        let folder = self.source.canonical(path.parent().unwrap_or(path))?;
        let alias = private_copy_of(&folder.join(path.file_name().unwrap_or_default()));
        self.root.link_if_missing(&alias, &copy)?;
        self.outer.link_if_missing(path, &alias)?;
        Ok(alias)
    }

    /// Copies the running executable to `path`.
    pub fn add_self(&mut self, path: &Path) -> Result<()> {
        let own = Path::new("/proc/self/exe");
        if cfg!(target_feature = "crt-static") {
            let copy = self.root.vacate(path)?;
            fs::copy(own, &copy)?;
            return Ok(fs::set_permissions(copy, fs::Permissions::from_mode(0o755))?);
        }
        // By this name the loader finds it even after an upgrade has replaced the file.
        let name = format!("/proc/{}/exe", show(fs::read_link("/proc/self")?));
        let bytes = self.adapt(fs::read(own)?, Path::new(&name), 0)?;
        Ok(write(&self.root, path, &bytes, 0o755)?)
    }

    /// Copies a file or a folder of the source to the same path.
    pub fn add_files(&mut self, path: &Path) -> Result<()> {
        self.copy(&self.source.clone(), path, &self.outer.clone(), path, 0)
    }

    /// Copies a file or a folder of another tree, whose programs run in the source, to `to`.
    pub fn add_from(&mut self, tree: &Tree, from: &Path, to: &Path) -> Result<()> {
        self.copy(tree, from, &self.root.clone(), to, 0)
    }

    /// Writes a file that is embedded in us to `to`. If it is executable, it is a script.
    pub fn add_text(&mut self, text: &str, to: &Path, mode: u32) -> Result<()> {
        let bytes = if mode & 0o111 == 0 { text.into() } else { self.adapt(text.into(), to, 0)? };
        Ok(write(&self.root, to, &bytes, mode)?)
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
        if !tree.status(&canonical)?.is_dir() {
            let copied = self.copy_file(tree, &canonical, into, to);
            return copied.with_context(|| format!("cannot copy {}", show(from)));
        }
        ensure!(
            depth < DEEPEST_FOLDER,
            "{} is more than {DEEPEST_FOLDER} folders deep",
            show(from)
        );
        into.place(to.join("entry"))?;
        for name in tree.all_names_in(from).with_context(|| show(from))? {
            // Dead symlinks, sockets and their like mean nothing in another root.
            if tree.status(from.join(&name)).is_ok_and(|it| it.is_file() || it.is_dir()) {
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
            bytes = self.adapt(bytes, &name, 0)?;
        }
        Ok(write(into, to, &bytes, mode_of_copy(tree, from)?)?)
    }

    fn read(&mut self, tree: &Tree, path: &Path) -> Result<Vec<u8>> {
        let status = tree.status(path)?;
        ensure!(status.is_file(), "it is not a regular file");
        ensure!(
            !self.public_only || tree.is_public(path),
            "not every user may read it, so it goes into an image only with --secrets"
        );
        ensure!(
            self.bytes_read + status.len() <= MOST_BYTES,
            "the hooks would need more than the limit of {} MiB",
            MOST_BYTES >> 20
        );
        self.bytes_read += status.len();
        Ok(fs::read(tree.join(path))?)
    }

    /// Brings in what the program needs, and returns it as it must be to find that.
    fn adapt(&mut self, bytes: Vec<u8>, path: &Path, depth: usize) -> Result<Vec<u8>> {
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
                add_shortcut(&self.root)?;
                elf.redirect(&format!("{SHORTCUT}/l{set}"), &format!("{SHORTCUT}/{set}"))?;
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
            library.forget_library_paths();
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
        missing.iter().try_for_each(|(path, bytes)| write(&self.root, path, bytes, 0o755))?;
        self.libraries.extend(files.iter().cloned());
        Ok(true)
    }
}

/// Whether the kernel could run a file that begins with `start`.
pub fn check_format(start: &[u8]) -> Result<()> {
    if start.starts_with(b"#!") {
        let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
        ensure!(!line.ends_with(b"\r"), "it has Windows line ends");
    } else {
        ensure!(is_elf(start), "it is neither an ELF program nor a script that begins with #!");
    }
    Ok(())
}

struct Script<'a> {
    interpreter: PathBuf,
    /// All that follows the interpreter's name.
    rest: &'a [u8],
}

impl<'a> Script<'a> {
    fn parse(tree: &Tree, bytes: &'a [u8]) -> Result<Option<Self>> {
        let Some(line) = bytes.strip_prefix(b"#!") else { return Ok(None) };
        let (word, rest) = first_word(line);
        let (program, after_program) = first_word(rest);
        let interpreter = path_of(word).to_owned();
        if !interpreter.ends_with("env") {
            return Ok(Some(Self { interpreter, rest }));
        }
        // `env` would find the root's program, or none.
        let (program, rest) =
            if program == b"-S" { first_word(after_program) } else { (program, after_program) };
        let found = find_program(tree, path_of(program));
        let interpreter = found.with_context(|| {
            format!("its interpreter {} is not installed", show(path_of(program)))
        })?;
        Ok(Some(Self { interpreter, rest }))
    }
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = &text[text.iter().take_while(|byte| b" \t".contains(byte)).count()..];
    text.split_at(text.iter().take_while(|byte| !b" \t\n".contains(byte)).count())
}

/// The executable that `name` is, or that a search of the usual folders finds.
pub fn find_program(tree: &Tree, name: &Path) -> Option<PathBuf> {
    PATH.split(':').map(|folder| Path::new(folder).join(name)).find(|path| tree.is_executable(path))
}

pub fn private_copy_of(path: &Path) -> PathBuf {
    Tree::at(Path::new(PRIVATE).join("host")).join(path)
}

pub fn add_shortcut(root: &Tree) -> io::Result<()> {
    symlink(format!("{}/lib", &PRIVATE[1..]), root.vacate(SHORTCUT)?)
}

/// A copy belongs to root and its folders are open, so only the mode can keep a secret.
fn mode_of_copy(tree: &Tree, path: &Path) -> io::Result<u32> {
    let mode = if tree.status(path)?.mode() & 0o111 == 0 { 0o644 } else { 0o755 };
    Ok(if tree.is_public(path) { mode } else { mode & 0o700 })
}

/// Leaves no part of a file behind, which a later copy would take for another library.
pub fn write(tree: &Tree, path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let place = tree.vacate(path)?;
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&place)?;
    file.write_all(bytes).inspect_err(|_| drop(fs::remove_file(&place)))?;
    file.set_permissions(fs::Permissions::from_mode(mode))
}
