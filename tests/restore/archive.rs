//! Writes cpio archives, sound or not, and compresses them with the usual tools.

use std::io::Write;
use std::process::{Command, Stdio};

/// Each as a message names it, with the command that makes it.
pub const COMPRESSORS: [(&str, &str); 8] = [
    ("cpio", "cat"),
    ("gzip", "gzip"),
    ("zstd", "zstd"),
    ("xz", "xz -0 --check=crc32"),
    ("lzma", "lzma -0"),
    ("bzip2", "bzip2"),
    ("lz4", "lz4 -l"),
    ("lzo", "lzop"),
];

/// The programs in those commands.
pub const COMPRESSOR_TOOLS: &str = "gzip zstd xz lzma bzip2 lz4 lzop";

#[derive(Clone, Debug)]
pub struct Item {
    pub name: Vec<u8>,
    pub mode: u32,
    pub data: Vec<u8>,
    pub owner: u32,
    pub group: u32,
    pub modified: u32,
    pub inode: u32,
    pub links: u32,
    pub device: (u32, u32),
}

pub fn item(name: impl AsRef<[u8]>, mode: u32, data: impl AsRef<[u8]>) -> Item {
    let (name, data) = (name.as_ref().to_vec(), data.as_ref().to_vec());
    let (owner, group) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    Item { name, mode, data, owner, group, modified: 1_000_000, inode: 1, links: 1, device: (0, 0) }
}

pub fn file(name: impl AsRef<[u8]>, data: impl AsRef<[u8]>) -> Item {
    item(name, libc::S_IFREG | 0o644, data)
}

pub fn directory(name: impl AsRef<[u8]>) -> Item {
    item(name, libc::S_IFDIR | 0o755, "")
}

pub fn symlink(name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> Item {
    item(name, libc::S_IFLNK | 0o777, target)
}

pub fn link(name: &str, inode: u32, data: &str) -> Item {
    Item { inode, links: 2, ..file(name, data) }
}

impl Item {
    /// The header and the name, for data of `size` bytes.
    pub fn header(&self, size: u32, checksum: Option<u32>) -> Vec<u8> {
        let Self { inode, mode, owner, group, links, modified, device: (major, minor), .. } = *self;
        let (name_size, sum) = (self.name.len() as u32 + 1, checksum.unwrap_or(0));
        let fields =
            [inode, mode, owner, group, links, modified, size, 0, 0, major, minor, name_size, sum];
        let magic = if checksum.is_some() { "070702" } else { "070701" };
        let digits = fields.map(|field| format!("{field:08X}")).concat();
        padded([magic.as_bytes(), digits.as_bytes(), &self.name, b"\0"].concat())
    }

    pub fn entry(&self, is_checksummed: bool) -> Vec<u8> {
        let sum = || self.data.iter().fold(0_u32, |sum, &byte| sum.wrapping_add(byte.into()));
        let header = self.header(self.data.len() as u32, is_checksummed.then(sum));
        padded([&header[..], &self.data].concat())
    }
}

pub fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// An archive with no trailer.
pub fn entries(items: &[Item]) -> Vec<u8> {
    items.iter().flat_map(|item| item.entry(false)).collect()
}

pub fn trailer() -> Vec<u8> {
    item("TRAILER!!!", 0, "").entry(false)
}

pub fn archive(items: &[Item]) -> Vec<u8> {
    [entries(items), trailer()].concat()
}

/// `bytes` through a shell command.
pub fn compress(command: &str, bytes: &[u8]) -> Vec<u8> {
    let mut shell = Command::new("sh");
    shell.args(["-ec", command]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = shell.spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || input.write_all(bytes));
        child.wait_with_output().unwrap()
    });
    assert!(output.status.success(), "{command} failed");
    output.stdout
}
