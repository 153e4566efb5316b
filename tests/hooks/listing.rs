use crate::Scene;

const HOST: &str = r#"
    put() { mkdir -p "${1%/*}"; printf "$2" >"$1"; chmod 755 "$1"; }
    module() { put "$1/manifest" "$2"; put "$1/run" '#!/bin/sh\n'; }
    ours=usr/lib/pivotdown/modules yours=etc/pivotdown/modules
    module $ours/kept 'phase = pre-shutdown last\nprograms = tool'
    put usr/sbin/tool '#!/bin/sh\n'
    module $ours/changed 'phase = last'
    module $yours/changed 'phase = shutdown\norder = 7'
    module $ours/masked 'phase = last'
    ln -s /dev/null $yours/masked
    module $yours/changed.dpkg-old 'phase = last'
    module $yours/idle 'phase = last\nif-exists = /sys/module/idle /etc/idle'
    module $yours/unneeded 'phase = last\nprograms = absent'
    put run/initramfs/lib/dracut/hooks/shutdown/05-dropped.sh :
    put usr/share/finalrd/a.finalrd '#!/bin/sh\n'
    put etc/finalrd/a.finalrd '#!/bin/sh\n'
    put usr/lib/systemd/system-shutdown/fwupd '#!/bin/sh\n'
    put tree/var/lib/dracut/hooks/shutdown/25-dm-shutdown.sh :
    put tree/var/lib/dracut/hooks/shutdown/40-vendor.sh :
    put tree/var/lib/dracut/hooks/cleanup/40-boot.sh :
    (cd tree; find . | cpio --quiet -o -H newc -R 0:0) | gzip >image
"#;

#[test]
fn lists_every_hook_with_its_origin_or_the_reason_it_would_not_run() {
    needs!("cpio gzip");
    let expected = "\
Would run, in this order:
  system-shutdown  fwupd          systemd  /usr/lib/systemd/system-shutdown/fwupd
  pre-shutdown     50-kept        module   /usr/lib/pivotdown/modules/kept
  shutdown         05-dropped.sh  dracut   /run/initramfs/lib/dracut/hooks/shutdown/05-dropped.sh
  shutdown         07-changed     module   /etc/pivotdown/modules/changed
  shutdown         40-vendor.sh   dracut   /var/lib/dracut/hooks/shutdown/40-vendor.sh in image
  last             50-a.finalrd   finalrd  /etc/finalrd/a.finalrd
  last             50-kept        module   /usr/lib/pivotdown/modules/kept

Would not run:
  25-dm-shutdown.sh, from /var/lib/dracut/hooks/shutdown/25-dm-shutdown.sh in image
    the built-in teardown takes its place
  50-a.finalrd, from /usr/share/finalrd/a.finalrd
    only set up, and overridden by /etc/finalrd/a.finalrd
  50-idle, from /etc/pivotdown/modules/idle
    there is no /sys/module/idle or /etc/idle
  50-unneeded, from /etc/pivotdown/modules/unneeded
    absent is not installed
  changed, from /usr/lib/pivotdown/modules/changed
    overridden by /etc/pivotdown/modules/changed
  masked, from /usr/lib/pivotdown/modules/masked
    masked by /etc/pivotdown/modules/masked
";
    assert_eq!(
        Scene::new().run(&format!("{HOST} pivotdown modules --root . --image image")),
        expected
    );
}

#[test]
fn each_fault_is_named_and_costs_one_hook() {
    needs!("cpio gzip");
    for (fault, cause) in [
        ("echo '\nphas = last' >>$ours/kept/manifest", "kept/manifest:3: unknown key \"phas\""),
        ("rm $ours/kept/manifest", "kept/manifest: No such file"),
        ("rm $ours/kept/manifest; mkfifo $ours/kept/manifest", "is not a regular file"),
        ("truncate -s 1T $ours/kept/manifest", "larger than the limit of 64 KiB"),
        ("chmod -x $ours/kept/run", "kept/run is not executable"),
        ("chmod o+w $ours/kept/run", "kept/run can be written by everyone"),
        ("chmod o+w $ours/kept", "modules/kept can be written by everyone"),
        ("chmod o+w usr/sbin", "/usr/sbin can be written by everyone"),
        (
            "put $ours/kept/helper :; chmod o+w $ours/kept/helper",
            "helper can be written by everyone",
        ),
        ("printf '#!/bin/sh\r\n' >$ours/kept/run", "Windows line ends"),
        ("echo : >$ours/kept/run", "neither an ELF program nor a script"),
        ("echo '\nfiles = /etc/gone' >>$ours/kept/manifest", "its file /etc/gone is missing"),
        ("chmod o+w etc/finalrd/*", "/etc/finalrd/a.finalrd can be written by everyone"),
        ("chmod o+w usr/lib/systemd/*/*", "fwupd can be written by everyone"),
        ("chmod o+w run/initramfs/lib", "/lib can be written by everyone"),
        ("put $yours/\"$(printf 'a\\033b')\" text", "a\\x1bb is not a directory"),
    ] {
        let (status, text) =
            Scene::new().try_run(&format!("{HOST}{fault}; pivotdown modules --root ."));
        let refusals: Vec<_> = text.lines().filter(|line| line.contains("refused: ")).collect();
        assert!(
            status == 1 && refusals.len() == 1 && refusals[0].contains(cause),
            "{fault}: {text}"
        );
        assert!(text.split_once("Would not run").unwrap().0.contains("07-changed"), "{text}");
    }
}

#[test]
fn a_hook_of_the_image_in_a_directory_that_anyone_may_write_is_refused() {
    needs!("cpio gzip");
    let script = "chmod o+w tree/var/lib; (cd tree; find . | cpio --quiet -o -H newc -R 0:0) >image
                  pivotdown modules --root . --image image";
    Scene::new().assert_fails(&format!("{HOST}{script}"), 1, "/var/lib can be written by everyone");
}

#[test]
fn json_holds_the_same() {
    needs!("cpio gzip");
    let text = Scene::new().run(&format!("{HOST} pivotdown modules --root . --json"));
    let hooks: Vec<serde_json::Value> = serde_json::from_str(&text).unwrap();
    assert_eq!(hooks[0]["phase"], "system-shutdown");
    assert!(hooks[0]["obstacle"].is_null());
    assert_eq!(
        hooks.last().unwrap()["obstacle"]["reason"],
        "masked by /etc/pivotdown/modules/masked"
    );
}

#[test]
fn a_missing_root_or_image_is_an_error() {
    let scene = Scene::new();
    scene.assert_fails("pivotdown modules --root gone", 1, "gone is not a directory");
    scene.assert_fails("pivotdown modules --root . --image gone", 1, "gone: No such file");
}
