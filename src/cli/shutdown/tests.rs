//! Every form of the command line, read at 14:30:20 on 15 June 2030, two hours east of Greenwich.

use super::*;
use crate::schedule::When;
use std::os::unix::ffi::OsStringExt;

fn read_words(words: &[OsString]) -> Result<String, String> {
    let (now, zone) = ("2030-06-15T12:30:20Z".parse().unwrap(), TimeZone::posix("EET-2").unwrap());
    let arguments = parse(words).map_err(|error| error.to_string())?;
    let flag = |is_set: bool, name: &str| if is_set { format!(" {name}") } else { String::new() };
    let quoted = |message: &str| flag(!message.is_empty(), &format!("'{message}'"));
    Ok(match arguments.request(now, &zone).map_err(|error| format!("{error:#}"))? {
        Request::Show => "show".into(),
        Request::Cancel { message, no_wall } => {
            format!("cancel{}{}", quoted(&message), flag(no_wall, "silent"))
        }
        Request::Schedule { change, when, message, manner, dry_run } => [
            match when {
                When::In(wait) => format!("{change} +{}", wait.as_mins()),
                When::At(time) => format!("{change} {}", zone.to_datetime(time).strftime("%F %R")),
            },
            quoted(&message),
            flag(manner.only_warn, "warn"),
            flag(manner.no_wall, "silent"),
            flag(manner.verbose, "verbose"),
            flag(dry_run, "dry"),
        ]
        .concat(),
    })
}

fn read(line: &str) -> Result<String, String> {
    read_words(&line.split_whitespace().map(OsString::from).collect::<Vec<_>>())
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
        ("now -r --help", "poweroff +0 '-r --help'"),
        ("-g 5 text -r", "poweroff +5 'text -r'"),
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
        ("6", "no run levels"),
        ("5", "write +5"),
        ("30", "write +30"),
        ("-r 120", "write +120"),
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
        ("-c 5", "write +5; `-c TIME` power-cycles"),
        ("-r -h now", "choose one action: halt or reboot"),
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
fn the_message_stays_text_and_has_a_limit() {
    let with = |message: &[u8]| read_words(&["now".into(), OsString::from_vec(message.into())]);
    assert_eq!(with(b"a\x1b[2J\xff\nb").unwrap(), "poweroff +0 'a\\x1b[2J\\xff\nb'");
    assert!(with(&[b'x'; schedule::LONGEST_MESSAGE]).is_ok());
    assert!(with(&[b'x'; schedule::LONGEST_MESSAGE + 1]).unwrap_err().contains("longer than"));
}
