//! The programs that call shutdown(8) with Linux's meanings, and how to find them in a tree.

use crate::fs::glob::is_backup;
use crate::fs::{Tree, read_regular};
use crate::text::{escape, show};
use std::path::Path;

const REMEDY: &str = "`pivotdown install --shutdown-command=linux` keeps its meaning";
const HALTS: &str = "will halt the machine and leave its power on";
/// sysvinit's options that only the linux dialect accepts.
const REFUSED_LETTERS: [char; 9] = ['a', 'f', 'F', 'i', 'n', 'q', 'Q', 't', 'y'];
const PROGRAM_DIRECTORIES: [&str; 6] =
    ["/usr/sbin", "/usr/bin", "/sbin", "/bin", "/usr/local/sbin", "/usr/local/bin"];
const MAX_FILE_BYTES: usize = 256 * 1024;

struct Caller {
    name: &'static str,
    /// It is installed if one of these is: a program's name, or a path.
    signs: &'static [&'static str],
    /// The files in which the administrator sets its command line.
    files: &'static [&'static str],
    /// Its arguments and what becomes of them, where no such file can be read.
    usual: Option<(&'static str, &'static str)>,
}

const CALLERS: [Caller; 7] = [
    Caller {
        name: "NUT",
        signs: &["upsmon"],
        files: &["/etc/nut/upsmon.conf", "/etc/ups/upsmon.conf"],
        usual: Some(("-h +0", HALTS)),
    },
    Caller {
        name: "apcupsd",
        signs: &["apcupsd"],
        files: &["/etc/apcupsd/apccontrol"],
        usual: Some(("-h now", HALTS)),
    },
    Caller {
        name: "acpid",
        signs: &["acpid"],
        files: &["/etc/acpi/*", "/etc/acpi/*/*"],
        usual: None,
    },
    Caller {
        name: "open-vm-tools",
        signs: &["vmtoolsd"],
        files: &[],
        usual: Some(("-h now", HALTS)),
    },
    Caller {
        name: "Salt",
        signs: &["salt-minion", "salt-call"],
        files: &[],
        usual: Some(("-h now", HALTS)),
    },
    Caller {
        name: "unattended-upgrades",
        signs: &["unattended-upgrade"],
        files: &[],
        usual: Some(("-r HH:MM", "will fail if that time is past, and otherwise block until then")),
    },
    Caller {
        name: "dnf-automatic",
        signs: &["dnf-automatic", "/usr/lib/systemd/system/dnf5-automatic.timer"],
        files: &[],
        usual: Some(("-r +5", "will block it until the reboot")),
    },
];

/// A sentence for each caller in `root` that would not get what it means from the bsd dialect.
pub fn whose_meaning_changes(root: &Tree) -> Vec<String> {
    let installed = CALLERS.iter().filter(|caller| caller.is_installed(root));
    let of_programs = installed.filter_map(|caller| caller.change(root));
    let inittab = read(root, "/etc/inittab".as_ref()).unwrap_or_default();
    let of_inittab =
        changed_calls(&inittab).map(|(call, effect)| sentence("/etc/inittab", &call, effect));
    of_programs.chain(of_inittab).collect()
}

impl Caller {
    fn is_installed(&self, root: &Tree) -> bool {
        let is_in =
            |directory| self.signs.iter().any(|it| root.exists(Path::new(directory).join(it)));
        PROGRAM_DIRECTORIES.into_iter().any(is_in)
    }

    fn change(&self, root: &Tree) -> Option<String> {
        let paths = self.files.iter().flat_map(|pattern| root.glob(pattern.as_ref()));
        let files: Vec<_> = (paths.filter(|path| !path.file_name().is_some_and(is_backup)))
            .filter_map(|path| Some((read(root, &path)?, path)))
            .collect();
        if files.is_empty() {
            return self.usual.map(|(call, effect)| sentence(self.name, call, effect));
        }
        files.iter().find_map(|(text, path)| {
            let (call, effect) = changed_calls(text).next()?;
            Some(sentence(&format!("{} ({})", self.name, show(path)), &call, effect))
        })
    }
}

fn sentence(who: &str, call: &str, effect: &str) -> String {
    format!("{who} runs shutdown {call}, which {effect}; {REMEDY}")
}

/// The text of a file, escaped line by line.
fn read(root: &Tree, path: &Path) -> Option<String> {
    let bytes = read_regular(&root.real_path(path).ok()?, MAX_FILE_BYTES).ok()??;
    let bytes: Vec<_> =
        bytes.into_iter().map(|it| if matches!(it, b'\t' | b'\r') { b' ' } else { it }).collect();
    Some(bytes.split(|&byte| byte == b'\n').map(|line| escape(line) + "\n").collect())
}

/// The options and the time of each call in `text` whose meaning changes, and what becomes of it.
fn changed_calls(text: &str) -> impl Iterator<Item = (String, &'static str)> {
    text.lines().filter_map(arguments_in).filter_map(|arguments| {
        let clusters =
            arguments.iter().filter(|word| word.starts_with('-') && !word.starts_with("--"));
        let letters: String = clusters.copied().collect();
        let effect = if letters.contains(REFUSED_LETTERS) {
            "will be refused for its options"
        } else if letters.contains('h') && !letters.contains(['H', 'P', 'p', 'r']) {
            HALTS
        } else if !arguments.iter().any(|word| is_time(word)) && !letters.contains(['c', 'g']) {
            "will be refused for lack of a time"
        } else {
            return None;
        };
        Some((arguments.join(" "), effect))
    })
}

/// The options and the time that follow `shutdown` or `${SHUTDOWN}` in a line, if an option does.
fn arguments_in(line: &str) -> Option<Vec<&str>> {
    let code = line.split('#').next().unwrap_or_default();
    let words: Vec<_> = code.split([' ', '"', '\'', ';']).filter(|it| !it.is_empty()).collect();
    let is_shutdown = |word: &str| {
        let name = word.trim_end_matches('}').rsplit(['/', ':', '=', '$', '{']).next();
        name.is_some_and(|name| name.eq_ignore_ascii_case("shutdown"))
    };
    let is_option = |word: &str| word.len() > 1 && word.starts_with('-');
    let start = words.windows(2).position(|pair| is_shutdown(pair[0]) && is_option(pair[1]))? + 1;
    Some(words[start..].iter().copied().take_while(|it| is_option(it) || is_time(it)).collect())
}

/// A shell variable may hold one.
fn is_time(word: &str) -> bool {
    word == "now" || word.starts_with(|first: char| first.is_ascii_digit() || "+$".contains(first))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    /// What is said of a tree with these files, without the remedy that ends each sentence.
    fn said_of(files: &[(&str, &str)]) -> Vec<String> {
        let root = Fixture::new();
        for (path, content) in files {
            root.put(path, content);
        }
        let end = "; `pivotdown install --shutdown-command=linux` keeps its meaning";
        whose_meaning_changes(&root).iter().map(|it| it.strip_suffix(end).unwrap().into()).collect()
    }

    #[test]
    fn names_each_installed_caller_whose_meaning_changes() {
        let said = said_of(&[
            ("/sbin/upsmon", ""),
            ("/usr/sbin/apcupsd", ""),
            ("/etc/apcupsd/apccontrol", "\t${SHUTDOWN} -r now\n\t${SHUTDOWN} -h now \"no power\""),
            ("/usr/sbin/acpid", ""),
            ("/etc/acpi/events/power", "action=/sbin/shutdown -h now\r\n"),
            ("/usr/bin/vmtoolsd", ""),
            ("/usr/bin/salt-call", ""),
            ("/usr/bin/salt-minion", ""),
            ("/usr/bin/unattended-upgrade", ""),
            ("/usr/lib/systemd/system/dnf5-automatic.timer", ""),
            (
                "/etc/inittab",
                "ca:12345:ctrlaltdel:/sbin/shutdown -t1 -a -r now\nx::once:shutdown -r",
            ),
        ]);
        let expected = [
            "NUT runs shutdown -h +0, which will halt",
            "apcupsd (/etc/apcupsd/apccontrol) runs shutdown -h now, which will halt",
            "acpid (/etc/acpi/events/power) runs shutdown -h now, which will halt",
            "open-vm-tools runs shutdown -h now, which will halt",
            "Salt runs shutdown -h now, which will halt",
            "unattended-upgrades runs shutdown -r HH:MM, which will fail",
            "dnf-automatic runs shutdown -r +5, which will block",
            "/etc/inittab runs shutdown -t1 -a -r now, which will be refused for its options",
            "/etc/inittab runs shutdown -r, which will be refused for lack of a time",
        ];
        assert_eq!(said.len(), expected.len(), "{said:#?}");
        for (said, expected) in said.iter().zip(expected) {
            assert!(said.starts_with(expected), "{said}");
        }
    }

    #[test]
    fn says_nothing_of_one_that_is_absent_or_keeps_its_meaning() {
        let said = said_of(&[
            ("/usr/sbin/qemu-ga", ""),
            ("/etc/apcupsd/apccontrol", "shutdown -h now"),
            ("/usr/sbin/upsmon", ""),
            (
                "/etc/nut/upsmon.conf",
                "# SHUTDOWNCMD \"shutdown -h +0\"\nSHUTDOWNCMD \"shutdown -P +0\"",
            ),
            ("/usr/sbin/acpid", ""),
            ("/etc/acpi/button.sh", "/sbin/shutdown -h -P now \"Pressed -twice\""),
            ("/etc/acpi/button.sh.dpkg-old", "/sbin/shutdown -h now"),
            ("/etc/inittab", "::shutdown:/bin/umount -a -r\nca::ctrlaltdel:/sbin/shutdown -r now"),
        ]);
        assert_eq!(said, [""; 0]);
    }

    #[test]
    fn no_file_blocks_it_or_puts_a_control_character_in_a_sentence() {
        let root = Fixture::new();
        let fifo = root.prepare_new_file("/etc/inittab").unwrap();
        nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert_eq!(whose_meaning_changes(&root), [""; 0]);

        let pieces = ["shutdown -", "h", "t", " ", "now", "\n", "\x1b", "\u{9b}", "é", "\"", "#"];
        let mut random = fastrand::Rng::with_seed(6);
        let text: String = (0..20_000).map(|_| *random.choice(&pieces).unwrap()).collect();
        let said = said_of(&[("/etc/inittab", &text)]);
        assert!(said.len() > 50 && !said.concat().contains(char::is_control), "{}", said.len());
    }
}
