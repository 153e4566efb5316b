//! Asks a program's own loader which libraries it would load.

use crate::fs::{Tree, path_of};
use crate::sys::child;
use crate::text::{after, escape, show};
use anyhow::{Context, Result, bail, ensure};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// glibc loads it with dlopen(3) when a thread exits or is cancelled, and aborts if it cannot.
const UNWINDER: &str = "libgcc_s.so.1";

#[derive(Debug, PartialEq)]
pub struct Library {
    /// What the program asks for.
    pub name: PathBuf,
    pub path: PathBuf,
}

/// All that `object` needs, directly or not, but for the loader.
pub fn needed_by(tree: &Tree, loader: &Path, object: &Path) -> Result<Vec<Library>> {
    let mut command = Command::new(loader);
    command.arg("--list").arg(object).env_clear().stdin(Stdio::null());
    if !tree.is_host() {
        child::start_in(&mut command, tree.root())?;
    }
    let output = command.output().with_context(|| format!("cannot run {}", show(loader)))?;
    ensure!(output.status.success(), "{}", escape(output.stderr.trim_ascii()));
    let mut libraries = parse(&output.stdout)?;
    let libc = libraries.iter().find(|it| it.name == Path::new("libc.so.6"));
    let unwinder = libc.map(|libc| libc.path.with_file_name(UNWINDER));
    let is_listed = libraries.iter().any(|it| it.name == Path::new(UNWINDER));
    if let Some(path) = unwinder.filter(|path| !is_listed && tree.exists(path)) {
        libraries.push(Library { name: UNWINDER.into(), path });
    }
    Ok(libraries)
}

/// The loaders of glibc and musl print `NAME => PATH (ADDRESS)`. An absolute NAME, or one with no
/// arrow, is the loader itself, the vDSO or a library of `/etc/ld.so.preload`.
fn parse(listing: &[u8]) -> Result<Vec<Library>> {
    let mut libraries = Vec::new();
    for line in listing.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii) {
        let Some(rest) = after(line, b" => ") else { continue };
        let name = &line[..line.len() - rest.len() - " => ".len()];
        match rest.windows(4).rposition(|it| it == b" (0x").map(|end| path_of(&rest[..end])) {
            _ if name.contains(&b'/') => {}
            Some(path) if path.is_absolute() => {
                libraries.push(Library { name: path_of(name).into(), path: path.into() });
            }
            Some(path) if path.as_os_str().is_empty() => {}
            _ => bail!("its library {} is not installed", escape(name)),
        }
    }
    Ok(libraries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_any_listing_back() {
        let mut random = fastrand::Rng::with_seed(9);
        for _ in 0..500 {
            let mut listing =
                b"\tlinux-vdso.so.1 (0x7f)\n\t/lib/ld.so => /l/ld.so (0x1)\n".to_vec();
            let mut expected = Vec::new();
            for index in 0..random.usize(..5) {
                let odd = (0..random.usize(..9)).map(|_| b" ()0x=>\xff"[random.usize(..8)]);
                let path: Vec<u8> = b"/opt/".iter().copied().chain(odd).collect();
                let name = format!("lib{index}.so");
                listing.extend([b"\t", name.as_bytes(), b" => ", &path, b" (0x7f00)\n"].concat());
                expected.push(Library { name: name.into(), path: path_of(&path).into() });
            }
            assert_eq!(parse(&listing).unwrap(), expected);
        }
        let error = parse(b"\tlibups.so.1 => not found\n").unwrap_err();
        assert_eq!(error.to_string(), "its library libups.so.1 is not installed");
    }
}
