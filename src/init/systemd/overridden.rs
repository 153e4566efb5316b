//! What other people have added to the conflicting units, and does not run while those are disabled.

use super::{conflicts, drop_ins};
use crate::fs::paths::{MKINITCPIO_SHUTDOWN_CONFIGURATION, SYSTEMD_RUNTIME_UNITS};
use crate::fs::{Tree, read_regular};
use crate::text::show;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Of two files with one name, the earlier directory's counts.
const LOCAL_DIRECTORIES: [&str; 2] = ["/etc/systemd/system", SYSTEMD_RUNTIME_UNITS];
const VENDOR_DIRECTORIES: [&str; 3] =
    ["/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"];

const MAX_FILE_BYTES: usize = 1 << 20;

/// One sentence for each file or hook.
pub fn list(root: &Tree) -> Vec<String> {
    let directories = || LOCAL_DIRECTORIES.iter().chain(&VENDOR_DIRECTORIES).map(Path::new);
    let mut sentences = Vec::new();
    for unit in conflicts::UNITS {
        let mut unit_files = directories().map(|directory| directory.join(unit));
        let unit_file = unit_files.find(|path| root.symlink_metadata(path).is_ok());
        let Some(unit_file) = unit_file.filter(|path| !root.is_mask(path)) else { continue };
        let mut drop_ins_by_name = BTreeMap::new();
        for directory in directories().map(|directory| directory.join(format!("{unit}.d"))) {
            for name in root.names_in(&directory) {
                // One that comes after ours sets its commands again.
                if name.as_bytes().ends_with(b".conf")
                    && name.as_bytes() < drop_ins::NAME.as_bytes()
                {
                    drop_ins_by_name.entry(name.clone()).or_insert_with(|| directory.join(name));
                }
            }
        }
        let is_local = LOCAL_DIRECTORIES.iter().any(|directory| unit_file.starts_with(directory));
        for path in is_local.then_some(unit_file).into_iter().chain(drop_ins_by_name.into_values())
        {
            let commands = commands_in(&text_of(root, &path));
            if !commands.is_empty() {
                let (path, commands) = (show(&path), commands.join("` and `"));
                sentences.push(format!("{path} has `{commands}`, which will not run"));
            }
        }
        if unit == conflicts::MKINITCPIO {
            sentences.extend(mkinitcpio_hooks(root));
        }
    }
    sentences
}

/// The commands of the two settings that our drop-in empties.
fn commands_in(text: &str) -> Vec<String> {
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
    let text = lines.collect::<Vec<_>>().join("\n").replace("\\\n", "");
    let settings = text.lines().filter_map(|line| line.split_once('='));
    let commands = settings.filter(|(key, _)| matches!(key.trim(), "ExecStart" | "ExecStop"));
    let commands = commands.map(|(_, command)| command.trim());
    commands.filter(|it| !it.is_empty() && !it.ends_with("/bin/true")).map(Into::into).collect()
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
    fn lists_the_commands_and_hooks_that_our_drop_in_takes_away() {
        let root = Fixture::new();
        let (etc, usr) = ("/etc/systemd/system", "/usr/lib/systemd/system");
        let (dracut, mkinitcpio) = (conflicts::DRACUT, conflicts::MKINITCPIO);
        for (path, text) in [
            (format!("{usr}/{dracut}"), "ExecStop=/restore"),
            (format!("{usr}/{dracut}.d/a.conf"), "ExecStop=/shadowed"),
            (format!("{etc}/{dracut}.d/a.conf"), "#ExecStop=/no\nExecStop = /park \\\n  heads\r\n"),
            (format!("{etc}/{dracut}.d/b.conf"), "ExecStop=\nExecStopPost=/still-runs"),
            (format!("{etc}/{dracut}.d/c.conf.off"), "ExecStop=/not-read"),
            (format!("{etc}/{dracut}.d/zzz.conf"), "ExecStop=/after-ours"),
            (format!("{etc}/finalrd.service"), "ExecStart=/bin/true\nExecStop=/mine"),
            (format!("{etc}/mdadm-shutdown.service.d/a.conf"), "ExecStop=/has-no-unit"),
            (format!("{usr}/{mkinitcpio}"), "ExecStart=/usr/bin/mkinitcpio"),
            (MKINITCPIO_SHUTDOWN_CONFIGURATION.into(), "HOOKS=(sd-shutdown)\nHOOKS+=('ups') # x\n"),
        ] {
            root.put(&path, text);
        }
        let expected = [
            format!("{etc}/{dracut}.d/a.conf has `/park heads`, which will not run"),
            format!("{etc}/finalrd.service has `/mine`, which will not run"),
            format!(
                "{MKINITCPIO_SHUTDOWN_CONFIGURATION} names mkinitcpio's hook ups, which will not run"
            ),
        ];
        assert_eq!(list(&root), expected);
        root.link(&format!("{etc}/{mkinitcpio}"), "/dev/null");
        assert_eq!(list(&root), expected[..2]);
    }
}
