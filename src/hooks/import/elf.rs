//! Points an ELF program of this machine at another loader and another library folder.
//!
//! Nothing moves and nothing grows, so the result survives `strip`: both new paths take the place
//! of the old loader's path, and the entry that names the folder takes a spare one's.

use anyhow::{Context, Result, ensure};
use std::ops::Range;

const PT_LOAD: u64 = 1;
const PT_DYNAMIC: u64 = 2;
const PT_INTERP: u64 = 3;
const DT_NULL: u64 = 0;
const DT_STRTAB: u64 = 5;
const DT_RPATH: u64 = 15;
const DT_DEBUG: u64 = 21;
const DT_RUNPATH: u64 = 29;

const DAMAGED: &str = "it is a damaged ELF file";

pub struct Elf {
    pub bytes: Vec<u8>,
    /// The size of an address.
    word: usize,
    /// Where the loader's path is in the file, and its address in memory.
    interpreter: Option<(Range<usize>, u64)>,
    dynamic: Vec<Dynamic>,
}

#[derive(Clone, Copy)]
struct Dynamic {
    offset: usize,
    tag: u64,
    value: u64,
}

pub fn is_elf(bytes: &[u8]) -> bool {
    bytes.starts_with(b"\x7fELF")
}

impl Elf {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let own_order = if cfg!(target_endian = "little") { 1 } else { 2 };
        ensure!(bytes.get(5) == Some(&own_order), "it is built for another kind of machine");
        let word = if bytes[4] == 1 { 4 } else { 8 };
        let mut elf = Self { bytes, word, interpreter: None, dynamic: Vec::new() };
        elf.read_segments().context(DAMAGED)?;
        Ok(elf)
    }

    fn read_segments(&mut self) -> Option<()> {
        let word = self.word;
        let table = usize::try_from(self.number(24 + word, word)?).ok()?;
        let (size, count) = (self.number(30 + 3 * word, 2)?, self.number(32 + 3 * word, 2)?);
        let mut loaded = Vec::new();
        for index in 0..count {
            let header = table.checked_add((index * size) as usize)?;
            let kind = self.number(header, 4)?;
            let field = |position| self.number(header + position * word, word);
            let (start, address) = (usize::try_from(field(1)?).ok()?, field(2)?);
            let range = start..start.checked_add(usize::try_from(field(4)?).ok()?)?;
            match kind {
                PT_LOAD => loaded.push(range),
                PT_INTERP => self.interpreter = Some((range, address)),
                PT_DYNAMIC => self.dynamic = self.read_dynamic(range)?,
                _ => {}
            }
        }
        let Some((path, _)) = &self.interpreter else { return Some(()) };
        self.bytes.get(path.clone())?;
        loaded.iter().any(|range| range.start <= path.start && path.end <= range.end).then_some(())
    }

    fn read_dynamic(&self, range: Range<usize>) -> Option<Vec<Dynamic>> {
        let entry = |offset| {
            let tag = self.number(offset, self.word)?;
            Some(Dynamic { offset, tag, value: self.number(offset + self.word, self.word)? })
        };
        range.step_by(2 * self.word).map(entry).collect()
    }

    /// The loader's path. A static program has none.
    pub fn interpreter(&self) -> Option<&[u8]> {
        self.bytes[self.interpreter.as_ref()?.0.clone()].split(|&byte| byte == 0).next()
    }

    /// Unlike `DT_RUNPATH`, the `DT_RPATH` of a program holds for all that it ever loads.
    pub fn redirect(&mut self, loader: &str, libraries: &str) -> Result<()> {
        let (room, address) = self.interpreter.clone().context(DAMAGED)?;
        let mut paths = format!("{loader}\0{libraries}\0").into_bytes();
        ensure!(paths.len() <= room.len(), "the path of its loader is too short to be replaced");
        paths.resize(room.len(), 0);
        let find = |tag| self.dynamic.iter().find(|entry| entry.tag == tag).copied();
        let strings = find(DT_STRTAB).context(DAMAGED)?.value;
        let spare_end = self.dynamic.iter().filter(|entry| entry.tag == DT_NULL).count() > 1;
        let slot = [DT_RPATH, DT_RUNPATH, DT_DEBUG].into_iter().find_map(find);
        let slot = slot.or(find(DT_NULL).filter(|_| spare_end));
        let slot = slot.context("its dynamic section has no room for a library path")?;
        self.forget_library_paths();
        self.bytes[room].copy_from_slice(&paths);
        // The loader adds this to the address of the string table, and the sum may wrap.
        let distance = address.wrapping_add(loader.len() as u64 + 1).wrapping_sub(strings);
        self.set(slot.offset, DT_RPATH, distance);
        Ok(())
    }

    /// A library's own paths would lead to the image's libraries.
    pub fn forget_library_paths(&mut self) {
        for entry in self.dynamic.clone() {
            if matches!(entry.tag, DT_RPATH | DT_RUNPATH) {
                self.set(entry.offset, DT_DEBUG, 0);
            }
        }
    }

    fn number(&self, offset: usize, size: usize) -> Option<u64> {
        let bytes = self.bytes.get(offset..offset.checked_add(size)?)?;
        Some(match size {
            2 => u16::from_ne_bytes(bytes.try_into().ok()?).into(),
            4 => u32::from_ne_bytes(bytes.try_into().ok()?).into(),
            _ => u64::from_ne_bytes(bytes.try_into().ok()?),
        })
    }

    fn set(&mut self, offset: usize, tag: u64, value: u64) {
        let entry = match self.word {
            4 => [(tag as u32).to_ne_bytes(), (value as u32).to_ne_bytes()].concat(),
            _ => [tag.to_ne_bytes(), value.to_ne_bytes()].concat(),
        };
        self.bytes[offset..offset + entry.len()].copy_from_slice(&entry);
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
