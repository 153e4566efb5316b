//! Looks for the image under a root: first where the boot loader says it was, then by name.

use super::BOOT_DIRECTORIES;
use super::boot_entry::{BootEntry, words};
use crate::fs::{Tree, file_id};
use crate::image::uki;
use crate::text::show;
use crate::tolerate::Tolerate;
use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const LOADER_VARIABLES: &str = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";
const MAX_TEXT_BYTES: u64 = 64 << 10;

/// What comes before and after the kernel's name: Debian; Fedora and Arch; SUSE; Alpine; booster;
/// U-Boot.
const NAMES: [(&str, &str); 6] = [
    ("initrd.img-", ""),
    ("initramfs-", ".img"),
    ("initrd-", ""),
    ("initramfs-", ""),
    ("booster-", ".img"),
    ("uInitrd-", ""),
];

pub struct Search<'a> {
    root: &'a Path,
    release: &'a [u8],
    command_line: Vec<u8>,
    /// The directories that are being searched.
    directories: Vec<PathBuf>,
    /// Why a boot loader entry was passed over.
    refusals: RefCell<BTreeSet<String>>,
}

#[derive(Debug, Default)]
pub struct Found {
    /// The files of the image, in the order in which the kernel got them.
    pub paths: Option<Vec<PathBuf>>,
    /// Why an entry or the image was refused.
    pub refusals: BTreeSet<String>,
}

impl<'a> Search<'a> {
    pub fn new(root: &'a Path, release: &'a [u8]) -> Self {
        let command_line = read_text(&root.join("proc/cmdline"));
        Self { root, release, command_line, directories: Vec::new(), refusals: RefCell::default() }
    }

    /// The image's hooks run as root, beside the decrypted root file system. Whoever has the disk can
    /// write to the ESP, also where /boot is encrypted. So the ESP counts only for what the loader says
    /// that it has booted, or if there is no image elsewhere.
    pub fn run(mut self) -> Found {
        let paths = (self.search_in(&BOOT_DIRECTORIES).named_by_the_loader())
            .or_else(|| self.search_in(&["/boot"]).named_after_the_kernel())
            .or_else(|| self.search_in(&BOOT_DIRECTORIES).named_after_the_kernel());
        let paths = paths.filter(|paths| paths.iter().all(|path| self.is_trusted(path)));
        Found { paths, refusals: self.refusals.take() }
    }

    fn search_in(&mut self, directories: &[&str]) -> &Self {
        self.directories = directories.iter().map(|it| below(self.root, it.as_bytes())).collect();
        self
    }

    fn named_by_the_loader(&self) -> Option<Vec<PathBuf>> {
        let alone = |path| vec![path];
        (self.named_by_the_stub().map(alone))
            .or_else(|| self.named_on_the_command_line())
            .or_else(|| self.named_by_a_boot_entry(true))
            .or_else(|| self.unified_image(true).map(alone))
    }

    fn named_after_the_kernel(&self) -> Option<Vec<PathBuf>> {
        let alone = |path| vec![path];
        // ostree's command line names the deployment, and so its entry.
        let is_deployment = self.arguments(b"ostree=").next().is_some();
        (is_deployment.then(|| self.named_by_a_boot_entry(false)).flatten())
            .or_else(|| self.named_after(self.release).map(alone))
            .or_else(|| self.kept_by_kernel_install().map(alone))
            .or_else(|| self.kept_with_the_modules().map(alone))
            .or_else(|| self.named_after_the_package().map(alone))
            // Anyone with the disk can add one of these, and change nothing that boots.
            .or_else(|| self.named_by_a_boot_entry(false))
            .or_else(|| self.unified_image(false).map(alone))
    }

    fn is_trusted(&self, path: &Path) -> bool {
        let inside = Path::new("/").join(path.strip_prefix(self.root).unwrap_or(path));
        let refusal = Tree::at(self.root).trusted(&inside).err();
        let refusal = refusal.map(|cause| format!("{} is refused: {cause:#}", show(inside)));
        self.refusals.borrow_mut().extend(refusal.clone());
        refusal.is_none()
    }

    fn named_by_the_stub(&self) -> Option<PathBuf> {
        let name = self.loader_variable("StubImageIdentifier")?;
        let mut paths = self.on_every_partition(&name);
        // The variable does not say which partition it means.
        let path = paths.next().filter(|first| paths.all(|it| file_id(it) == file_id(first)))?;
        let file = File::open(&path).ok()?;
        // The variable outlives a kexec into another kernel.
        let is_ours = uki::kernel_release(&file).is_none_or(|release| release == self.release);
        (is_ours && has_initrd(&file)).then_some(path)
    }

    fn named_on_the_command_line(&self) -> Option<Vec<PathBuf>> {
        let names = self.arguments(b"initrd=").flat_map(|list| list.split(|&byte| byte == b','));
        self.all_files(names)
    }

    fn named_by_a_boot_entry(&self, must_be_selected: bool) -> Option<Vec<PathBuf>> {
        let selected = self.loader_variable("LoaderEntrySelected");
        let mut candidates = Vec::new();
        for path in self.in_every_directory("loader/entries", "conf") {
            let entry = BootEntry::parse(&read_text(&path));
            let is_selected = selected.as_deref().is_some_and(|id| is_entry_called(&path, id));
            let is_given = |option: &&Vec<u8>| words(&self.command_line).any(|it| it == *option);
            let (given, others): (Vec<_>, Vec<_>) = entry.options.iter().partition(is_given);
            let is_deployment = |option: &&Vec<u8>| option.starts_with(b"ostree=");
            let is_our_deployment = given.iter().any(is_deployment);
            let is_our_kernel = self.is_for_our_kernel(&entry);
            let is_ours = is_our_deployment || is_our_kernel && !others.iter().any(is_deployment);
            if is_ours && (is_selected || !must_be_selected) && self.is_trusted(&path) {
                let is_booted_file = self.booted_kernel() == Some(file_name(&entry.kernel));
                // The loader's variable has only the entry's name, which one on the ESP can share.
                let is_in_boot = path.starts_with(self.root.join("boot/loader"));
                let rank = (is_in_boot, is_our_deployment, is_booted_file, Reverse(others.len()));
                // A fallback or rescue entry has the longer name.
                let length = path.file_name().unwrap_or_default().len();
                candidates.push((Reverse(rank), length, entry));
            }
        }
        candidates.sort_by_key(|(rank, length, _)| (*rank, *length));
        candidates.iter().find_map(|(_, _, entry)| {
            let unified = || {
                let path = self.on_any_partition(&entry.kernel)?;
                has_initrd(&File::open(&path).ok()?).then(|| vec![path])
            };
            self.all_files(entry.initrds.iter().map(Vec::as_slice)).or_else(unified)
        })
    }

    fn is_for_our_kernel(&self, entry: &BootEntry) -> bool {
        entry.version == self.release || mentions(&entry.kernel, self.release)
    }

    fn named_after(&self, kernel: &[u8]) -> Option<PathBuf> {
        NAMES.iter().find_map(|(before, after)| {
            self.on_any_partition(&[before.as_bytes(), kernel, after.as_bytes()].concat())
        })
    }

    fn kept_by_kernel_install(&self) -> Option<PathBuf> {
        let tokens = ["etc/kernel/entry-token", "etc/machine-id"].map(|it| self.first_word(it));
        tokens.into_iter().flatten().chain([b"Default".to_vec()]).find_map(|token| {
            self.on_any_partition(&[&token[..], b"/", self.release, b"/initrd"].concat())
        })
    }

    fn unified_image(&self, must_be_selected: bool) -> Option<PathBuf> {
        let selected = self.loader_variable("LoaderEntrySelected");
        let is_ours = |path: &PathBuf| {
            let Ok(file) = File::open(path) else { return false };
            let is_named_so = || mentions(file_name(path.as_os_str().as_bytes()), self.release);
            has_initrd(&file)
                && uki::kernel_release(&file).map_or_else(is_named_so, |it| it == self.release)
        };
        let mut paths = self.in_every_directory("EFI/Linux", "efi");
        let is_selected =
            |path: &Path| selected.as_deref().is_some_and(|id| is_entry_called(path, id));
        paths.retain(|path| (is_selected(path) || !must_be_selected) && is_ours(path));
        paths.into_iter().min_by_key(|path| path.as_os_str().len())
    }

    /// Where ostree, bootc and other image-based systems keep it.
    fn kept_with_the_modules(&self) -> Option<PathBuf> {
        let paths = ["initramfs.img", "initrd"].map(|name| self.modules_directory().join(name));
        paths.into_iter().find(|path| path.is_file())
    }

    /// Arch and Alpine have one image for each kernel package. An upgrade overwrites it, and the new
    /// one serves as well, since a shutdown loads no driver.
    fn named_after_the_package(&self) -> Option<PathBuf> {
        let booted = self.booted_kernel().and_then(|name| name.strip_prefix(b"vmlinuz-"));
        let package = self.first_word(self.modules_directory().join("pkgbase"));
        booted.into_iter().chain(package.as_deref()).find_map(|name| self.named_after(name))
    }

    fn modules_directory(&self) -> PathBuf {
        let directories = ["usr/lib/modules", "lib/modules"];
        let [merged, split] =
            directories.map(|directory| below(&self.root.join(directory), self.release));
        if merged.is_dir() { merged } else { split }
    }

    fn booted_kernel(&self) -> Option<&[u8]> {
        self.arguments(b"BOOT_IMAGE=").next().map(file_name)
    }

    fn arguments(&self, key: &'static [u8]) -> impl Iterator<Item = &[u8]> {
        words(&self.command_line).filter_map(move |word| word.strip_prefix(key))
    }

    fn first_word(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        words(&read_text(&self.root.join(path))).next().map(Vec::from)
    }

    fn loader_variable(&self, name: &str) -> Option<Vec<u8>> {
        let path = format!("sys/firmware/efi/efivars/{name}-{LOADER_VARIABLES}");
        let bytes = read_text(&self.root.join(path));
        // Four bytes of attributes, then UTF-16.
        let units =
            bytes.get(4..)?.chunks_exact(2).map(|pair| u16::from_le_bytes([pair[0], pair[1]]));
        let units: Vec<_> = units.take_while(|&unit| unit != 0).collect();
        Some(String::from_utf16_lossy(&units).into_bytes())
    }

    /// Part of an image is no image: the part that is gone may be the one with the programs.
    fn all_files<'n>(&self, names: impl Iterator<Item = &'n [u8]>) -> Option<Vec<PathBuf>> {
        let paths: Option<Vec<_>> = names.map(|name| self.on_any_partition(name)).collect();
        paths.filter(|paths| !paths.is_empty())
    }

    /// The file that a boot loader calls `name`. Its partition may be the root's.
    fn on_any_partition(&self, name: &[u8]) -> Option<PathBuf> {
        self.on_every_partition(name).next()
    }

    fn on_every_partition(&self, name: &[u8]) -> impl Iterator<Item = PathBuf> {
        let name: Vec<_> =
            name.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect();
        let from_the_root = name.starts_with(b"/boot/").then_some(self.root);
        let directories = self.directories.iter().map(PathBuf::as_path).chain(from_the_root);
        directories.map(move |directory| below(directory, &name)).filter(|path| path.is_file())
    }

    fn in_every_directory(&self, inside: &str, extension: &str) -> Vec<PathBuf> {
        let listings = self.directories.iter().filter_map(|it| fs::read_dir(it.join(inside)).ok());
        let mut paths: Vec<_> = listings
            .flat_map(|listing| listing.map_while(Result::ok).map(|entry| entry.path()))
            .filter(|path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case(extension)))
            .filter(|path| path.is_file())
            .collect();
        paths.sort();
        paths
    }
}

fn below(directory: &Path, name: &[u8]) -> PathBuf {
    let slashes = name.iter().take_while(|&&byte| byte == b'/').count();
    directory.join(OsStr::from_bytes(&name[slashes..]))
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| b"/\\)".contains(byte)).next().unwrap_or(path)
}

/// Whether `path` holds `release`, and not just a longer one such as `RELEASE+debug`.
fn mentions(path: &[u8], release: &[u8]) -> bool {
    (0..path.len()).any(|start| {
        let begins_here = start == 0 || b"/\\-_".contains(&path[start - 1]);
        let rest = path[start..].strip_prefix(release).filter(|_| begins_here);
        rest.is_some_and(|rest| match rest {
            [] | [b'/' | b'\\', ..] | [b'+', b'0'..=b'9', ..] => true,
            _ => rest.eq_ignore_ascii_case(b".efi"),
        })
    })
}

/// An entry's id is its file's name, without the count of tries and perhaps without the extension.
fn is_entry_called(path: &Path, id: &[u8]) -> bool {
    let stem = path.file_stem().unwrap_or_default().as_bytes();
    let is_count = |text: &[u8]| text.iter().all(|&byte| byte.is_ascii_digit() || byte == b'-');
    let plus = stem.iter().rposition(|&byte| byte == b'+').filter(|at| is_count(&stem[at + 1..]));
    let id = id.strip_suffix(b".conf").or(id.strip_suffix(b".efi")).unwrap_or(id);
    id.eq_ignore_ascii_case(&stem[..plus.unwrap_or(stem.len())])
}

fn has_initrd(file: &File) -> bool {
    matches!(uki::section(file, ".initrd"), Ok(Some(_)))
}

/// Empty if it cannot be read.
pub fn read_text(path: &Path) -> Vec<u8> {
    let mut text = Vec::new();
    if path.is_file() {
        let read =
            File::open(path).and_then(|file| file.take(MAX_TEXT_BYTES).read_to_end(&mut text));
        read.tolerate(format_args!("read {}", path.display()));
    }
    text
}
