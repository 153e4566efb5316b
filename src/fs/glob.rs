//! Patterns in which `*` stands for any part of one file name.

use super::{Tree, components, path_of};
use crate::text::after;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

impl Tree {
    /// The paths that exist and match `pattern`.
    pub fn glob(&self, pattern: &Path) -> Vec<PathBuf> {
        let mut paths = vec![PathBuf::from("/")];
        for component in components(pattern.as_os_str().as_bytes()) {
            let expand = |directory: PathBuf| {
                if !component.contains(&b'*') {
                    return vec![directory.join(path_of(component))];
                }
                let names = self.names_in(&directory).into_iter();
                let names = names.filter(|name| matches(component, name.as_bytes()));
                names.map(|name| directory.join(name)).collect()
            };
            paths = paths.into_iter().flat_map(expand).collect();
        }
        paths.retain(|path| self.exists(path));
        paths
    }
}

/// Whether an editor or a package manager left this name behind.
pub fn is_backup(name: &OsStr) -> bool {
    let patterns = "*~ *.bak *.old *.new *.orig *.swp *.dpkg-* *.ucf-* *.rpm* *.pacnew *.pacsave";
    patterns.split(' ').any(|pattern| matches(pattern.as_bytes(), name.as_bytes()))
}

fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let mut parts = pattern.split(|&byte| byte == b'*');
    let (first, last) = (parts.next().unwrap_or_default(), parts.next_back().unwrap_or_default());
    let middle = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    middle.and_then(|middle| parts.try_fold(middle, after)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stars_match_as_the_slow_definition_says() {
        fn slow(pattern: &[u8], name: &[u8]) -> bool {
            match pattern {
                [] => name.is_empty(),
                [b'*', rest @ ..] => (0..=name.len()).any(|skip| slow(rest, &name[skip..])),
                [byte, rest @ ..] => name.first() == Some(byte) && slow(rest, &name[1..]),
            }
        }
        let mut random = fastrand::Rng::with_seed(5);
        let mut word = |letters: &[u8]| -> Vec<u8> {
            (0..random.usize(..5)).map(|_| letters[random.usize(..letters.len())]).collect()
        };
        for _ in 0..5000 {
            let (pattern, name) = ([word(b"ab*"), vec![b'*'], word(b"ab*")].concat(), word(b"ab"));
            assert_eq!(matches(&pattern, &name), slow(&pattern, &name), "{pattern:?} {name:?}");
        }
    }
}
