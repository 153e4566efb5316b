//! A damaged image ends in status 1 and a message with the file, the segment and the cause.

use crate::archive::*;
use crate::{PIVOTDOWN, Scene, assert_says};

fn sample() -> Vec<u8> {
    archive(&[directory("etc"), file("etc/words", "some words, and some more words")])
}

#[test]
fn empty_and_foreign_files() {
    needs!("gzip lz4");
    let scene = Scene::new();
    let cases: [(&[u8], &str); 9] = [
        (b"", "it is empty"),
        (&[0; 4096], "it is empty"),
        (&trailer(), "it is empty"),
        (b"<html>\x1b[2J", "segment 1 (unknown, at byte 0): not an initramfs: \"<html>\""),
        (b"\x1b[2J\xff\x07", r"\x1b[2J\xff\x07"),
        (&[b"070707", &[b'0'; 200][..]].concat(), "the kernel reads only newc"),
        (&compress("lz4", &sample()), "only the legacy one"),
        (&compress("gzip", b"a tar file, say"), "segment 1 (gzip, at byte 0): \"a tar \""),
        (&compress("gzip | gzip", &sample()), "where a cpio header should begin"),
    ];
    for (image, cause) in cases {
        assert_says(&scene.refusal(image), &[cause]);
    }
}

#[test]
fn a_missing_file_or_a_directory() {
    let scene = Scene::new();
    let restore = || scene.run(&[PIVOTDOWN, "restore", "--image", "image", "--dest", "root"]);
    assert_says(&scene.assert_refused(restore()), &["No such file"]);
    scene.shell("mkdir image");
    assert_says(&scene.assert_refused(restore()), &["it is a directory"]);
    assert!(!scene.path("root").exists());
}

#[test]
fn wrong_usage() {
    let scene = Scene::new();
    for flags in [&["--fast"][..], &["--minimal"]] {
        let outcome = scene.try_restore(&sample(), flags);
        assert_eq!(outcome.status, Some(2));
        assert_says(&outcome.text, flags);
        assert!(!scene.path("root").exists());
    }
}

#[test]
fn cut_at_any_byte_of_a_later_segment() {
    needs!(COMPRESSOR_TOOLS);
    let (scene, first) = (Scene::new(), sample());
    for (name, command) in COMPRESSORS {
        let second = compress(command, &entries(&[file("name", "twenty bytes of data")]));
        for length in 1..second.len() {
            let message = scene.refusal(&[&first[..], &second[..length]].concat());
            let place = format!("at byte {}): ", first.len());
            assert_says(&message, &["segment 2 (", &place, "cut short"]);
            assert!(length < 6 || message.contains(name), "{message}");
        }
    }
}

#[test]
fn cut_inside_a_whole_member() {
    needs!(COMPRESSOR_TOOLS);
    let (scene, sample) = (Scene::new(), sample());
    for (name, command) in &COMPRESSORS[1..] {
        // In a header, a name, the data and the trailer.
        for length in [50, 230, 250, sample.len() - 20] {
            let member = compress(command, &sample[..length]);
            assert_says(&scene.refusal(&member), &[&format!("segment 1 ({name},"), "cut short"]);
            // What follows must not be taken for the missing bytes.
            let followed = [member, compress(command, &sample)].concat();
            assert_says(&scene.refusal(&followed), &["segment 1 (", "cut short"]);
        }
    }
}

#[test]
fn a_wrong_checksum() {
    needs!("gzip zstd xz lzop bzip2");
    let scene = Scene::new();
    let mut image = file("etc/words", "some words").entry(true);
    assert_eq!(scene.restore(&image).len(), 2);
    image[122] ^= 1;
    assert_says(&scene.refusal(&image), &["segment 1 (cpio,", "etc/words: wrong checksum"]);

    // Noise is stored as it is, so only the checksum can tell.
    let mut noise = vec![0; 300_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    for command in ["gzip", "zstd", "xz", "lzop", "bzip2"] {
        let mut image = compress(command, &archive(&[file("noise", &noise)]));
        image[200_000] ^= 1;
        assert_says(&scene.refusal(&image), &["segment 1 ("]);
    }
}

#[test]
fn much_junk_after_the_last_segment_or_any_after_an_archive_with_no_trailer() {
    needs!(COMPRESSOR_TOOLS);
    for (_, command) in COMPRESSORS {
        for (archive, count) in [(sample(), 10_000), (entries(&[file("a", "")]), 1)] {
            let image = [compress(command, &archive), b"some junk".repeat(count)].concat();
            assert_says(&Scene::new().refusal(&image), &["segment 2 (unknown,", "some j"]);
        }
    }
}

#[test]
fn a_bootconfig_longer_than_the_file() {
    let image = [&sample()[..], &[0xff; 8], b"#BOOTCONFIG\n"].concat();
    assert_says(&Scene::new().refusal(&image), &["bootconfig claims"]);
}
