//! The files that earlier releases wrote, so that without a record they are not taken for edits.

use super::executable;
use super::record::checksum;
use crate::init::package;

/// CRC-32 of each, with the executable named as a package has it.
#[rustfmt::skip]
const CHECKSUMS: &[u32] = &[
    // 0.1.0 at commit 4407130: the units, the two drop-ins, the scripts, and the modules.
    0xa506_a48d, 0x3d85_a77e, 0x0ffd_ba0c, 0xaebd_2cd5,
    0x7341_24e5, 0x7300_1ff9,
    0x7987_5f04, 0xe891_e623, 0x6bf8_b086, 0xdfba_65b4, 0xe85f_1959,
    0x540c_6a6b, 0xd7bf_6324, 0x4dc0_5ee9, 0x83e3_d020, 0xe84b_0cb6,
    0x780f_ea3c, 0x86fe_ae4c, 0x3b43_1bf5, 0x684d_696f, 0x8b9b_c613,
];

pub fn wrote(content: &[u8]) -> bool {
    let named = executable::named_in(content).unwrap_or(package::EXECUTABLE);
    let as_packaged = String::from_utf8_lossy(content).replace(named, package::EXECUTABLE);
    CHECKSUMS.contains(&checksum(as_packaged.as_bytes()))
}
