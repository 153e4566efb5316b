use super::boot_settings::open_entry;
use super::collect::{Found, outcome_of};
use super::encrypted::{EncryptedReport, Key, encrypt_to_fit};
use super::history::Awaited;
use super::history::Boot;
use super::store::partition::Partitions;
use super::store::{StoreLocation, automatic, efi, file};
use super::*;
use crate::action::Action;
use crate::image::locate::unmounted::parse_fstab;
use crate::storage::{Device, DeviceKind, DeviceNumber, Resource, Snapshot, mountinfo};
use std::fs;
use std::path::Path;

const BOOT: &str = "boot-1";

fn resource(kind: &str, name: &str) -> Resource {
    Resource { kind: kind.to_owned().into(), name: name.into() }
}

fn hook(name: &str, result: HookResult, output: &str) -> HookRun {
    let output = vec![output.to_owned()];
    HookRun { name: name.into(), phase: "shutdown".into(), result, milliseconds: 5, output }
}

fn report() -> Report {
    Report {
        phases: vec![Timing { name: "teardown".into(), started: Some(9), milliseconds: 70 }],
        released: vec![resource("mount", "/home/private")],
        left: vec![Leftover {
            resource: resource("crypt", "luks-1"),
            cause: "it is busy".into(),
            held_by: vec!["process 7 (private)".into()],
            data: DataState::Safe,
        }],
        hooks: vec![
            hook("10-private", HookResult::Succeeded, "private"),
            hook("40-ups", HookResult::TimedOut, "password=private"),
        ],
        keys: Keys::Wiped,
        ..Report::new(Action::Reboot)
    }
}

fn awaited(progress: Progress) -> Awaited {
    Awaited {
        key: Key::random().unwrap(),
        location: Ok(StoreLocation::Directory("/boot".into())),
        progress,
    }
}

fn outcome_of_bytes(awaited: &Awaited, bytes: &[u8]) -> State {
    outcome_of(BOOT, awaited, Ok(Found::from(Ok(Some(bytes.to_vec())))))
}

#[track_caller]
fn assert_missing(state: &State, expected: Reason, words: &str) {
    let State::Missing { reason, cause } = state else { panic!("{state:?}") };
    assert!(*reason == expected && cause.contains(words), "{state:?}");
}

#[test]
fn a_report_comes_back_whole_and_shows_strangers_only_what_went_wrong() {
    let awaited = awaited(Progress::Restored);
    let bytes = encrypt_to_fit(&report(), BOOT, &awaited.key, file::MAX_BYTES).unwrap();
    let text = String::from_utf8(bytes.clone()).unwrap();
    assert!(
        text.contains("hooks that failed: 1") && text.contains("left, of kind crypt: 1"),
        "{text}"
    );
    assert!(!["private", "luks-1", "40-ups"].iter().any(|name| text.contains(name)), "{text}");
    let State::Reported(stored) = outcome_of_bytes(&awaited, &bytes) else { panic!() };
    assert_eq!((stored.verdict(), stored.abridged), (Verdict::Unclean, false));
    assert_eq!(stored.report, report());
}

#[test]
fn a_report_that_is_cut_forged_or_newer_is_refused_by_name() {
    let awaited = awaited(Progress::Restored);
    let good = encrypt_to_fit(&report(), BOOT, &awaited.key, file::MAX_BYTES).unwrap();
    for length in 0..good.len() {
        assert_missing(&outcome_of_bytes(&awaited, &good[..length]), Reason::Rejected, "cut short");
    }
    let forged = encrypt_to_fit(&report(), BOOT, &Key::random().unwrap(), file::MAX_BYTES).unwrap();
    for (bytes, words) in [
        (&forged[..], "forged"),
        (b"{\"format\": 2}", "format 2"),
        (b"{\"format\": 1, \"boot\": [\"\x1b\"]}", "not a report"),
        (&b"{\"a\":[".repeat(40_000), "refused"),
    ] {
        assert_missing(&outcome_of_bytes(&awaited, bytes), Reason::Rejected, words);
    }
}

#[test]
fn no_change_to_an_encrypted_report_changes_what_is_believed() {
    let awaited = awaited(Progress::Restored);
    let good = encrypt_to_fit(&report(), BOOT, &awaited.key, file::MAX_BYTES).unwrap();
    let mut random = fastrand::Rng::with_seed(8);
    let mut refused = 0;
    for _ in 0..500 {
        let mut bytes = good.clone();
        bytes[random.usize(..good.len())] = b"0123456789abcdef\"{\xff"[random.usize(..19)];
        match outcome_of_bytes(&awaited, &bytes) {
            State::Reported(stored) => assert_eq!(stored.report, report()),
            _ => refused += 1,
        }
    }
    assert!(refused > 300, "{refused}");
}

#[test]
fn the_report_of_another_boot_never_passes_for_this_one() {
    let awaited = awaited(Progress::Restored);
    let old = encrypt_to_fit(&report(), "boot-0", &awaited.key, file::MAX_BYTES).unwrap();
    assert_missing(&outcome_of_bytes(&awaited, &old), Reason::NotReached, "as far as the report");
    let renamed = String::from_utf8(old).unwrap().replace("boot-0", BOOT);
    assert_missing(&outcome_of_bytes(&awaited, renamed.as_bytes()), Reason::Rejected, "forged");
}

#[test]
fn a_shutdown_after_a_failed_restore_is_not_called_clean() {
    let awaited = awaited(Progress::RestoreFailed("it is cut".into()));
    let clean = Report::new(Action::Halt);
    let bytes = encrypt_to_fit(&clean, BOOT, &awaited.key, file::MAX_BYTES).unwrap();
    let State::Reported(stored) = outcome_of_bytes(&awaited, &bytes) else { panic!() };
    assert_eq!(stored.verdict(), Verdict::Troubled);
    assert_eq!(stored.report.problems, ["restore failed: it is cut"]);
}

#[test]
fn a_missing_report_is_explained() {
    for (progress, reason, words) in [
        (Progress::Running, Reason::NotReached, "no shutdown is known"),
        (Progress::Unwanted, Reason::NoPivot, "none was wanted"),
        (Progress::RestoreFailed("it is cut".into()), Reason::RestoreFailed, "it is cut"),
        (Progress::Restored, Reason::NotReached, "could not write in /boot"),
    ] {
        assert_missing(&outcome_of(BOOT, &awaited(progress), Ok(Found::Nothing)), reason, words);
    }
    let nowhere = Awaited { location: Err("it is on md".into()), ..awaited(Progress::Restored) };
    assert_missing(&outcome_of(BOOT, &nowhere, Ok(Found::Nothing)), Reason::NoStore, "it is on md");
}

#[test]
fn a_huge_report_is_cut_to_fit_and_keeps_the_worst() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut noise = |length| (0..length).map(|_| random.alphanumeric()).collect::<String>();
    let mut huge = report();
    let safe = huge.left[0].clone();
    huge.released = (0..10_000).map(|_| resource("mount", &noise(30))).collect();
    huge.left = (0..2000).map(|_| Leftover { cause: noise(90), ..safe.clone() }).collect();
    huge.left.push(Leftover { resource: resource("md", "md9"), data: DataState::AtRisk, ..safe });
    huge.hooks.insert(0, hook("05-loud", HookResult::Succeeded, &"é".repeat(100_000)));
    let key = Key::random().unwrap();
    for max_bytes in [file::MAX_BYTES, efi::MAX_BYTES] {
        let bytes = encrypt_to_fit(&huge, BOOT, &key, max_bytes).unwrap();
        assert!(bytes.len() <= max_bytes);
        let stored = EncryptedReport::parse(&bytes).unwrap().decrypt(&key).unwrap();
        assert_eq!((stored.released_counts["mount"], stored.left_count), (10_000, 2001));
        assert_eq!(stored.went_wrong()[..2], ["hook 40-ups timed out", "left md md9"]);
        assert!(stored.abridged);
    }
}

#[test]
fn only_a_small_regular_file_is_read_and_no_link_is_written_through() {
    let directory = tempfile::tempdir().unwrap();
    let (directory, outside) = (directory.path(), directory.path().join("outside"));
    let path = directory.join("pivotdown-report.json");
    let error = || file::read(directory, BOOT).unwrap_err().to_string();
    assert_eq!(file::read(directory, BOOT).unwrap(), None);
    fs::File::create(&path).unwrap().set_len(1 << 32).unwrap();
    assert_eq!(error(), "it is larger than 256 KiB");
    file::remove(directory, BOOT).unwrap();
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_eq!(error(), "it is not a regular file");
    file::remove(directory, BOOT).unwrap();

    fs::write(&outside, "precious").unwrap();
    std::os::unix::fs::symlink(&outside, &path).unwrap();
    std::os::unix::fs::symlink(&outside, crate::fs::atomic::temporary_path(&path)).unwrap();
    assert_eq!(error(), "it is not a regular file");
    file::write(directory, &[], b"report").unwrap();
    assert_eq!(file::read(directory, BOOT).unwrap().unwrap(), b"report");
    assert_eq!(fs::read(outside).unwrap(), b"precious");
}

#[test]
fn the_history_keeps_twenty_boots_in_order_and_closes_each_once() {
    let root = tempfile::tempdir().unwrap();
    let history = History::under(root.path());
    let key = Key::random().unwrap();
    let settings = |boot: u32| BootSettings {
        restore_started: None,
        has_restored: false,
        boots: Vec::new(),
        boot: boot.to_string(),
        key: key.clone(),
        store: Err("off".into()),
    };
    for boot in 1..=25 {
        open_entry(&history, &settings(boot), Progress::Running, None).unwrap();
        let previous = collect(&history, &boot.to_string()).unwrap();
        assert_eq!(previous.map(|entry| entry.boot), (boot > 1).then(|| (boot - 1).to_string()));
        assert_eq!(collect(&history, &boot.to_string()).unwrap(), None);
        open_entry(&history, &settings(boot), Progress::RestoreFailed("it is cut".into()), None)
            .unwrap();
        open_entry(&history, &settings(boot), Progress::RestoreFailed("killed".into()), None)
            .unwrap();
    }
    let entries: Vec<Boot> = history.before("25").unwrap().into_iter().flatten().collect();
    let boots: Vec<u32> = entries.iter().map(|entry| entry.boot.parse().unwrap()).collect();
    assert_eq!(boots, (5..25).rev().collect::<Vec<_>>());
    assert_eq!(history.numbers().unwrap().len(), MAX_SHUTDOWNS + 1);
    assert_missing(&entries[0].state, Reason::RestoreFailed, "it is cut");
}

/// `sda` has partitions 1 to 3, and `md0` has one.
fn partitions(mounts: &[(&str, &str, &str, &str)]) -> Partitions {
    let line = |(id, (number, point, fstype, options)): (usize, &(&str, &str, &str, &str))| {
        format!("{} 1 {number} / {point} {options} - {fstype} source {options}\n", id + 1)
    };
    let table: String = mounts.iter().enumerate().map(line).collect();
    let device = |name: &str, major, minor, kind| Device {
        number: DeviceNumber::new(major, minor),
        name: name.into(),
        lower: (minor > 0).then_some(DeviceNumber::new(major, 0)).into_iter().collect(),
        kind,
        in_bcache: false,
    };
    let mut devices = vec![
        device("sda", 8, 0, DeviceKind::Disk),
        device("md0", 9, 0, DeviceKind::Md { container: None, resyncing: false }),
        device("md0p1", 9, 1, DeviceKind::Partition),
    ];
    devices.extend((1..=3).map(|it| device(&format!("sda{it}"), 8, it, DeviceKind::Partition)));
    let mounts = mountinfo::parse(table.as_bytes());
    let (mounts, devices) = (mounts.into(), devices.into());
    Partitions {
        snapshot: Snapshot { mounts, devices, ..Snapshot::default() },
        configured: Vec::new(),
    }
}

#[test]
fn the_automatic_store_is_the_first_plain_and_writable_partition() {
    let root = ("9:0", "/", "ext4", "rw");
    let esp = ("8:1", "/boot/efi", "vfat", "rw");
    let choose = |mounts: &[_]| match automatic(&partitions(mounts), false) {
        Ok(partition) => Store::Directory(partition).to_string(),
        Err(cause) => cause.to_string(),
    };
    assert_eq!(choose(&[root, ("8:2", "/boot", "ext4", "rw"), esp]), "/boot on sda2");
    for (boot, cause) in [
        (("9:1", "/boot", "ext4", "rw"), "/boot: it is on md, not on a plain partition"),
        (("8:2", "/boot", "ext4", "ro"), "/boot: it is mounted read-only"),
        (("0:50", "/boot", "nfs4", "rw"), "/boot: it is on nfs4"),
    ] {
        assert_eq!(choose(&[root, boot]), cause);
        assert_eq!(choose(&[root, boot, esp]), "/boot/efi on sda1");
    }
}

#[test]
fn a_partition_that_is_set_up_as_ro_or_noauto_is_used_only_if_it_is_named() {
    let root = ("9:0", "/", "ext4", "rw");
    for (state, options, cause) in [("ro", "nodev,ro", "read-only"), ("rw", "noauto", "noauto")] {
        let mut partitions = partitions(&[root, ("8:2", "/boot", "ext4", state)]);
        let spec = parse_fstab(format!("/dev/sda2 /boot ext4 {options}").as_bytes(), "/boot");
        partitions.configured.push(("/boot".into(), spec.unwrap()));
        let error = automatic(&partitions, false).unwrap_err().to_string();
        assert_eq!(error, format!("/boot: it is set up as {cause}"));
        assert_eq!(partitions.partition(Path::new("/boot")).unwrap().device, "sda2");
    }
}

#[test]
fn a_partition_that_heads_signs_or_windows_shares_is_not_written_to_unasked() {
    for (path, cause) in
        [("/kexec_hashes.txt", "Heads signs it"), ("/EFI/Microsoft/Boot/BCD", "Windows shares it")]
    {
        let partition = crate::fs::fixture::Fixture::new();
        file::ensure_unshared(partition.put("/EFI/debian/grubx64.efi", "").root()).unwrap();
        assert_eq!(
            file::ensure_unshared(partition.put(path, "").root()).unwrap_err().to_string(),
            cause
        );
    }
}

#[test]
fn a_partition_is_mounted_with_its_file_systems_own_options() {
    let own = super::store::partition::filesystems_own;
    assert_eq!(
        own(b"rw,seclabel,attr2,usrquota,subvolid=256,subvol=/a,nodiscard"),
        "attr2,usrquota,nodiscard"
    );
    assert_eq!(
        own(b"defaults,noatime,nofail,users,x-systemd.automount,umask=0077,user_xattr"),
        "umask=0077,user_xattr"
    );
}

#[test]
fn two_systems_on_one_partition_keep_their_own_reports() {
    let directory = tempfile::tempdir().unwrap();
    let (directory, key) = (directory.path(), Key::random().unwrap());
    let write = |boots: &[&str]| {
        let bytes = encrypt_to_fit(&report(), boots[0], &key, file::MAX_BYTES).unwrap();
        file::write(directory, &Vec::from_iter(boots.iter().map(|it| it.to_string())), &bytes)
            .unwrap();
        bytes
    };
    // Neither collects its first, as on a read-only mount.
    let _ = (write(&["a1"]), write(&["b1"]));
    let reports = [("a2", write(&["a2", "a1"])), ("b2", write(&["b2", "b1"]))];
    for (boot, bytes) in reports {
        assert_eq!(file::read(directory, boot).unwrap(), Some(bytes));
        file::remove(directory, boot).unwrap();
    }
    assert_eq!(fs::read_dir(directory).unwrap().count(), 0);
}

#[test]
fn a_directory_is_found_from_the_top_of_its_file_system() {
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path().canonicalize().unwrap();
    let mut partitions = partitions(&[("8:3", "/", "ext4", "rw")]);
    partitions.snapshot.mounts[0].root = "/deploy".into();
    let inside = partitions.partition(&directory).unwrap().inside;
    assert_eq!(Path::new(&inside), Path::new("/deploy").join(directory.strip_prefix("/").unwrap()));
    assert_eq!(
        partitions.partition(&directory.join("no")).unwrap_err().to_string(),
        "no such directory"
    );
}

/// The samples are from a real shutdown. A release must read what the one before it left.
#[test]
fn the_stored_sample_of_format_1_is_still_read() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1/reports");
    let entry =
        |name| serde_json::from_slice::<Boot>(&fs::read(samples.join(name)).unwrap()).unwrap();
    let Boot { boot, state: State::Awaited(awaited), .. } = entry("awaited.json") else { panic!() };
    let state = outcome_of(&boot, &awaited, Ok(Found::from(file::read(&samples, &boot))));
    assert!(matches!(state, State::Reported(_)), "{state:?}");
    assert_eq!(state, entry("reported.json").state);
}
