//! Parses `/proc/*/mountinfo` and `/proc/swaps`, whose paths are bytes with octal escapes.

use super::DeviceNumber;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::{fs, io, str};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mount {
    pub id: u32,
    pub parent: u32,
    /// Names the file system: the block device's number, or one that the kernel made up.
    pub filesystem: DeviceNumber,
    /// The directory of the file system that is mounted; not `/` for a bind or a subvolume.
    pub root: PathBuf,
    pub point: PathBuf,
    /// Of this mount alone: `rw,noexec`.
    pub options: String,
    pub fstype: String,
    pub source: OsString,
    /// Of the file system, still escaped so that commas can be told apart.
    pub filesystem_options: Vec<u8>,
}

impl Mount {
    pub fn filesystem_is_read_only(&self) -> bool {
        self.filesystem_options.split(|&byte| byte == b',').next() == Some(b"ro")
    }

    /// The values of the file system's option `name`.
    pub fn option_values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Vec<u8>> + 'a {
        self.filesystem_options
            .split(|&byte| byte == b',')
            .filter_map(move |option| option.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
            .map(unescape)
    }
}

/// The mounts of this process's namespace. Reading them touches no file system.
pub fn read() -> io::Result<Vec<Mount>> {
    Ok(parse(&fs::read("/proc/self/mountinfo")?))
}

/// Skips a line that it cannot read: one odd mount must not hide the others.
pub fn parse(table: &[u8]) -> Vec<Mount> {
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let mut next_text = || str::from_utf8(fields.next()?).ok();
    let id = next_text()?.parse().ok()?;
    let parent = next_text()?.parse().ok()?;
    let filesystem = next_text()?.parse().ok()?;
    let root = unescaped(fields.next()?).into();
    let point = unescaped(fields.next()?).into();
    let options = String::from_utf8_lossy(fields.next()?).into_owned();
    fields.find(|field| *field == b"-")?;
    Some(Mount {
        id,
        parent,
        filesystem,
        root,
        point,
        options,
        fstype: String::from_utf8_lossy(fields.next()?).into_owned(),
        source: unescaped(fields.next()?),
        filesystem_options: fields.next()?.to_vec(),
    })
}

/// The path of each swap area in `/proc/swaps`, and whether it is a file.
pub fn parse_swaps(table: &[u8]) -> Vec<(PathBuf, bool)> {
    let parse_line = |line: &[u8]| {
        let mut fields =
            line.split(|&byte| byte == b' ' || byte == b'\t').filter(|field| !field.is_empty());
        Some((unescaped(fields.next()?).into(), fields.next()? == b"file"))
    };
    table.split(|&byte| byte == b'\n').skip(1).filter_map(parse_line).collect()
}

fn unescaped(field: &[u8]) -> OsString {
    OsString::from_vec(unescape(field))
}

pub fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return bytes,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::ffi::OsStrExt;

    fn escaped_as_the_kernel_does(name: &[u8]) -> Vec<u8> {
        let escape = |&byte: &u8| match byte {
            b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
            _ => vec![byte],
        };
        name.iter().flat_map(escape).collect()
    }

    #[test]
    fn reads_every_field_and_skips_a_bad_line() {
        let mounts = parse(
            b"junk\n36 35 98:1 /sub /a\\040b rw,noexec shared:1 master:2 - xfs  ro,logdev=/dev/x\\054y\n",
        );
        let [mount] = &mounts[..] else { panic!("{mounts:?}") };
        assert_eq!((mount.id, mount.parent), (36, 35));
        assert_eq!(mount.filesystem, DeviceNumber::new(98, 1));
        assert_eq!((mount.root.to_str(), mount.point.to_str()), (Some("/sub"), Some("/a b")));
        assert_eq!((&*mount.options, &*mount.fstype), ("rw,noexec", "xfs"));
        assert!(mount.source.is_empty() && mount.filesystem_is_read_only());
        assert_eq!(mount.option_values("logdev").collect::<Vec<_>>(), [b"/dev/x,y"]);
    }

    #[test]
    fn any_name_comes_back_and_any_cut_is_survived() {
        let mut random = fastrand::Rng::with_seed(2);
        let alphabet = b"/ \t\n\r\\-0147a\xff\xc3";
        for _ in 0..2000 {
            let mut name = vec![b'/'];
            name.extend((0..random.usize(..12)).map(|_| alphabet[random.usize(..alphabet.len())]));
            let field = escaped_as_the_kernel_does(&name);
            let line = [b"1 2 0:3 / ", &field[..], b" rw - tmpfs ", &field, b" rw\n"].concat();
            let mounts = parse(&line);
            assert_eq!(mounts[0].point.as_os_str().as_bytes(), name);
            assert_eq!(mounts[0].source.as_bytes(), name);
            assert!(parse(&line[..random.usize(..line.len() - 4)]).is_empty());

            let swaps =
                parse_swaps(&[b"Filename Type\n", &field[..], b"   file\t\t1\t0\t-2\n"].concat());
            assert_eq!(swaps, [(mounts[0].point.clone(), true)]);
        }
    }
}
