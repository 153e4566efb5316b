//! Every form of the command line, read at 14:30:20 on 15 June 2030, two hours east of Greenwich.

use super::*;
use crate::fs::fixture::Fixture;
use crate::schedule::When;
use std::os::unix::ffi::OsStringExt;

fn read_words(words: &[OsString]) -> Result<String, String> {
    let (now, zone) = ("2030-06-15T12:30:20Z".parse().unwrap(), TimeZone::posix("EET-2").unwrap());
    let arguments = parse(words).map_err(|error| error.to_string())?;
    let flag = |is_set: bool, name: &str| if is_set { format!(" {name}") } else { String::new() };
    let quoted = |message: &str| flag(!message.is_empty(), &format!("'{message}'"));
    let dialect = arguments.dialect.unwrap_or(Dialect::Bsd);
    Ok(match arguments.request(now, &zone, dialect).map_err(|error| format!("{error:#}"))? {
        Request::Show => "show".into(),
        Request::Cancel { message, no_wall } => {
            format!("cancel{}{}", quoted(&message), flag(no_wall, "silent"))
        }
        Request::Schedule { kind, when, message, flags, dry_run } => [
            match when {
                When::In(wait) => format!("{kind} +{}", wait.as_mins()),
                When::At(time) => format!("{kind} {}", zone.to_datetime(time).strftime("%F %R")),
            },
            quoted(&message),
            flag(flags.only_warn, "warn"),
            flag(flags.no_wall, "silent"),
            flag(flags.verbose, "verbose"),
            flag(dry_run, "dry"),
            flags.deadline.map(|length| format!(" within {length:?}")).unwrap_or_default(),
        ]
        .concat(),
    })
}

/// Splits at spaces, except between double quotes.
fn split(line: &str) -> Vec<OsString> {
    let parts = line.split('"').enumerate().flat_map(|(index, part)| match index % 2 {
        0 => part.split(' ').filter(|word| !word.is_empty()).collect(),
        _ => vec![part],
    });
    parts.map(OsString::from).collect()
}

fn read(line: &str) -> Result<String, String> {
    read_words(&split(line))
}

fn read_as_linux(line: &str) -> Result<String, String> {
    read(&format!("--dialect=linux {line}"))
}

#[test]
fn every_form() {
    let cases = [
        ("now", "poweroff +0"),
        ("NOW", "poweroff +0"),
        ("-P now", "poweroff +0"),
        ("-p now", "poweroff +0"),
        ("--poweroff now", "poweroff +0"),
        ("-h -P now", "poweroff +0"),
        ("-h now", "halt +0"),
        ("-H now", "halt +0"),
        ("-hH now", "halt +0"),
        ("--halt now", "halt +0"),
        ("-r now", "reboot +0"),
        ("-r --reboot now", "reboot +0"),
        ("-c now", "powercycle +0"),
        ("-c -g 5", "powercycle +5"),
        ("--powercycle +1", "powercycle +1"),
        ("-o -r now", "reboot +0"),
        ("-k +5", "poweroff +5 warn"),
        ("-vrk +5", "reboot +5 warn verbose"),
        ("--kick-off --no-wall --verbose --dry-run +5", "poweroff +5 warn silent verbose dry"),
        ("-g now", "poweroff +0"),
        ("-g0", "poweroff +0"),
        ("-g 90", "poweroff +90"),
        ("-g 1:30", "poweroff +90"),
        ("-g 25:61", "poweroff +1561"),
        ("--grace-period 5 -r back soon", "reboot +5 'back soon'"),
        ("--grace-period=5 12:00 is lunch", "poweroff +5 '12:00 is lunch'"),
        ("+0", "poweroff +0"),
        ("+2880", "poweroff +2880"),
        ("14:30", "poweroff +0"),
        ("1430", "poweroff +0"),
        ("14:31", "poweroff 2030-06-15 14:31"),
        ("2359", "poweroff 2030-06-15 23:59"),
        ("160900", "poweroff 2030-06-16 09:00"),
        ("07010000", "poweroff 2030-07-01 00:00"),
        ("3202291200", "poweroff 2032-02-29 12:00"),
        ("210101010101", "poweroff 2101-01-01 01:01"),
        ("-r +1 new kernel", "reboot +1 'new kernel'"),
        ("0", "poweroff +0"),
        ("6", "poweroff +6"),
        ("-r 120", "reboot +120"),
        ("-h -r now", "reboot +0"),
        ("-rh now", "reboot +0"),
        ("now -r", "reboot +0"),
        ("+5 \"New kernel\" -r", "reboot +5 'New kernel'"),
        ("23:00 --dry-run", "poweroff 2030-06-15 23:00 dry"),
        ("-g 5 text -r", "reboot +5 'text'"),
        ("text -rg 5 more", "reboot +5 'text more'"),
        ("now -h --dialect linux", "poweroff +0"),
        ("now -- -r --help", "poweroff +0 '-r --help'"),
        ("-- now -r -- x", "poweroff +0 '-r -- x'"),
        ("now it is -5 - or -> --- \u{2013} so", "poweroff +0 'it is -5 - or -> --- \u{2013} so'"),
        ("now \"--- back soon ---\" \"-r is next\"", "poweroff +0 '--- back soon --- -r is next'"),
        ("false alarm --cancel", "cancel 'false alarm'"),
        ("-r -- now $(id)", "reboot +0 '$(id)'"),
        ("-c", "cancel"),
        ("--no-wall -c", "cancel silent"),
        ("--cancel", "cancel"),
        ("--cancel false alarm", "cancel 'false alarm'"),
        ("--show", "show"),
    ];
    for (line, expected) in cases {
        assert_eq!(read(line).as_deref(), Ok(expected), "shutdown {line}");
    }
}

#[test]
fn every_error() {
    let cases = [
        ("", "say when"),
        ("-r", "say when"),
        ("--powercycle", "say when"),
        ("-y now", "-y is not supported: no question"),
        ("-f now", "-f is not supported: no flag file"),
        ("-rF now", "-F is not supported: no flag file"),
        ("-n now", "-n is not supported: neither"),
        ("-d now", "-d is not supported: a shutdown makes no kernel dump"),
        ("-t 5 now", "-t is not supported: the init decides"),
        ("-t5 -r now", "-t is not supported"),
        ("-t", "-t is not supported"),
        ("-i6 -g0", "-i is not supported: there are no run levels"),
        ("-g0 -i", "-i is not supported"),
        ("su", "no single-user mode"),
        ("-g 5 su", "no single-user mode"),
        ("-g 0 6", "no run levels"),
        ("S", "no run levels"),
        ("-a now", "-a is not supported: shutdown.allow is not read"),
        ("now -Q", "--dialect=linux ignores -Q"),
        ("now --help", "Usage: shutdown"),
        ("now --dryrun", "unexpected argument '--dryrun'"),
        ("+5 new kernel -R", "unexpected argument '-R'"),
        ("now -r\r", "unexpected argument"),
        ("now \u{2013}r", "typographic dash"),
        ("now \u{2014}dry-run", "typographic dash"),
        ("now -\u{2013}reboot", "typographic dash"),
        ("-5", "'-5' is no time"),
        ("now -g", "a value is required"),
        ("-x now", "unexpected argument '-x'"),
        ("-g", "a value is required"),
        ("-g -5", "'-5' is no period"),
        ("-g +5", "is no period"),
        ("-g 1:", "is no period"),
        ("-g 1:2:3", "is no period"),
        ("-g 99999999999999999999999:1", "100 years"),
        ("+99999999999999999999999", "100 years"),
        ("999912312359", "100 years"),
        ("+", "'+' is no time"),
        ("++5", "is no time"),
        ("+1:30", "is no time"),
        ("+5m", "is no time"),
        ("15:5", "is no time"),
        ("12345", "is no time"),
        ("20300615143100", "is no time"),
        ("tomorrow", "is no time"),
        ("14:29", "2030-06-15 14:29 is past"),
        ("9:00", "is past"),
        ("0000", "is past"),
        ("141500", "2030-06-14 15:00 is past"),
        ("2912312359", "2029-12-31 23:59 is past"),
        ("24:00", "there is no 2030-06-15 24:00"),
        ("1560", "there is no"),
        ("311200", "there is no 2030-06-31"),
        ("13011200", "there is no"),
        ("3102291200", "there is no 2031-02-29"),
        ("-c false alarm", "`-c TIME` power-cycles, and `--cancel MESSAGE` cancels"),
        ("-r -H now", "choose one action: halt or reboot"),
        ("-P now -r", "choose one action: poweroff or reboot"),
        ("-H -P now", "choose one action"),
        ("-r -c now", "choose one action"),
        ("-r -c", "-c with no time cancels"),
        ("-k -c", "-c with no time cancels"),
        ("--dry-run --cancel", "--cancel cancels"),
        ("--cancel -g 5", "--cancel cancels"),
        ("--show now", "--show takes no"),
        ("--show -c", "--show takes no"),
    ];
    for (line, expected) in cases {
        let error = read(line).expect_err(line);
        assert!(error.contains(expected), "shutdown {line}: {error}");
    }
}

#[test]
fn the_linux_dialect() {
    let forms = [
        ("", "poweroff +1"),
        ("-r", "reboot +1"),
        ("-h now", "poweroff +0"),
        ("-H now", "halt +0"),
        ("-H -h now", "halt +0"),
        ("2300", "poweroff +2300"),
        ("+1:30", "poweroff +90"),
        ("14:30", "poweroff +0"),
        ("14:29", "poweroff 2030-06-16 14:29"),
        ("15:5", "poweroff 2030-06-15 15:05"),
        ("-c", "cancel"),
        ("-c now", "cancel 'now'"),
        ("-c false alarm", "cancel 'false alarm'"),
        ("--powercycle now", "powercycle +0"),
        ("-afFnqQy -t 5 -r now", "reboot +0"),
        ("-y -i6 -g0", "reboot +0"),
        ("-i 0 -g +5", "poweroff +5"),
        ("-i0 -H now", "halt +0"),
    ];
    for (line, expected) in forms {
        assert_eq!(read_as_linux(line).as_deref(), Ok(expected), "shutdown {line}");
    }
    let errors = [
        ("24:00", "there is no 24:00"),
        ("203007010000", "100 years"),
        ("soon", "write now, +MINUTES, +HOURS:MINUTES or HH:MM"),
        ("-i1 now", "-i takes only 0 or 6"),
        ("-i6 -P now", "choose one action"),
        ("-d now", "-d is not supported"),
        ("-c -r now", "-c cancels"),
    ];
    for (line, expected) in errors {
        let error = read_as_linux(line).expect_err(line);
        assert!(error.contains(expected), "shutdown {line}: {error}");
    }
}

/// Each command line as its caller's source has it, with what the caller means by it, and what the
/// bsd dialect makes of it where that differs. The linux dialect must do what is meant.
#[test]
fn real_callers() {
    let (halts, past) = (Some("halt +0"), Some("is past"));
    let refused = Some("-t is not supported");
    let callers = [
        // qga/commands-posix.c
        ("qemu-guest-agent", r#"-h -P +0 "hypervisor initiated shutdown""#, "poweroff +0", None),
        ("qemu-guest-agent", r#"-h -H +0 "hypervisor initiated shutdown""#, "halt +0", None),
        ("qemu-guest-agent", r#"-h -r +0 "hypervisor initiated shutdown""#, "reboot +0", None),
        // plugins/action/reboot.py
        ("Ansible", r#"-r 0 "Reboot initiated by Ansible""#, "reboot +0", None),
        ("Ansible on Void", r#"-r +0 "Reboot initiated by Ansible""#, "reboot +0", None),
        // salt/modules/system.py
        ("Salt", "-r now", "reboot +0", None),
        ("Salt", "-r 5", "reboot +5", None),
        ("Salt", "-h now", "poweroff +0", halts),
        ("Salt", "-h 5", "poweroff +5", Some("halt +5")),
        // cloudinit/distros/__init__.py
        ("cloud-init", "-P now", "poweroff +0", None),
        ("cloud-init", "-H now", "halt +0", None),
        ("cloud-init", "-r +30", "reboot +30", None),
        // upsmon.conf
        ("NUT", "-h +0", "poweroff +0", halts),
        // apccontrol
        ("apcupsd", r#"-h now "apcupsd UPS ups1 initiated shutdown""#, "poweroff +0", halts),
        ("apcupsd", r#"-r now "apcupsd UPS ups1 initiated reboot""#, "reboot +0", None),
        // examples/powerbtn.sh, and powerbtn-acpi-support.sh
        ("acpid", r#"-h now "Power button pressed""#, "poweroff +0", halts),
        ("acpi-support", r#"-h -P now "Power button pressed""#, "poweroff +0", None),
        // libvmtools
        ("open-vm-tools", "-h now", "poweroff +0", halts),
        ("open-vm-tools", "-r now", "reboot +0", None),
        // unattended-upgrade, with Automatic-Reboot-Time
        ("unattended-upgrades", "-r now", "reboot +0", None),
        ("unattended-upgrades", "-r 02:00", "reboot 2030-06-16 02:00", past),
        // reboot_command in automatic.conf
        ("dnf-automatic", r#"-r +5 "Rebooting after applying package updates""#, "reboot +5", None),
        // src/halt.c
        ("sysvinit's poweroff", "-h -P now", "poweroff +0", None),
        ("sysvinit's halt", "-h -H now", "halt +0", None),
        ("sysvinit's reboot", "-r now", "reboot +0", None),
        ("sysvinit's reboot -t", "-r -t 5 now", "reboot +0", refused),
        // Debian's inittab
        ("Ctrl-Alt-Del", "-t1 -a -r now", "reboot +0", refused),
    ];
    for (caller, line, meaning, in_bsd) in callers {
        let message = line.split('"').nth(1).map(|text| format!(" '{text}'")).unwrap_or_default();
        assert_eq!(read_as_linux(line), Ok(format!("{meaning}{message}")), "{caller}");
        let expected = in_bsd.unwrap_or(meaning);
        match read(line) {
            Ok(request) => assert_eq!(request, format!("{expected}{message}"), "{caller}"),
            Err(error) => {
                assert!(in_bsd.is_some() && error.contains(expected), "{caller}: {error}")
            }
        }
    }
}

#[test]
fn install_points_out_just_the_options_whose_meaning_depends_on_the_dialect() {
    let root = Fixture::new();
    // -c with a time is nothing that a Linux program runs.
    for letter in ('a'..='z').chain('A'..='Z').filter(|letter| *letter != 'c') {
        let line = format!("-{letter} 0 now");
        let Ok(meant) = read_as_linux(&line) else { continue };
        root.put("/etc/inittab", &format!("x::once:/sbin/shutdown {line}\n"));
        let is_pointed_out = !schedule::whose_meaning_changes(&root).is_empty();
        assert_eq!(is_pointed_out, read(&line) != Ok(meant), "{line}");
    }
}

#[test]
fn where_an_option_stands_makes_no_difference() {
    let options =
        ["-r", "-h", "-k", "-v", "--dry-run", "--no-wall", "-t 5", "--dialect linux", "-g 7"];
    let operands = ["now", "+5", "23:00", "5", "text", "-", "-5", "\"- two words\"", "---"];
    let mut random = fastrand::Rng::with_seed(9);
    let mut accepted = 0;
    for _ in 0..1000 {
        let mut pick = |from: &[&'static str], most| -> Vec<&str> {
            (0..random.usize(..=most)).map(|_| *random.choice(from).unwrap()).collect()
        };
        let (options, mut mixed) = (pick(&options, 3), pick(&operands, 4));
        let expected = read(&format!("{} -- {}", options.join(" "), mixed.join(" ")));
        for option in options {
            mixed.insert(random.usize(..=mixed.len()), option);
        }
        assert_eq!(read(&mixed.join(" ")), expected, "{mixed:?}");
        accepted += usize::from(expected.is_ok());
    }
    assert!(accepted > 200, "{accepted}");
}

#[test]
fn the_message_stays_text_and_has_a_limit() {
    let with = |message: &[u8]| read_words(&["now".into(), OsString::from_vec(message.into())]);
    assert_eq!(with(b"a\x1b[2J\xff\nb").unwrap(), "poweroff +0 'a\\x1b[2J\\xff\nb'");
    assert!(with(&[b'x'; schedule::MAX_MESSAGE_BYTES]).is_ok());
    assert!(with(&[b'x'; schedule::MAX_MESSAGE_BYTES + 1]).unwrap_err().contains("longer than"));
}

#[test]
fn a_deadline_is_a_time_above_zero_and_goes_with_a_request() {
    let read = |line| read_words(&split(line));
    assert_eq!(read("--deadline 30 now").unwrap(), "poweroff +0 within 30s");
    assert_eq!(read("-r +5 --deadline=1.5min").unwrap(), "reboot +5 within 90s");
    for line in ["--deadline 0 now", "--deadline soon now", "--deadline now"] {
        assert!(read(line).unwrap_err().contains("a time above 0"), "{line}");
    }
    assert!(read("--cancel --deadline 5").unwrap_err().contains("--deadline"));
}
