use super::*;
use std::os::unix::fs::symlink;

fn parse(text: impl AsRef<[u8]>, syntax: Syntax) -> (Options, Vec<String>) {
    let mut loaded = Loaded::default();
    let problems = loaded.apply_text("file", text.as_ref(), syntax);
    (loaded.options, problems.iter().map(|(_, problem)| problem.to_string()).collect())
}

fn load_under(root: &Path, shutdown_root: &Path) -> (Options, Vec<Warning>) {
    let loaded = Loaded::read(root, shutdown_root);
    (loaded.options, loaded.warnings)
}

fn seconds(count: u64) -> Option<Duration> {
    Some(Duration::from_secs(count))
}

fn write(root: &Path, file: &str, content: impl AsRef<[u8]>) {
    Tree::at(root).write(Path::new("/").join(file), content.as_ref(), 0o644).unwrap();
}

#[test]
fn a_time_with_a_space_is_read_whole_on_the_kernels_command_line() {
    let mut loaded = Loaded::default();
    loaded.apply_text("cmdline", b"quiet rd.shutdown.deadline=2 min 3", Syntax::Kernel);
    assert_eq!(loaded.options.deadline, Some(Duration::from_secs(120)));
}

#[test]
fn sets_every_option() {
    let line = "ro rd.break=pre-shutdown rd.break=mount rd.break=shutdown rd.shell=0 rd.debug \
        rd.emergency=halt rd.ctty=ttyS0 rd.shutdown.timeout.umount=0 rd.shutdown.timeout.hook=2min \
        rd.shutdown.timeout.data=1h rd.shutdown.timeout.kill=0 rd.shutdown.timeout=7 3 rd.shutdown.root=minimal #x it's \
        rd.shutdown.onfailure=minimal \"rd.shutdown.report=/My Reports\" rd.luks.uuid=1 rd.break \
        rd.shutdown.pivot=never rd.shutdown.dialect=linux";
    let expected = Options {
        break_pre_shutdown: true,
        break_shutdown: true,
        shell: Some(false),
        debug: true,
        emergency: Some(Action::Halt),
        ctty: Some("ttyS0".into()),
        operation_timeout: None,
        hook_timeout: seconds(120),
        total_timeout: seconds(7),
        total_timeout_is_set: true,
        operation_timeout_is_set: true,
        hook_timeout_is_set: true,
        data_timeout_is_set: true,
        data_timeout: seconds(3600),
        kill_timeout: seconds(0),
        deadline: None,
        wipe: false,
        root: Root::Minimal,
        on_failure: OnFailure::Minimal,
        report: ReportStore::Directory("/My Reports".into()),
        pivot: Pivot::Never,
        dialect: Dialect::Linux,
    };
    assert_eq!(parse(line, Syntax::Kernel), (expected, vec![]));
}

#[test]
fn a_file_of_format_1_opens_whole() {
    let expected = Options {
        break_shutdown: true,
        shell: Some(false),
        debug: true,
        emergency: Some(Action::Halt),
        ctty: Some("ttyS0".into()),
        operation_timeout: None,
        hook_timeout: seconds(120),
        total_timeout: seconds(300),
        total_timeout_is_set: true,
        operation_timeout_is_set: true,
        hook_timeout_is_set: true,
        data_timeout_is_set: true,
        data_timeout: seconds(3600),
        kill_timeout: seconds(20),
        deadline: seconds(7200),
        wipe: true,
        root: Root::Image,
        on_failure: OnFailure::Stay,
        report: ReportStore::Directory("/My Reports".into()),
        pivot: Pivot::Always,
        dialect: Dialect::Linux,
        ..Options::default()
    };
    let sample = include_bytes!("../../tests/format-1/pivotdown.conf");
    assert_eq!(parse(sample, Syntax::Own), (expected, vec![]));
}

#[test]
fn a_path_keeps_its_bytes_and_unmarked_utf_16_is_refused_with_the_remedy() {
    use std::os::unix::ffi::OsStrExt;
    let latin_1 = std::ffi::OsStr::from_bytes(b"/caf\xe9");
    let (options, _) = parse(b"rd.shutdown.report=/caf\xe9", Syntax::Own);
    assert_eq!(options.report, ReportStore::Directory(latin_1.into()));

    let unmarked = Vec::from_iter("rd.debug=1".encode_utf16().flat_map(u16::to_le_bytes));
    let warning = "ignoring the whole line: it holds NUL bytes; save the file as UTF-8";
    assert_eq!(parse(unmarked, Syntax::Own), (Options::default(), vec![warning.to_owned()]));
}

#[test]
fn reads_times() {
    for text in [
        "90",
        "90s",
        "90 S",
        "1.5min",
        "1m30s",
        "1 min 30 sec",
        "90000ms",
        "0.025h",
        "0.025 hrs",
        "90000000us",
        "90000000 µs",
    ] {
        assert_eq!(parse_duration(text.as_bytes()), seconds(90), "{text}");
    }
    assert_eq!(parse_duration(b"2 weeks 1d"), seconds(15 * 86_400));
    assert_eq!(parse_duration(b"0.0001"), Some(Duration::from_millis(1)));
    for text in [
        "", "s", "-1", "1e3", "1h 30", "1 2", "1,5", "31d", "1 month", "1y", "1.2.3", "9 x", "nan",
        "1:30",
    ] {
        assert_eq!(parse_duration(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn later_sources_win() {
    let sources = [
        "etc/pivotdown.conf",
        "etc/pivotdown.conf.d/10-a.conf",
        "etc/pivotdown.conf.d/9-b.conf",
        "run/initramfs/etc/cmdline.d/10-a.conf",
        "run/initramfs/etc/cmdline.d/9-b.conf",
        "run/initramfs/etc/cmdline",
        "proc/cmdline",
        "run/initramfs/cmdline.d/a.conf",
    ];
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    write(root, "run/initramfs/cmdline.d/z.conf.bak", "rd.shutdown.timeout=99");
    for (count, file) in (1..).zip(sources) {
        write(root, file, format!("rd.shutdown.timeout={count}"));
        let (options, warnings) = load_under(root, &root.join("run/initramfs"));
        assert_eq!((options.total_timeout, warnings), (seconds(count), vec![]), "{file}");
    }
    let pivoted = root.join("run/initramfs");
    assert_eq!(load_under(&pivoted, &pivoted).0.total_timeout, seconds(8));
}

#[test]
fn a_warning_says_where_and_what_and_changes_nothing() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    write(root, CONFIGURATION, "# limits\r\n\r\nrd.shutdown.timeout=soon\x1b\r\ntimeout.hook=1");
    write(root, "etc/cmdline", "rd.shutdown.timeout = 5\nrd.shutdown.root=\"minimal");
    write(root, "proc/cmdline", "rd.shutdwon.timeout=5 rd.shutdown.timeout.unmount rd.timeout=1");
    write(root, "cmdline.d/a.conf", "rd.break=preshutdown rd.shutdown.report=boot");
    let (options, warnings) = load_under(root, root);
    assert_eq!(options, Options::default());
    let prefix = format!("{}/", root.display());
    let lines: Vec<_> = warnings.iter().map(|it| it.to_string().replace(&prefix, "")).collect();
    let expected = [
        r"etc/pivotdown.conf:3: ignoring rd.shutdown.timeout=soon\x1b: it takes a time",
        "etc/pivotdown.conf:4: ignoring the unknown option timeout.hook: did you mean rd.shutdown.timeout.hook?",
        "etc/cmdline:1: ignoring rd.shutdown.timeout, which has no value",
        "etc/cmdline:2: ignoring rd.shutdown.root: its quote is never closed",
        "proc/cmdline:1: ignoring the unknown option rd.shutdwon.timeout: did you mean rd.shutdown.timeout?",
        "proc/cmdline:1: ignoring the unknown option rd.shutdown.timeout.unmount: did you mean rd.shutdown.timeout.umount?",
        "cmdline.d/a.conf:1: ignoring rd.break=preshutdown: it takes pre-shutdown or shutdown",
        "cmdline.d/a.conf:1: ignoring rd.shutdown.report=boot: it takes auto, off, efi or an absolute",
    ];
    assert_eq!(lines.len(), expected.len(), "{lines:#?}");
    for (line, start) in lines.iter().zip(expected) {
        assert!(line.starts_with(start), "{line}");
    }
}

#[test]
fn odd_files_neither_block_nor_flood() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    write(root, CONFIGURATION, "junk\n".repeat(1000) + "rd.debug");
    write(root, "etc/cmdline.d/huge.conf", " ".repeat(100_000));
    symlink("/dev/null", root.join("etc/cmdline.d/masked.conf")).unwrap();
    nix::unistd::mkfifo(&root.join("etc/cmdline"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let (options, warnings) = load_under(root, root);
    assert!(options.debug);
    let last: Vec<_> = warnings[20..].iter().map(|it| it.problem.to_string()).collect();
    let expected = [
        "and 980 more problems",
        "ignoring this file: it is larger than 64 KiB",
        "ignoring this file: it is not a regular file",
    ];
    assert_eq!(last, expected);
}

#[test]
fn an_empty_value_does_not_swallow_the_next_option() {
    let (options, problems) = parse("rd.ctty = rd.debug", Syntax::Own);
    assert!(options.debug && options.ctty.is_none());
    assert_eq!(problems.len(), 1);
}

#[test]
fn every_way_of_typing_gives_the_same_options() {
    let settings: [(&str, &[&str]); 4] = [
        ("rd.shutdown.timeout", &["180", "180s", "3min", "3MIN", "3 min", "2min 60s"]),
        ("rd.shutdown.root", &["minimal", "Minimal", "MINIMAL"]),
        ("rd.shell", &["0", "No", "OFF", "false"]),
        ("rd.shutdown.report", &["/Boot/é#1"]),
    ];
    let expected = Options {
        total_timeout: seconds(180),
        total_timeout_is_set: true,
        root: Root::Minimal,
        shell: Some(false),
        report: ReportStore::Directory("/Boot/é#1".into()),
        ..Options::default()
    };
    let mut random = fastrand::Rng::with_seed(8);
    for round in 0..2000 {
        let syntax = [Syntax::Own, Syntax::Dracut][round % 2];
        let mut text = String::new();
        for (key, values) in settings {
            let mut pick = |choices: &[&'static str]| *random.choice(choices).unwrap();
            let signs: &[_] =
                if syntax == Syntax::Own { &["=", " = ", "\t=", "= "] } else { &["="] };
            let value = pick(&["{}", "\"{}\"", "'{}'", "“{}”"]).replace("{}", pick(values));
            let before = pick(&["", "  ", "\u{feff}", "\n\n", " # it's rd.debug\n"]);
            let after = pick(&["\n", "\r\n", "\r", " ", "\u{a0}\n", " # rd.debug\r\n"]);
            text += &[before, key, pick(signs), &value, after].concat();
        }
        let utf16 = || "\u{feff}".encode_utf16().chain(text.encode_utf16());
        let content = match random.u8(..4) {
            0 => utf16().flat_map(u16::to_le_bytes).collect(),
            1 => utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.clone().into_bytes(),
        };
        assert_eq!(parse(content, syntax), (expected.clone(), vec![]), "{text:?}");
    }
}

#[test]
fn any_bytes_give_only_printable_warnings() {
    let pieces: [&[u8]; 14] = [
        b"rd.shutdown.timeout",
        b"rd.break",
        b"=",
        b"\"",
        b"'",
        b" ",
        b"\n",
        b"#",
        b"9",
        b".",
        b"min",
        b"\0",
        b"\xff\xfe",
        b"\x1b",
    ];
    let mut random = fastrand::Rng::with_seed(9);
    for _ in 0..2000 {
        let text: Vec<_> = (0..random.usize(..12)).map(|_| pieces[random.usize(..14)]).collect();
        for syntax in [Syntax::Kernel, Syntax::Dracut, Syntax::Own] {
            let (_, problems) = parse(text.concat(), syntax);
            assert!(!problems.concat().contains(char::is_control), "{problems:?}");
        }
    }
}

#[test]
fn the_stated_defaults_are_the_real_ones() {
    let values = DEFINITIONS.iter().filter(|it| it.default != "none" && !it.default.contains(' '));
    let line: Vec<_> = values.map(|it| format!("{}={}", it.name, it.default)).collect();
    assert_eq!(line.len(), 12);
    let expected = Options {
        total_timeout_is_set: true,
        operation_timeout_is_set: true,
        hook_timeout_is_set: true,
        data_timeout_is_set: true,
        ..Options::default()
    };
    assert_eq!(parse(line.join(" "), Syntax::Own), (expected, vec![]));
}

#[test]
fn the_manual_has_every_option() {
    let manual = include_str!("../../docs/options.md");
    for it in DEFINITIONS {
        let argument = it.argument.replace('|', r"\|");
        let row = format!("| `{}{argument}` | {} | {} |", it.name, it.default, it.meaning);
        assert!(manual.contains(&row), "docs/options.md lacks\n{row}");
    }
}

#[test]
fn a_stray_word_voids_its_line_and_a_misspelt_option_only_itself() {
    for (line, stray) in [
        ("rd.shell 0", "0"),
        ("rd.shell off", "off"),
        ("// rd.break=shutdown", "//"),
        ("//rd.debug rd.break=shutdown", "//rd.debug"),
        ("REM rd.break=shutdown", "REM"),
        ("rd.shutdown.timeout = 2 fortnights", "fortnights"),
        ("rd.shutdown.timeout=1 5", "5"),
        ("rd.debug -- until Monday", "--"),
    ] {
        let (options, problems) = parse(format!("{line}\nrd.shutdown.root=minimal"), Syntax::Own);
        assert_eq!(options, Options { root: Root::Minimal, ..Options::default() }, "{line}");
        let start = format!("ignoring the whole line: \"{stray}\" is no option");
        assert!(problems.len() == 1 && problems[0].starts_with(&start), "{line}: {problems:?}");
    }
    for misspelt in ["rd.shutdown.timout=5", "rd.debg", "timeout=5", "colour=red"] {
        let (options, problems) = parse(format!("{misspelt} rd.shell"), Syntax::Own);
        assert_eq!((options.shell, problems.len()), (Some(true), 1), "{misspelt}");
    }
    assert_eq!(parse("rd.shutdown.timeout = 2 hrs", Syntax::Own).0.total_timeout, seconds(7200));
}

#[test]
fn a_break_point_that_nobody_has_is_a_mistake() {
    for (word, on_the_command_line, in_our_file) in [
        ("rd.break=yes", 1, 1),
        ("rd.break=", 1, 1),
        ("rd.break=shutdown,1", 1, 1),
        ("rd.break", 0, 1),
        ("rd.break=pre-mount", 0, 1),
    ] {
        for (syntax, count) in [(Syntax::Kernel, on_the_command_line), (Syntax::Own, in_our_file)] {
            let (options, problems) = parse(word, syntax);
            assert_eq!((options, problems.len()), (Options::default(), count), "{word}");
        }
    }
}

#[test]
fn a_dangling_link_or_a_file_that_others_can_change_is_named_and_not_copied() {
    let root = crate::fs::fixture::Fixture::new();
    root.link(CONFIGURATION, "/srv/gone.conf");
    root.put("/etc/pivotdown.conf.d/a.conf", "rd.debug")
        .put("/etc/pivotdown.conf.d/b.conf", "\nrd.shell");
    root.chmod("/etc/pivotdown.conf.d/a.conf", 0o666);
    let loaded = Loaded::read(root.root(), root.root());
    assert_eq!(loaded.options, Options { shell: Some(true), ..Options::default() });
    let causes: Vec<_> = loaded.warnings.iter().map(|it| it.problem.to_string()).collect();
    let expected = [
        "ignoring this file: it is a link to /srv/gone.conf, which does not exist",
        "ignoring this file: /etc/pivotdown.conf.d/a.conf can be written by everyone",
    ];
    assert_eq!(causes, expected);
    let origin = &loaded.origins["rd.shell"];
    assert!(origin.file.ends_with("/b.conf") && origin.line == 2, "{origin:?}");
    assert_eq!(own_files(&root), [("/etc/pivotdown.conf.d/b.conf".into(), "\nrd.shell".into())]);
}

#[test]
fn files_that_are_not_read_are_found_and_backups_are_not() {
    let root = crate::fs::fixture::Fixture::new();
    let missed = [
        "/etc/pivotdown.conf.txt",
        "/etc/pivotdown/pivotdown.conf",
        "/etc/pivotdown/conf.d/a.conf",
        "/etc/pivotdown.conf.d/timeouts",
        "/etc/default/pivotdown",
    ];
    let others = [
        CONFIGURATION,
        "/etc/pivotdown.conf.d/a.conf",
        "/etc/pivotdown.conf.bak",
        "/etc/pivotdown/modules/a/manifest",
    ];
    for path in missed.iter().chain(&others) {
        root.put(path, "rd.shutdown.timeout = 5");
    }
    root.put("/etc/pivotdown.conf.d/README", "Put options here.");
    assert_eq!(near_misses(&root), missed.map(PathBuf::from));
}
