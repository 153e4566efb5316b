//! What boots is accepted: U-Boot's wrappers, and padding or a signature behind the last archive.

use crate::archive::*;
use crate::tree::names;
use crate::{Scene, assert_says};
use std::fs;

const FIT_SOURCE: &str = r#"/dts-v1/;
/ {
    description = "test";
    images {
        kernel { data = [01 02 03]; type = "kernel"; arch = "arm"; os = "linux"; compression = "none"; };
        other { data = /incbin/("other"); type = "ramdisk"; arch = "arm"; os = "linux"; compression = "none"; };
        wanted { data = /incbin/("wanted"); type = "ramdisk"; arch = "arm"; os = "linux"; compression = "none"; };
    };
    configurations {
        default = "second";
        first { kernel = "kernel"; ramdisk = "other"; };
        second { kernel = "kernel"; ramdisk = "wanted"; };
    };
};"#;

const MKIMAGE_ARGUMENTS: [&str; 5] = [
    "-A arm -T ramdisk -C gzip -d wanted",
    "-A arm -T multi -C none -d kernel:wanted:other",
    "-f fit.its",
    "-E -f fit.its",
    "-E -p 0x2000 -f fit.its",
];

fn mkimage(scene: &Scene, arguments: &str) -> Vec<u8> {
    for name in ["wanted", "other"] {
        fs::write(scene.path(name), compress("gzip", &archive(&[file(name, "x")]))).unwrap();
    }
    fs::write(scene.path("fit.its"), FIT_SOURCE).unwrap();
    scene.shell(&format!("echo kernel >kernel; rm -f made; mkimage {arguments} made"));
    fs::read(scene.path("made")).unwrap()
}

#[test]
fn the_ramdisk_of_each_kind_of_u_boot_image() {
    needs!("mkimage dtc gzip");
    for arguments in MKIMAGE_ARGUMENTS {
        let scene = Scene::new();
        let image = mkimage(&scene, arguments);
        assert_eq!(names(&scene.restore(&image)), "wanted", "{arguments}");
        assert_says(&scene.refusal(&image[..100]), &["cut short"]);
    }
    let scene = Scene::new();
    assert_says(&scene.refusal(&mkimage(&scene, "-A arm -T kernel -d kernel")), &["no ramdisk"]);
}

#[test]
fn a_damaged_u_boot_image_is_restored_or_refused_by_name() {
    needs!("mkimage dtc gzip");
    let (scene, mut random) = (Scene::new(), fastrand::Rng::with_seed(6));
    let mut refusals = 0;
    for arguments in MKIMAGE_ARGUMENTS {
        let image = mkimage(&scene, arguments);
        for _ in 0..30 {
            let mut damaged = image.clone();
            for _ in 0..3 {
                damaged[random.usize(4..image.len().min(700))] = random.u8(..);
            }
            let outcome = scene.try_restore(&damaged, &[]);
            if outcome.status != Some(0) {
                scene.assert_refused(outcome);
                refusals += 1;
            }
        }
    }
    assert!(refusals > 50, "only {refusals} were refused");
}

#[test]
fn padding_a_signature_or_a_newline_behind_a_whole_archive() {
    needs!(COMPRESSOR_TOOLS);
    let mut signature = vec![0; 700];
    fastrand::Rng::with_seed(1).fill(&mut signature);
    signature[..4].copy_from_slice(&[0x30, 0x82, 0x02, 0xb8]);
    signature.extend(b"~Module signature appended~\n");
    for (name, command) in COMPRESSORS {
        let (scene, whole) = (Scene::new(), compress(command, &archive(&[file("name", "x")])));
        for tail in [&b"\n"[..], b"\r\n", &[0xff; 200_000], &signature] {
            let image = [&whole[..], tail].concat();
            assert_eq!(names(&scene.restore(&image)), "name", "{name}");
        }
    }
}
