//! Finds the ramdisk in U-Boot's two wrappers: the legacy image (`uInitrd`), and the FIT image.
//!
//! U-Boot hands a ramdisk to the kernel as it is, whatever compression the wrapper names.

use super::input::{Input, TRUNCATED};
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;

pub const LEGACY_MAGIC: [u8; 4] = 0x2705_1956_u32.to_be_bytes();
/// A FIT image is a flattened device tree.
pub const FIT_MAGIC: [u8; 4] = 0xd00d_feed_u32.to_be_bytes();

const NO_RAMDISK: &str = "it holds no ramdisk";
const DAMAGED: &str = "its device tree is damaged";
const MAX_NAME_BYTES: usize = 255;
const MAX_TOKENS: usize = 100_000;

/// By `struct legacy_img_hdr`: 64 bytes, with the size of the data at 12 and its type at 30.
pub fn legacy_ramdisk(file: &File) -> Result<Range<u64>> {
    const IH_TYPE_RAMDISK: u8 = 3;
    const IH_TYPE_MULTI: u8 = 4;
    let mut input = Input::new(file, 0..file.metadata()?.len());
    let (size, [image_type]) = (u32::from_be_bytes(input.peek(12)?).into(), input.peek(30)?);
    input.skip(64)?;
    let size = match image_type {
        IH_TYPE_RAMDISK => size,
        // A list of sizes that ends in 0; then the kernel, padded to 4 bytes; then the ramdisk.
        IH_TYPE_MULTI => {
            let (kernel_size, ramdisk_size) = (read_be32(&mut input)?, read_be32(&mut input)?);
            ensure!(kernel_size > 0 && ramdisk_size > 0, NO_RAMDISK);
            while read_be32(&mut input)? != 0 {}
            input.skip(kernel_size.next_multiple_of(4))?;
            ramdisk_size
        }
        _ => bail!(NO_RAMDISK),
    };
    ensure!(size <= input.remaining(), TRUNCATED);
    Ok(input.position()..input.position() + size)
}

/// The default configuration's ramdisk, or else the ramdisk under /images whose path sorts first.
pub fn fit_ramdisk(file: &File) -> Result<Range<u64>> {
    let tree = DeviceTree::read(file)?;
    let of_default = || {
        let configuration = tree.text("/configurations/default")?;
        Some(format!("/images/{}", tree.text(&format!("/configurations/{configuration}/ramdisk"))?))
    };
    let first = || {
        let nodes = tree.properties.keys().filter_map(|path| path.strip_suffix("/type"));
        let is_ramdisk =
            |node: &&str| tree.text(&format!("{node}/type")).is_some_and(|it| it == "ramdisk");
        nodes.filter(|node| node.starts_with("/images/")).find(is_ramdisk).map(String::from)
    };
    let node = of_default().or_else(first).context(NO_RAMDISK)?;
    if let Some(data) = tree.properties.get(&format!("{node}/data")) {
        return Ok(data.clone());
    }
    // `mkimage -E` stores the data after the device tree.
    let cell = |name| read_be32(&mut tree.value(&format!("{node}/{name}"))?).ok();
    let after_tree = || Some(tree.size.next_multiple_of(4) + cell("data-offset")?);
    let (start, size) =
        cell("data-position").or_else(after_tree).zip(cell("data-size")).context(NO_RAMDISK)?;
    ensure!(start + size <= file.metadata()?.len(), TRUNCATED);
    Ok(start..start + size)
}

struct DeviceTree<'a> {
    file: &'a File,
    size: u64,
    /// Where the value of each property is, by the path of its node and its name.
    properties: BTreeMap<String, Range<u64>>,
}

impl<'a> DeviceTree<'a> {
    /// By chapter 5 of the Devicetree Specification.
    fn read(file: &'a File) -> Result<Self> {
        const FDT_BEGIN_NODE: u64 = 1;
        const FDT_END_NODE: u64 = 2;
        const FDT_PROP: u64 = 3;
        const FDT_NOP: u64 = 4;
        const FDT_END: u64 = 9;
        const MAX_DEPTH: usize = 16;
        let length = file.metadata()?.len();
        let mut header = Input::new(file, 4..length);
        let [size, structure, strings] = [(); 3].map(|()| read_be32(&mut header));
        let (size, structure, strings) = (size?, structure?, strings?);
        ensure!(size <= length, TRUNCATED);
        ensure!(structure <= size && strings <= size, DAMAGED);
        let mut input = Input::new(file, structure..size);
        let (mut nodes, mut properties) = (Vec::new(), BTreeMap::new());
        for _ in 0..MAX_TOKENS {
            match read_be32(&mut input)? {
                FDT_BEGIN_NODE if nodes.len() < MAX_DEPTH => nodes.push(string(&mut input)?),
                FDT_END_NODE => drop(nodes.pop()),
                FDT_PROP => {
                    let (value_size, name_offset) =
                        (read_be32(&mut input)?, read_be32(&mut input)?);
                    let name =
                        string(&mut Input::new(file, size.min(strings + name_offset)..size))?;
                    let start = input.position();
                    input.skip(value_size)?;
                    properties
                        .insert(format!("{}/{name}", nodes.join("/")), start..start + value_size);
                }
                FDT_NOP => {}
                FDT_END => return Ok(Self { file, size, properties }),
                _ => break,
            }
            input.skip(input.position().wrapping_neg() % 4)?;
        }
        bail!(DAMAGED)
    }

    fn value(&self, path: &str) -> Option<Input<'a>> {
        Some(Input::new(self.file, self.properties.get(path)?.clone()))
    }

    fn text(&self, path: &str) -> Option<String> {
        string(&mut self.value(path)?).ok()
    }
}

fn read_be32(input: &mut Input) -> Result<u64> {
    Ok(u32::from_be_bytes(input.array()?).into())
}

fn string(input: &mut Input) -> Result<String> {
    let mut bytes = Vec::new();
    while let [byte @ 1..=255] = input.array()? {
        ensure!(bytes.len() < MAX_NAME_BYTES, DAMAGED);
        bytes.push(byte);
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
