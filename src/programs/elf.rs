//! Patches an ELF program to use another dynamic loader and another library directory.
//!
//! Nothing moves and nothing grows, so the result survives strip(1). Both new paths go where
//! `PT_INTERP` had the old loader's, and `DT_RPATH` replaces a dynamic entry that is not needed.

use anyhow::{Context, Result, ensure};
use object::NativeEndian;
use object::elf::{
    DT_DEBUG, DT_NULL, DT_RPATH, DT_RUNPATH, DT_STRTAB, DynamicTag, ELFMAG, FileHeader32,
    FileHeader64, PT_DYNAMIC, PT_INTERP, PT_LOAD,
};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use std::ops::Range;

const DAMAGED: &str = "it is a damaged ELF file";

pub struct Elf {
    pub bytes: Vec<u8>,
    headers: Headers,
}

#[derive(Default)]
struct Headers {
    is_64_bit: bool,
    /// Where the loader's path is in the file, and its address in memory.
    interpreter: Option<(Range<usize>, u64)>,
    dynamic: Vec<DynamicEntry>,
}

#[derive(Clone, Copy)]
struct DynamicEntry {
    file_offset: usize,
    tag: DynamicTag,
    value: u64,
}

pub fn is_elf(bytes: &[u8]) -> bool {
    bytes.starts_with(&ELFMAG)
}

impl Elf {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let headers = match object::FileKind::parse(&*bytes).ok().context(DAMAGED)? {
            object::FileKind::Elf32 => Headers::read::<FileHeader32<NativeEndian>>(&bytes),
            _ => Headers::read::<FileHeader64<NativeEndian>>(&bytes),
        }?;
        Ok(Self { bytes, headers })
    }

    /// The loader's path. A static program has none.
    pub fn interpreter(&self) -> Option<&[u8]> {
        self.bytes[self.headers.interpreter.as_ref()?.0.clone()].split(|&byte| byte == 0).next()
    }

    /// Sets `DT_RPATH`, which unlike `DT_RUNPATH` also holds for what the libraries load: ld.so(8).
    pub fn redirect(&mut self, loader: &str, libraries: &str) -> Result<()> {
        let (range, address) = self.headers.interpreter.clone().context(DAMAGED)?;
        let mut paths = format!("{loader}\0{libraries}\0").into_bytes();
        ensure!(paths.len() <= range.len(), "the path of its loader is too short to be replaced");
        paths.resize(range.len(), 0);
        let dynamic = &self.headers.dynamic;
        let find = |tag| dynamic.iter().find(|entry| entry.tag == tag).copied();
        let string_table = find(DT_STRTAB).context(DAMAGED)?.value;
        let has_spare_null = dynamic.iter().filter(|entry| entry.tag == DT_NULL).count() > 1;
        let slot = [DT_RPATH, DT_RUNPATH, DT_DEBUG].into_iter().find_map(find);
        let slot = slot.or(find(DT_NULL).filter(|_| has_spare_null));
        let slot = slot.context("its dynamic section has no room for a library path")?;
        self.remove_library_paths();
        self.bytes[range].copy_from_slice(&paths);
        // The value is an offset into the string table. The loader just adds it, so it may wrap.
        let offset = address.wrapping_add(loader.len() as u64 + 1).wrapping_sub(string_table);
        self.set_entry(slot.file_offset, DT_RPATH, offset);
        Ok(())
    }

    /// A library's own `DT_RUNPATH` would lead to the image's libraries. `DT_DEBUG` does nothing.
    pub fn remove_library_paths(&mut self) {
        for entry in self.headers.dynamic.clone() {
            if matches!(entry.tag, DT_RPATH | DT_RUNPATH) {
                self.set_entry(entry.file_offset, DT_DEBUG, 0);
            }
        }
    }

    fn set_entry(&mut self, file_offset: usize, tag: DynamicTag, value: u64) {
        let entry = match self.headers.is_64_bit {
            true => [tag.0.to_ne_bytes(), value.to_ne_bytes()].concat(),
            false => [(tag.0 as i32).to_ne_bytes(), (value as u32).to_ne_bytes()].concat(),
        };
        self.bytes[file_offset..][..entry.len()].copy_from_slice(&entry);
    }
}

impl Headers {
    fn read<H: FileHeader<Endian = NativeEndian>>(bytes: &[u8]) -> Result<Self> {
        let header = H::parse(bytes).ok().context(DAMAGED)?;
        let endian = header.endian().ok().context("it is built for another kind of machine")?;
        let mut headers = Self { is_64_bit: header.is_type_64(), ..Self::default() };
        let mut loaded = Vec::new();
        for segment in header.program_headers(endian, bytes).ok().context(DAMAGED)? {
            let range = || {
                let length = segment.data(endian, bytes).ok().context(DAMAGED)?.len();
                let start = (segment.file_range(endian).0 as usize).min(bytes.len());
                anyhow::Ok(start..start + length)
            };
            match segment.p_type(endian) {
                PT_LOAD => loaded.push(range()?),
                PT_INTERP => headers.interpreter = Some((range()?, segment.p_vaddr(endian).into())),
                PT_DYNAMIC => {
                    let entries = segment.dynamic(endian, bytes).ok().flatten().context(DAMAGED)?;
                    let offsets = range()?.step_by(size_of::<H::Dyn>());
                    let read = |(entry, file_offset): (&H::Dyn, _)| DynamicEntry {
                        file_offset,
                        tag: entry.tag(endian),
                        value: entry.val(endian),
                    };
                    headers.dynamic = entries.iter().zip(offsets).map(read).collect();
                }
                _ => {}
            }
        }
        // The new library path is stored behind the loader's, and is read from memory.
        let is_loaded = |path: &Range<usize>| {
            loaded.iter().any(|range| range.start <= path.start && path.end <= range.end)
        };
        ensure!(headers.interpreter.as_ref().is_none_or(|(path, _)| is_loaded(path)), DAMAGED);
        Ok(headers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_program_is_refused_or_keeps_its_length() {
        let program = std::fs::read("/bin/true").unwrap();
        let mut random = fastrand::Rng::with_seed(3);
        let (mut redirected, mut refused) = (0, 0);
        for round in 0..1500 {
            let mut bytes = program.clone();
            for _ in 0..random.usize(1..20) {
                bytes[random.usize(4..700)] = random.u8(..);
            }
            if round % 8 == 0 {
                bytes.truncate(random.usize(4..bytes.len()));
            }
            let length = bytes.len();
            match Elf::parse(bytes).and_then(|mut elf| elf.redirect("/l", "/d").map(|()| elf)) {
                Ok(elf) => {
                    assert_eq!(elf.bytes.len(), length);
                    redirected += 1;
                }
                Err(_) => refused += 1,
            }
        }
        assert!(redirected > 100 && refused > 100, "{redirected} and {refused}");
    }
}
