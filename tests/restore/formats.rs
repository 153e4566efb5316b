//! Every shape of image that the kernel boots.

use crate::archive::*;
use crate::sample::varied_bytes;
use crate::tree::{assert_same, names};
use crate::{PIVOTDOWN, Scene};
use std::fs;

fn only(name: &str) -> Vec<u8> {
    archive(&[file(name, name)])
}

#[test]
fn every_compression_gives_the_same_tree() {
    needs!(&format!("{COMPRESSOR_TOOLS} pzstd"));
    // Longer than a block of any of the formats.
    let data = varied_bytes(&mut fastrand::Rng::with_seed(1), 9 << 20);
    let plain = archive(&[directory("a"), file("a/large", &data), file("a/small", "x")]);
    let scene = Scene::new();
    let expected = scene.restore(&plain);
    assert!(fs::read(scene.path("root/a/large")).unwrap() == data);
    let in_blocks = [
        "xz -0 -T2 --block-size=1MiB",
        "xz --x86 --lzma2=preset=0 --check=none",
        "lzop --crc32",
        "zstd --long=27",
        "split -b 1000001 --filter=zstd",
        "zstd </dev/null; pzstd -1 -p2",
    ];
    for command in COMPRESSORS.map(|(_, command)| command).into_iter().chain(in_blocks) {
        assert_same(&scene.restore(&compress(command, &plain)), &expected, command);
    }
}

#[test]
fn any_segment_may_follow_any_other() {
    needs!(COMPRESSOR_TOOLS);
    let scene = Scene::new();
    for (_, first) in COMPRESSORS {
        let start = padded([compress(first, &only("first")), vec![0; 4]].concat());
        for (_, second) in COMPRESSORS {
            let image = [&start[..], &compress(second, &only("second"))].concat();
            assert_eq!(names(&scene.restore(&image)), "first second", "{first}, {second}");
        }
    }
}

#[test]
fn members_need_no_padding_between_them() {
    needs!(COMPRESSOR_TOOLS);
    let members = COMPRESSORS.map(|(name, command)| compress(command, &only(name)));
    assert_eq!(
        names(&Scene::new().restore(&members.concat())),
        "bzip2 cpio gzip lz4 lzma lzo xz zstd"
    );
}

#[test]
fn microcode_padding_several_archives_no_trailer_and_bootconfig() {
    needs!("zstd");
    let member = [only("a"), vec![0; 512], only("b"), entries(&[file("c", "c")])].concat();
    let image = [vec![0; 8], only("microcode"), vec![0; 9000], compress("zstd", &member)].concat();
    let image = [padded(image), entries(&[file("d", "d")])].concat();
    let scene = Scene::new();
    assert_eq!(names(&scene.restore(&image)), "a b c d microcode");

    let settings = b"kernel.quiet = 1\n\0\0\0";
    let sum: u32 = settings.iter().map(|&byte| u32::from(byte)).sum();
    let footer = [&(settings.len() as u32).to_le_bytes()[..], &sum.to_le_bytes(), b"#BOOTCONFIG\n"];
    for padding in 0..4 {
        let image = [&image[..], settings, &footer.concat(), &[0; 3][..padding]].concat();
        assert_eq!(names(&scene.restore(&image)), "a b c d microcode");
    }
}

#[test]
fn a_unified_kernel_image() {
    needs!("xz objcopy");
    if cfg!(not(target_arch = "x86_64")) {
        return crate::skip::report("an x86-64 host");
    }
    let scene = Scene::new();
    fs::write(scene.path("initrd"), [only("early"), compress("xz", &only("main"))].concat())
        .unwrap();
    scene.shell(
        "objcopy -O pei-x86-64 -j .text /bin/true bare
         objcopy --add-section .initrd=initrd --change-section-vma .initrd=0x30000 bare uki",
    );
    let [uki, bare] = ["uki", "bare"].map(|name| fs::read(scene.path(name)).unwrap());
    assert_eq!(names(&scene.restore(&uki)), "early main");
    crate::assert_says(&scene.refusal(&bare), &["no .initrd section"]);
    crate::assert_says(&scene.refusal(&uki[..uki.len() - 600]), &["cut short"]);
}

#[test]
fn an_image_from_a_pipe() {
    needs!("gzip");
    let scene = Scene::new();
    fs::write(scene.path("image"), compress("gzip", &only("piped"))).unwrap();
    scene.shell(&format!("cat image | '{PIVOTDOWN}' restore --image /dev/stdin --dest root"));
    assert_eq!(scene.text("piped"), "piped");
}

#[test]
fn lean_leaves_out_drivers_unless_someone_is_debugging() {
    let image = archive(&[
        file("kernel/x86/microcode/AuthenticAMD.bin", "x"),
        file("usr/lib/modules/6.1/a.ko", "x"),
        file("./lib/firmware/b.bin", "x"),
        file("usr/lib/modules-load.d/c.conf", "x"),
        link("usr/lib/firmware/shared", 7, "data"),
        link("usr/shared", 7, ""),
    ]);
    let scene = Scene::new();
    assert_eq!(
        names(&scene.restore_with(&image, &["--lean"])),
        "usr usr/lib usr/lib/modules-load.d usr/lib/modules-load.d/c.conf usr/shared"
    );
    assert_eq!(scene.text("usr/shared"), "data");

    scene.shell("mkdir -p root/etc/cmdline.d; echo rd.debug >root/etc/cmdline.d/debug.conf");
    scene.restore_with(&image, &["--lean"]);
    assert_eq!(scene.text("usr/lib/modules/6.1/a.ko"), "x");
}
