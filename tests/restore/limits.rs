//! Past a limit an image is refused before it has taken memory, ours or the file system's.

use crate::archive::*;
use crate::sample::varied_bytes;
use crate::{Outcome, PIVOTDOWN, Scene, assert_says};
use std::fs;

/// With 48 MiB of memory, and no file above 64 MiB: past either, the kernel ends the process.
fn restore_under_caps(scene: &Scene, image: &[u8]) -> Outcome {
    fs::write(scene.path("image"), image).unwrap();
    let caps = ["prlimit", "--data=50331648", "--fsize=67108864"];
    scene.run(&[&caps[..], &[PIVOTDOWN, "restore", "--image", "image", "--dest", "root"]].concat())
}

#[track_caller]
fn assert_refused(image: &[u8], cause: &str) {
    let scene = Scene::new();
    assert_says(&scene.assert_refused(restore_under_caps(&scene, image)), &[cause]);
}

#[test]
fn more_than_4_gib() {
    needs!("prlimit zstd");
    assert_refused(&file("huge", "").header(u32::MAX, None), "limit of 4 GiB");
    let zeros = compress("zstd", &vec![0; 64 << 20]);
    assert_refused(&zeros.repeat(65), "limit of 4 GiB");
    // Which limit comes first depends on the machine's memory.
    let large = [compress("zstd", &file("large", "").header(128 << 20, None)), zeros.repeat(2)];
    assert_refused(&large.concat().repeat(33), "more than the limit of");
}

#[test]
fn more_than_a_million_entries() {
    needs!("prlimit zstd");
    let many = compress("zstd", &file("a", "").entry(false).repeat(100_001));
    assert_refused(&many.repeat(10), "limit of 1,000,000 entries");
}

#[test]
fn a_decoder_window_above_256_mib() {
    needs!("prlimit lzma xz zstd");
    let plain = archive(&[file("a", "x")]);
    let mut lzma = compress("lzma -0", &plain);
    lzma[1..5].copy_from_slice(&(512_u32 << 20).to_le_bytes());
    let mut xz = compress("xz -0 -T1", &plain);
    // The size of the dictionary in the block's header, and that header's checksum.
    xz[16] = 34;
    let mut sum = flate2::Crc::new();
    sum.update(&xz[12..20]);
    xz[20..24].copy_from_slice(&sum.sum().to_le_bytes());
    let mut zstd = compress("zstd", &plain);
    zstd[5] = (29 - 10) << 3;
    for image in [lzma, xz, zstd] {
        assert_refused(&image, "decoder window above the limit of 256 MiB");
    }
}

#[test]
fn directories_deeper_than_256() {
    needs!("prlimit");
    let deep = |levels| archive(&[file("d/".repeat(levels) + "file", "x")]);
    assert_eq!(Scene::new().restore(&deep(256)).len(), 257);
    assert_refused(&deep(257), "limit of 256 directories");
}

#[test]
fn a_large_image_takes_no_more_memory() {
    needs!("prlimit zstd lz4 lzop");
    let data = varied_bytes(&mut fastrand::Rng::with_seed(1), 10 << 20);
    let plain = archive(&[0, 1, 2, 3, 4, 5, 6].map(|n| file(n.to_string(), &data)));
    for command in ["cat", "zstd -1", "split -b 8000000 --filter='zstd -1'", "lz4 -l", "lzop"] {
        let scene = Scene::new();
        let outcome = restore_under_caps(&scene, &compress(command, &plain));
        assert_eq!(outcome.status, Some(0), "{command}: {}", outcome.text);
        assert!(fs::read(scene.path("root/6")).unwrap() == data);
    }
}
