//! Data to pack.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

/// Runs of noise and of repeats, so that a compressor stores some blocks and packs others.
pub fn varied_bytes(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < length {
        let mut run = vec![0; random.usize(1..=length.min(40_000))];
        match random.u8(..4) {
            0 => random.fill(&mut run),
            1 => {}
            _ => run = format!("{} ", random.u32(..)).repeat(run.len() / 10 + 1).into_bytes(),
        }
        bytes.append(&mut run);
    }
    bytes.truncate(length);
    bytes
}

/// Makes `root` a tree with every kind of entry, and files on both sides of every block size.
pub fn write_tree(root: &Path) {
    let (library, random) = (root.join("usr/lib"), &mut fastrand::Rng::with_seed(1));
    fs::create_dir_all(&library).unwrap();
    fs::create_dir(root.join("many")).unwrap();
    for length in [0, 1, 4095, 4096, 4097, 65_536, 131_072, 131_073, 700_000, 2_500_000] {
        let name = format!("{}-{length}", if length > 100_000 { "large" } else { "small" });
        fs::write(library.join(name), varied_bytes(random, length)).unwrap();
    }
    for number in 0..600 {
        let length = random.usize(..if number % 20 == 0 { 150_000 } else { 3000 });
        fs::write(root.join(format!("many/file-{number}")), varied_bytes(random, length)).unwrap();
    }
    fs::write(root.join(OsStr::from_bytes(b"caf\xe9")), "odd").unwrap();
    let script = "mkdir -m 1777 empty; ln -s usr/lib lib; mkfifo fifo; cd usr/lib
        ln small-4097 ../link; cp large-700000 large-copy; truncate -s 300000 large-hole
        { head -c 300001 large-700000; seq 90000; } >large-alike; chmod 4711 small-1
        if [ $(id -u) = 0 ]; then chown 70000:5 small-4096; mknod ../node b 259 70000; fi
        find ../.. -type f -exec touch -d @1000000 {} +";
    assert!(Command::new("sh").args(["-ec", script]).current_dir(root).status().unwrap().success());
}
