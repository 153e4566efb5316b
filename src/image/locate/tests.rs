use super::boot_entry::BootEntry;
use super::search::Search;
use super::unmounted::{MountSpec, parse_fstab, parse_unit};
use crate::fs::fixture::Fixture;

const RELEASE: &str = "6.12.1-1";

/// What is found among these files. `{R}`, in a path or in a file, stands for the release.
fn found(files: &[(&str, &[u8])]) -> String {
    found_after(files, |_| {})
}

fn found_after(files: &[(&str, &[u8])], change: impl Fn(&Fixture)) -> String {
    let root = Fixture::new();
    for (path, contents) in files {
        let text = std::str::from_utf8(contents).map(|text| text.replace("{R}", RELEASE));
        let contents = text.map_or(contents.to_vec(), String::into_bytes);
        root.write(format!("/{}", path.replace("{R}", RELEASE)), &contents, 0o644).unwrap();
    }
    change(&root);
    let paths = Search::new(root.root(), RELEASE.as_bytes()).run().paths.unwrap_or_default();
    let paths = paths.iter().map(|path| path.strip_prefix(root.root()).unwrap().to_str().unwrap());
    paths.collect::<Vec<_>>().join(" ").replace(RELEASE, "{R}")
}

fn unified_image(sections: &[(&str, &str)]) -> Vec<u8> {
    let mut bytes = vec![0; 1024];
    bytes[..2].copy_from_slice(b"MZ");
    bytes[60] = 64;
    bytes[64..71].copy_from_slice(&[b'P', b'E', 0, 0, 0, 0, sections.len() as u8]);
    for (index, (name, data)) in sections.iter().enumerate() {
        let numbers = [data.len(), 0, 512, bytes.len()].map(|it| (it as u32).to_le_bytes());
        let row = &mut bytes[88 + 40 * index..];
        row[..name.len()].copy_from_slice(name.as_bytes());
        row[8..24].copy_from_slice(numbers.as_flattened());
        bytes.extend(data.bytes().chain([0; 512]).take(512));
    }
    bytes
}

fn variable(name: &str, value: &str) -> (String, Vec<u8>) {
    let path = format!("sys/firmware/efi/efivars/{name}-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f");
    let units = [6, 0].into_iter().chain(value.encode_utf16()).chain([0]);
    (path, units.flat_map(u16::to_le_bytes).collect())
}

#[test]
fn each_distributions_name_and_no_other_kernels() {
    let others: [(&str, &[u8]); 4] = [
        ("boot/initrd.img-{R}0", b""),
        ("boot/initrd.img", b""),
        ("boot/initramfs-{R}kdump.img", b""),
        ("boot/initramfs-linux.img", b""),
    ];
    assert_eq!(found(&others), "");
    for name in [
        "boot/initrd.img-{R}",
        "boot/initramfs-{R}.img",
        "boot/initrd-{R}",
        "efi/Default/{R}/initrd",
        "boot/efi/0123/{R}/initrd",
        "usr/lib/modules/{R}/initramfs.img",
        "lib/modules/{R}/initrd",
    ] {
        assert_eq!(
            found(&[&others[..], &[(name, b""), ("etc/machine-id", b"0123\n")]].concat()),
            name
        );
    }
}

#[test]
fn arch_names_the_image_after_the_package() {
    let images: [(&str, &[u8]); 2] =
        [("boot/initramfs-linux.img", b""), ("boot/initramfs-linux-lts.img", b"")];
    for hint in [
        ("usr/lib/modules/{R}/pkgbase", &b"linux-lts\n"[..]),
        ("proc/cmdline", b"BOOT_IMAGE=(hd0,gpt1)/vmlinuz-linux-lts ro"),
    ] {
        assert_eq!(found(&[&images[..], &[hint]].concat()), "boot/initramfs-linux-lts.img");
    }
}

#[test]
fn the_command_line_names_every_part_or_none() {
    let files: [(&str, &[u8]); 4] = [
        ("proc/cmdline", br"initrd=\ucode.img initrd=\arch\main.img ro"),
        ("boot/initrd.img-{R}", b""),
        ("efi/ucode.img", b""),
        ("efi/arch/main.img", b""),
    ];
    assert_eq!(found(&files), "efi/ucode.img efi/arch/main.img");
    assert_eq!(found(&files[..3]), "boot/initrd.img-{R}");
}

#[test]
fn the_boot_entry_that_was_chosen() {
    let (selected, value) = variable("LoaderEntrySelected", "b-fallback.conf");
    let files: [(&str, &[u8]); 8] = [
        (&selected, &value),
        ("boot/loader/entries/a.conf", b"version {R}+debug\nlinux /v-{R}+debug\ninitrd /debug"),
        ("boot/loader/entries/b.conf", b"version {R}\r\ninitrd /ucode\r\ninitrd /main $tuned\r\n"),
        ("boot/loader/entries/b-fallback+2-1.conf", b"linux /{R}/linux\ninitrd /boot/fallback"),
        ("boot/debug", b""),
        ("boot/ucode", b""),
        ("boot/main", b""),
        ("boot/fallback", b""),
    ];
    assert_eq!(found(&files), "boot/fallback");
    assert_eq!(found(&files[1..]), "boot/ucode boot/main");
}

#[test]
fn the_ostree_deployment_that_booted() {
    let entry = |name: &str| {
        format!(
            "version 1\nlinux /ostree/{name}/vmlinuz-{{R}}\ninitrd /ostree/{name}/initramfs.img\noptions rw ostree=/ostree/boot.1/{name}/0"
        )
    };
    let (new, old) = (entry("new"), entry("old"));
    let files: [(&str, &[u8]); 6] = [
        ("proc/cmdline", b"rw ostree=/ostree/boot.1/old/0"),
        ("boot/loader/entries/ostree-1.conf", new.as_bytes()),
        ("boot/ostree/new/initramfs.img", b""),
        ("usr/lib/modules/{R}/initramfs.img", b""),
        ("boot/loader/entries/ostree-2.conf", old.as_bytes()),
        ("boot/ostree/old/initramfs.img", b""),
    ];
    assert_eq!(found(&files), "boot/ostree/old/initramfs.img");
    assert_eq!(found(&files[..4]), "usr/lib/modules/{R}/initramfs.img");
}

#[test]
fn unified_images_on_the_esp() {
    let ours = unified_image(&[(".uname", RELEASE), (".initrd", "x")]);
    let other = unified_image(&[(".uname", "6.1"), (".initrd", "x")]);
    let unnamed = unified_image(&[(".initrd", "x")]);
    let bare = unified_image(&[(".uname", RELEASE)]);
    let (stub, path) = variable("StubImageIdentifier", r"\EFI\BOOT\BOOTX64.EFI");
    let strangers: [(&str, &[u8]); 4] = [
        ("efi/EFI/Linux/a.efi", &other),
        ("efi/EFI/Linux/b.efi", &bare),
        ("efi/EFI/Linux/c.efi", &unnamed),
        (&stub, &path),
    ];
    for (name, image, is_found) in [
        ("efi/EFI/Linux/linux.efi", &ours, true),
        ("boot/efi/EFI/Linux/os-{R}+3.efi", &unnamed, true),
        ("efi/EFI/BOOT/BOOTX64.EFI", &unnamed, true),
        ("efi/EFI/BOOT/BOOTX64.EFI", &other, false),
    ] {
        let files = [&strangers[..], &[(name, image)]].concat();
        assert_eq!(found(&files), if is_found { name } else { "" });
    }
}

#[test]
fn the_esp_counts_only_if_the_loader_booted_from_it_or_boot_has_no_image() {
    let unified = unified_image(&[(".uname", RELEASE), (".initrd", "x")]);
    let in_boot: [(&str, &[u8]); 3] = [
        ("boot/initrd.img-{R}", b""),
        ("boot/Default/{R}/initrd", b""),
        ("usr/lib/modules/{R}/initramfs.img", b""),
    ];
    for esp in ["efi", "boot/efi"] {
        let [entry, image, uki, named] =
            ["loader/entries/a.conf", "planted", "EFI/Linux/b.efi", "initrd.img-{R}"]
                .map(|name| format!("{esp}/{name}"));
        let planted: [(&str, &[u8]); 4] = [
            (&entry, b"version {R}\ninitrd /planted"),
            (&image, b""),
            (&uki, &unified),
            (&named, b""),
        ];
        assert_eq!((found(&planted), found(&planted[..3])), (named.clone(), image.clone()));
        for own in in_boot {
            assert_eq!(found(&[&planted[..], &[own]].concat()), own.0);
            for (id, expected) in [("a.conf", &*image), ("b.efi", &*uki), ("other.conf", own.0)] {
                let (name, value) = variable("LoaderEntrySelected", id);
                assert_eq!(found(&[&planted[..], &[own, (&name, &value)]].concat()), expected);
            }
        }
        let (name, value) = variable("LoaderEntrySelected", "a.conf");
        let booted: [(&str, &[u8]); 3] = [
            ("boot/loader/entries/a.conf", b"version {R}\ninitrd /own\noptions old"),
            ("boot/own", b""),
            (&name, &value),
        ];
        assert_eq!(found(&[&planted[..], &booted].concat()), "boot/own");
    }
}

#[test]
fn an_entry_that_the_loader_did_not_name_never_outranks_the_kernels_own_image() {
    let entry: [(&str, &[u8]); 2] =
        [("boot/loader/entries/a.conf", b"version {R}\ninitrd /planted"), ("boot/planted", b"")];
    assert_eq!(found(&entry), "boot/planted");
    for own in
        ["boot/initrd.img-{R}", "boot/Default/{R}/initrd", "usr/lib/modules/{R}/initramfs.img"]
    {
        assert_eq!(found(&[&entry[..], &[(own, b"")]].concat()), own);
    }
}

#[test]
fn what_others_than_root_can_write_is_refused() {
    let (selected, id) = variable("LoaderEntrySelected", "a.conf");
    let files: [(&str, &[u8]); 4] = [
        (&selected, &id),
        ("boot/loader/entries/a.conf", b"version {R}\ninitrd /named"),
        ("boot/named", b""),
        ("boot/initrd.img-{R}", b""),
    ];
    for (writable, expected) in [
        ("/boot/initrd.img-6.12.1-1", "boot/named"),
        ("/boot/loader/entries/a.conf", "boot/initrd.img-{R}"),
        ("/boot/loader", "boot/initrd.img-{R}"),
        ("/boot/named", ""),
        ("/boot", ""),
    ] {
        let open = |root: &Fixture| {
            root.chmod(writable, 0o777);
        };
        assert_eq!(found_after(&files, open), expected, "{writable}");
    }
}

#[test]
fn how_to_mount_a_boot_partition() {
    let spec = |source: &str, fstype: &str, options: &str| {
        Some(MountSpec { source: source.into(), fstype: fstype.into(), options: options.into() })
    };
    let fstab = b"#/dev/old /boot ext2\n/dev/a /boot/efi vfat\n LABEL=\"a\\040b\"\t/boot/ ext4 noauto 0 2\n";
    assert_eq!(parse_fstab(fstab, "/boot"), spec("LABEL=a b", "ext4", "noauto"));
    assert_eq!(parse_fstab(fstab, "/efi"), None);
    let unit = b"[Mount]\nWhat=/dev/old\nWhat = /dev/sda1\nWhere=/efi\nType=vfat\n";
    assert_eq!(parse_unit(unit), spec("/dev/sda1", "vfat", ""));
}

#[test]
fn a_boot_entry_is_read_back_however_it_is_spaced() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let mut word = || (0..random.usize(1..9)).map(|_| random.u8(b'%'..)).collect::<Vec<_>>();
        let entry = BootEntry {
            version: word(),
            kernel: word(),
            initrds: vec![word(), word()],
            options: vec![word()],
        };
        let lines = [
            ("version", &entry.version),
            ("initrd", &entry.initrds[0]),
            ("#initrd", &word()),
            ("linux", &entry.kernel),
            ("initrd", &entry.initrds[1]),
            ("options", &entry.options[0]),
        ];
        let text = lines.map(|(key, value)| {
            let [before, between, end] = [["", " "], [" ", " \t"], ["\n", " \r\n\n"]]
                .map(|choices| choices[random.usize(..2)].as_bytes());
            [before, key.as_bytes(), between, value, end].concat()
        });
        assert_eq!(BootEntry::parse(&text.concat()), entry);
    }
}
