use crate::Scene;

/// `tree/` is laid out like an image of dracut 106, whose `lib` and hook folder are symlinks.
const TREE: &str = "
    mkdir -p tree/etc tree/usr/lib/dracut tree/var/lib/dracut/hooks/pre-pivot
    ln -s usr/lib tree/lib; ln -s ../../../var/lib/dracut/hooks tree/usr/lib/dracut/hooks
    echo dracut >tree/shutdown
";

#[test]
fn the_archive_is_reproducible_and_makes_no_folder_but_its_own() {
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
    let unpack = "mkdir out; cd out; zcat ../one | cpio --quiet -id; pivotdown/pivotdown --version";
    assert_eq!(scene.run(unpack), scene.run("pivotdown --version"));
}

#[test]
fn appending_keeps_the_image_readable_whatever_its_compression() {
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
    let script = "pivotdown pack --dest tree >/dev/null; cd tree
                  find . -path ./pivotdown -prune -o -name '*pivotdown*' ! -name '*.conf' -print";
    let scene = Scene::new();
    assert_eq!(
        scene.run(&format!("{TREE}{script}")),
        "./var/lib/dracut/hooks/pre-pivot/90-pivotdown.sh\n"
    );
    scene.run("test -L tree/lib; tree/pivotdown/pivotdown --version");
}

#[test]
fn nothing_is_overwritten_but_an_earlier_pack() {
    let scene = Scene::new();
    scene.run("echo image | gzip >image; printf 'data#BOOTCONFIG\\n' >configured; echo MZ >uki; cksum * >.sums");
    scene.assert_fails("pivotdown pack image", 1, "cannot pack into image: it exists");
    scene.assert_fails("pivotdown pack --append configured", 1, "ends in a boot configuration");
    scene.assert_fails("pivotdown pack --append uki", 1, "not an initramfs");
    scene.assert_fails("pivotdown pack --append image", 1, "cannot pack into image: ");
    scene.assert_fails("pivotdown pack --append gone", 1, "gone: No such file");
    scene.assert_fails("pivotdown pack gone/file", 1, "gone/file: No such file");
    scene.assert_fails("pivotdown pack --dest image", 1, "is not a folder");
    scene.assert_fails("pivotdown pack", 2, "FILE");
    scene.run("cksum * | cmp - .sums");
    assert!(
        scene
            .run("pivotdown pack new; pivotdown pack --secrets new; stat -c %a new")
            .ends_with("600\n")
    );
}
