use crate::Scene;

/// `tree/` is laid out like an image of dracut 106, whose `lib` and hook directory are symlinks.
const TREE: &str = "
    mkdir -p tree/etc tree/usr/lib/dracut tree/var/lib/dracut/hooks/pre-pivot
    ln -s usr/lib tree/lib; ln -s ../../../var/lib/dracut/hooks tree/usr/lib/dracut/hooks
    echo dracut >tree/shutdown
";

/// Runs the packed executable. A dynamic one names a loader that exists only inside the image.
const PACKED: &str = if cfg!(target_feature = "crt-static") {
    "pivotdown/pivotdown"
} else {
    "pivotdown/lib/l0 --library-path pivotdown/lib/0 pivotdown/pivotdown"
};

#[test]
fn the_archive_is_reproducible_and_makes_no_directory_but_its_own() {
    needs!("cmp cpio zcat");
    let scene = Scene::new();
    scene.run("pivotdown pack one; (umask 077; TZ=Asia/Tokyo pivotdown pack /dev/stdout | cat >two); cmp one two");
    let listing = scene.run("zcat one | TZ=UTC cpio --quiet -tv --numeric-uid-gid");
    for line in listing.lines() {
        let fields: Vec<_> = line.split_whitespace().collect();
        assert_eq!([fields[2], fields[3], fields[7]], ["0", "0", "1970"], "{line}");
        let is_own =
            fields[8].starts_with("pivotdown") || fields[8].ends_with("initrd.target.wants");
        assert!(is_own || !line.starts_with('d'), "{line}");
    }
    let unpack = format!("mkdir out; cd out; zcat ../one | cpio --quiet -id; {PACKED} --version");
    assert_eq!(scene.run(&unpack), scene.run("pivotdown --version"));
}

#[test]
fn appending_keeps_the_image_readable_whatever_its_compression() {
    needs!("cmp cpio lz4");
    let scene = Scene::new();
    scene.run(TREE);
    for compress in ["cat", "lz4 -l"] {
        scene.run(&format!(
            "(cd tree; find . | cpio --quiet -o -H newc) | {compress} >image; cp image before
             pivotdown pack --append image; cmp -n $(wc -c <before) before image
             rm -rf root; pivotdown restore --image image --dest root
             test -L root/lib; test -f root/var/lib/dracut/hooks/pre-pivot/90-pivotdown.sh"
        ));
    }
    scene.assert_fails("pivotdown pack --append image", 1, "it holds a pack already");
}

#[test]
fn a_generators_tree_gets_only_its_own_trigger() {
    needs!("find");
    let script = "pivotdown pack --dest tree >/dev/null; cd tree
                  find . -path ./pivotdown -prune -o -name '*pivotdown*' ! -name '*.conf' -print";
    let scene = Scene::new();
    assert_eq!(
        scene.run(&format!("{TREE}{script}")),
        "./var/lib/dracut/hooks/pre-pivot/90-pivotdown.sh\n"
    );
    scene.run(&format!("cd tree; test -L lib; {PACKED} --version"));
}

#[test]
fn nothing_is_overwritten_but_an_earlier_pack() {
    needs!("cmp gzip");
    let scene = Scene::new();
    scene.run("echo image | gzip >image; printf 'data#BOOTCONFIG\\n' >configured; echo MZ >uki; cksum * >.sums");
    scene.assert_fails("pivotdown pack image", 1, "cannot pack into image: it exists");
    scene.assert_fails("pivotdown pack --append configured", 1, "ends in a boot configuration");
    scene.assert_fails("pivotdown pack --append uki", 1, "not an initramfs");
    scene.assert_fails("pivotdown pack --append image", 1, "cannot pack into image: ");
    scene.assert_fails("pivotdown pack --append gone", 1, "gone: No such file");
    scene.assert_fails("pivotdown pack gone/file", 1, "gone/file: No such file");
    scene.assert_fails("pivotdown pack --dest image", 1, "is not a directory");
    scene.assert_fails("pivotdown pack", 2, "FILE");
    scene.run("cksum * | cmp - .sums");
    assert!(
        scene
            .run("pivotdown pack new; pivotdown pack --secrets new; stat -c %a new")
            .ends_with("600\n")
    );
}

#[test]
fn appending_keeps_the_mode_and_refuses_where_the_kernel_would_not_reach_the_pack() {
    needs!("cpio");
    let scene = Scene::new();
    scene.run(&format!("{TREE} (cd tree; find . | cpio --quiet -o -H newc) >whole"));
    for (mode, umask, flag) in [("664", "022", ""), ("644", "077", ""), ("644", "022", "--secrets")]
    {
        let script = format!(
            "cp whole image; chmod {mode} image; umask {umask}
             pivotdown pack {flag} --append image >/dev/null; stat -c %a image"
        );
        assert_eq!(scene.run(&script).trim(), mode);
    }
    let script = "(cat whole; echo signature) >signed; pivotdown pack --append signed";
    scene.assert_fails(script, 1, "the kernel would not reach the pack");
}

/// Runs each generator's script with a `pivotdown` that only prints its arguments.
#[test]
fn a_generator_asks_for_secrets_only_in_an_image_for_this_host() {
    needs!("bash");
    let dracut = ". $0/dracut/module-setup.sh; initdir=.; install";
    let mkinitcpio = ". $0/mkinitcpio/install; add_runscript() { :; }; BUILDROOT=.; build";
    let tools = "export MODULES UMASK; DESTDIR=. PIVOTDOWN=y sh $0/initramfs-tools/pivotdown";
    let scene = Scene::new();
    scene.run("printf '#!/bin/sh\\necho \"$@\" >&2' >pivotdown; chmod +x pivotdown");
    for (settings, script, has_secrets) in [
        ("hostonly=-h", dracut, true),
        ("hostonly=", dracut, false),
        ("mkinitcpio_autodetect=1", mkinitcpio, true),
        (":", mkinitcpio, false),
        ("MODULES=dep UMASK=0077", tools, true),
        ("MODULES=most UMASK=0077", tools, false),
        ("MODULES=dep", tools, false),
    ] {
        let packaging = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");
        let said =
            scene.run(&format!("PATH=$PWD:$PATH bash -c '{settings}; {script}' '{packaging}'"));
        assert_eq!(said, format!("pack {}--dest .\n", if has_secrets { "--secrets " } else { "" }));
    }
}
