//! `check` on a system whose files are wrong: it foresees the restore, and its remedies work.

use crate::harness::Guest;

fn check(guest: &mut Guest, topic: &str) -> Vec<String> {
    let text = guest.try_run("pivotdown check").text;
    let has_topic = |line: &&str| line.split_whitespace().nth(1) == Some(topic);
    text.lines().filter(has_topic).map(String::from).collect()
}

#[track_caller]
fn line_with<'a>(lines: &'a [String], words: &str) -> &'a str {
    lines.iter().find(|line| line.contains(words)).unwrap_or_else(|| panic!("{words}: {lines:#?}"))
}

#[test]
fn check_refuses_each_hook_that_the_restore_will_refuse() {
    let mut guest = Guest::small().start();
    guest.run(
        r#"module() {
            mkdir -p /etc/pivotdown/modules/$1; cd /etc/pivotdown/modules/$1
            printf "phase = last\n$2" >manifest; printf '#!/bin/sh\n' >run; chmod 755 run
        }
        module good 'programs = "dd sync" ; a comment'
        module idle 'programs = absent'
        module interpreter ''; echo '#!/bin/absent' >run
        module library ''; sed 's/libc\.so\.6/libX.so.6/' /bin/true >run
        module loose 'files = /etc/mine'; mkdir /etc/mine; echo >/etc/mine/a; chmod 666 /etc/mine/a
        module large ''; truncate -s 300M large"#,
    );
    let foreseen = check(&mut guest, "hooks");
    let restored = guest.run("pivotdown restore");
    for name in ["interpreter", "library", "loose", "large"] {
        let line = line_with(&foreseen, &format!("50-{name} is refused: "));
        let refusal = &line[line.find("50-").unwrap()..line.find(" -> ").unwrap()];
        assert!(line.starts_with("FAIL") && restored.contains(refusal), "{line}\n{restored}");
    }
    assert!(line_with(&foreseen, "50-idle will not run: absent is not").starts_with("warn"));
    // The other is mdadm's, among systemd's hooks.
    line_with(&foreseen, "2 will run");
    assert_eq!(guest.run("ls /run/initramfs/pivotdown/modules; ls /dev/shm"), "good");
}

#[test]
fn each_remedy_works_when_pasted() {
    let mut guest = Guest::small().start();
    guest.run(
        "mount --bind /dev/null /usr/bin/dracut # It would be the remedy, and takes minutes here.
         mkdir -p /etc/pivotdown /boot /tmp/early/kernel/x86/microcode
         printf 'rd.shutdown.pivot = always rd.shutdown.root = image' >/etc/pivotdown.conf
         echo 'rd.shutdown.timeout = 2 hrs' >'/etc/pivotdown/my options'
         cd /tmp/early; echo x >kernel/x86/microcode/a.bin
         find . | busybox cpio -o -H newc >/boot/initrd.img-$(uname -r) 2>/dev/null",
    );
    for (topic, problem, afterwards) in [
        ("image", "holds only microcode", "none is read"),
        ("options", "/etc/pivotdown/my options is not read", "all are understood"),
    ] {
        let lines = check(&mut guest, topic);
        guest.run(line_with(&lines, problem).split_once(" -> ").unwrap().1);
        line_with(&check(&mut guest, topic), afterwards);
    }
    let origin = "rd.shutdown.timeout=120min, from /etc/pivotdown.conf.d/my options.conf:1";
    line_with(&check(&mut guest, "limits"), origin);

    guest.run("echo rd.break=shutdown >'/etc/pivotdown.conf.d/a b.conf'");
    let lines = check(&mut guest, "shell");
    guest.run(&format!("EDITOR=rm; {}", line_with(&lines, "stall").split_once(" -> ").unwrap().1));
    line_with(&check(&mut guest, "shell"), "none is armed");
}

#[test]
fn options_reach_the_shutdown_root_unless_they_are_a_fifo_or_anyones() {
    let mut guest = Guest::small().start();
    guest.run(
        "mkfifo /etc/pivotdown.conf; mkdir /etc/pivotdown.conf.d; cd /etc/pivotdown.conf.d
         echo rd.debug >a.conf; echo rd.break=shutdown >b.conf; chmod 666 b.conf",
    );
    for command in ["restore --minimal", "pack /tmp/pack"] {
        let said = guest.run(&format!("pivotdown {command}"));
        assert!(
            said.contains("not a regular file") && said.contains("written by everyone"),
            "{said}"
        );
    }
    let copies = "etc/pivotdown.conf.d\netc/pivotdown.conf.d/a.conf";
    assert_eq!(guest.run("cd /run/initramfs; find etc -path '*pivotdown*'"), copies);
    assert_eq!(guest.run("zcat /tmp/pack | busybox cpio -t 2>/dev/null | grep ^etc"), copies);
}
