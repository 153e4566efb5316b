//! What other people have added to the conflicting units. Our drop-in repeats their commands.

use super::drop_ins;
use super::systemctl::{CONFLICTING, MKINITCPIO};
use crate::fs::paths::{MKINITCPIO_SHUTDOWN_CONFIGURATION, SYSTEMD_RUNTIME_UNITS};
use crate::fs::{Tree, read_regular};
use crate::text::show;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Of two files with one name, the earlier directory's counts.
const LOCAL_DIRECTORIES: [&str; 2] = ["/etc/systemd/system", SYSTEMD_RUNTIME_UNITS];
const VENDOR_DIRECTORIES: [&str; 3] =
    ["/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"];

const MAX_FILE_BYTES: usize = 1 << 20;

const SETTINGS: [&str; 2] = ["ExecStart", "ExecStop"];
/// The programs with which those units fill or empty /run/initramfs.
const REPLACED: [&str; 5] = [
    "dracut-initramfs-restore",
    "/finalrd",
    "/mkinitcpio",
    "mdadm-shutdown",
    "/run/initramfs/shutdown",
];

/// One sentence for each command or hook that will not run.
pub fn list(root: &Tree) -> Vec<String> {
    let mut sentences = Vec::new();
    for unit in CONFLICTING.into_iter().filter(|unit| unit_file(root, unit).is_some()) {
        let ours = text_of(
            root,
            &Path::new(SYSTEMD_RUNTIME_UNITS).join(format!("{unit}.d")).join(drop_ins::NAME),
        );
        let is_missing = |line: &&String| !ours.is_empty() && !ours.lines().any(|it| it == *line);
        let added = added_commands(root, unit);
        sentences.extend(added.iter().filter(is_missing).map(|line| {
            format!("{unit} has `{}`, which will run only after `pivotdown install`", show(line))
        }));
        if unit == MKINITCPIO {
            sentences.extend(mkinitcpio_hooks(root));
        }
    }
    sentences
}

/// The `ExecStart=` and `ExecStop=` lines that are in force but for our drop-in, and are not the vendor's.
pub fn added_commands(root: &Tree, unit: &str) -> Vec<String> {
    let Some(unit_file) = unit_file(root, unit) else { return Vec::new() };
    let mut drop_ins_by_name = BTreeMap::new();
    for directory in directories().map(|directory| directory.join(format!("{unit}.d"))) {
        for name in root.names_in(&directory) {
            // One that comes after ours sets its commands again.
            if name.as_bytes().ends_with(b".conf") && name.as_bytes() < drop_ins::NAME.as_bytes() {
                drop_ins_by_name.entry(name.clone()).or_insert_with(|| directory.join(name));
            }
        }
    }
    let mut commands: Vec<(&str, String)> = Vec::new();
    for path in [unit_file].into_iter().chain(drop_ins_by_name.into_values()) {
        for (setting, command) in commands_in(&text_of(root, &path)) {
            match command.is_empty() {
                true => commands.retain(|(other, _)| *other != setting),
                false => commands.push((setting, command)),
            }
        }
    }
    let of_vendor = VENDOR_DIRECTORIES
        .map(|it| commands_in(&text_of(root, &Path::new(it).join(unit))))
        .concat();
    commands.retain(|it| {
        !of_vendor.contains(it)
            && !it.1.ends_with("/bin/true")
            && !REPLACED.iter().any(|name| it.1.contains(name))
    });
    commands.into_iter().map(|(setting, command)| format!("{setting}={command}")).collect()
}

fn directories() -> impl Iterator<Item = &'static Path> {
    LOCAL_DIRECTORIES.into_iter().chain(VENDOR_DIRECTORIES).map(Path::new)
}

/// `None` if it is masked.
fn unit_file(root: &Tree, unit: &str) -> Option<PathBuf> {
    let mut paths = directories().map(|directory| directory.join(unit));
    paths.find(|path| root.symlink_metadata(path).is_ok()).filter(|path| !root.is_mask(path))
}

/// An empty one clears its setting.
fn commands_in(text: &str) -> Vec<(&'static str, String)> {
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
    let text = lines.collect::<Vec<_>>().join("\n").replace("\\\n", " ");
    let command = |line: &str| {
        let (key, command) = line.split_once('=')?;
        Some((SETTINGS.into_iter().find(|it| *it == key.trim())?, command.trim().to_owned()))
    };
    text.lines().filter_map(command).collect()
}

/// Packages append `HOOKS+=(NAME)` to that file. sd-shutdown itself only adds systemd-shutdown.
fn mkinitcpio_hooks(root: &Tree) -> Vec<String> {
    let path = MKINITCPIO_SHUTDOWN_CONFIGURATION;
    let text = text_of(root, Path::new(path));
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let text = lines.collect::<Vec<_>>().join(" ");
    let lists = text.split("HOOKS").skip(1).filter_map(|rest| {
        Some(rest.trim_start_matches('+').strip_prefix("=(")?.split_once(')')?.0)
    });
    let hooks = lists.flat_map(str::split_whitespace).map(|hook| hook.trim_matches(['"', '\'']));
    let sentence = |hook| format!("{path} names mkinitcpio's hook {hook}, which will not run");
    hooks.filter(|&hook| hook != "sd-shutdown").map(sentence).collect()
}

fn text_of(root: &Tree, path: &Path) -> String {
    let content =
        root.real_path(path).ok().and_then(|it| read_regular(&it, MAX_FILE_BYTES).ok()?);
    String::from_utf8_lossy(&content.unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn finds_the_commands_that_others_have_added_and_lists_what_will_not_run() {
        let root = Fixture::new();
        let (etc, usr) = ("/etc/systemd/system", "/usr/lib/systemd/system");
        let (dracut, mkinitcpio) = (super::super::systemctl::DRACUT, MKINITCPIO);
        for (path, text) in [
            (format!("{usr}/{dracut}"), "ExecStop=/restore"),
            (format!("{usr}/{dracut}.d/a.conf"), "ExecStop=/shadowed"),
            (format!("{etc}/{dracut}.d/a.conf"), "#ExecStop=/no\nExecStop = /park \\\n  heads\r\n"),
            (format!("{etc}/{dracut}.d/b.conf"), "ExecStart=\nExecStopPost=/still-runs"),
            (format!("{etc}/{dracut}.d/c.conf.off"), "ExecStop=/not-read"),
            (format!("{etc}/{dracut}.d/zzz.conf"), "ExecStop=/after-ours"),
            (format!("{etc}/finalrd.service"), "ExecStop=/usr/bin/finalrd\nExecStop=/mine"),
            (format!("{etc}/mdadm-shutdown.service.d/a.conf"), "ExecStop=/has-no-unit"),
            (format!("{usr}/{mkinitcpio}"), "ExecStart=/usr/bin/mkinitcpio"),
            (MKINITCPIO_SHUTDOWN_CONFIGURATION.into(), "HOOKS=(sd-shutdown)\nHOOKS+=('ups') # x\n"),
        ] {
            root.put(&path, text);
        }
        let added = CONFLICTING.map(|unit| added_commands(&root, unit)).concat();
        assert_eq!(added, ["ExecStop=/park  heads", "ExecStop=/mine"]);
        for unit in CONFLICTING {
            root.put(&format!("{SYSTEMD_RUNTIME_UNITS}/{unit}.d/{}", drop_ins::NAME), &added[0]);
        }
        let expected = [
            "finalrd.service has `ExecStop=/mine`, which will run only after `pivotdown install`"
                .to_owned(),
            format!(
                "{MKINITCPIO_SHUTDOWN_CONFIGURATION} names mkinitcpio's hook ups, which will not run"
            ),
        ];
        assert_eq!(list(&root), expected);
        root.link(&format!("{etc}/{mkinitcpio}"), "/dev/null");
        assert_eq!(list(&root), expected[..1]);
    }
}
