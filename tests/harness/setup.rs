//! Which guest to start, and the saved states that make starting it quick.

use super::cache::{cached, recipe};
use super::guest::{Guest, LIBRARY};
use super::machine::{Disks, Hardware, Launch, Machine, disks_in, host_identity};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

const SMALL_BOOT: &str = include_str!("scripts/boot.sh");
const BUILD_STACK: &str = include_str!("scripts/build-stack.sh");
const LUKS_UUID: &str = "aaaaaaaa-0000-4000-8000-000000000001";
const BOOT_TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub enum System {
    /// systemd 257 and dracut 106.
    Debian13,
    /// systemd 252 and dracut 059.
    Debian12,
    /// Debian 13 with initramfs-tools.
    InitramfsTools,
    /// Debian 13 with an SELinux policy, for `security=selinux`.
    Selinux,
}

impl System {
    /// The recipe whose directory holds `tree/`, `vmlinuz`, `initrd.img` and `version`.
    pub fn recipe(self) -> &'static str {
        match self {
            Self::Debian13 => "system@13",
            Self::Debian12 => "system@12",
            Self::InitramfsTools => "initramfs-tools",
            Self::Selinux => "selinux",
        }
    }
}

#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub enum Root {
    /// ext4 on vdb.
    Plain,
    /// ext4 (dm-1) on LVM on LUKS2 (dm-0) on RAID1 (md0) of vdb and vdc.
    Stack,
}

#[derive(Clone, Hash)]
enum Step {
    Script(String),
    Packages(PathBuf),
}

#[derive(Clone)]
pub struct Setup {
    pub(super) full: Option<(System, Root)>,
    hardware: Hardware,
    steps: Vec<Step>,
}

impl Guest {
    /// Debian's kernel and storage tools, on a root in RAM, with a shell as PID 1.
    pub fn small() -> Setup {
        Setup::new(None, &recipe("small"), 512)
    }

    /// A stock Debian system. vda holds its ESP and /boot.
    pub fn full(system: System, root: Root) -> Setup {
        let setup = Setup::new(Some((system, root)), &recipe(system.recipe()), 1536);
        setup.cmdline(&match (root, system) {
            (Root::Plain, _) => "root=/dev/vdb ro".to_owned(),
            (Root::Stack, System::InitramfsTools) => {
                "root=/dev/mapper/vg-root ro cryptopts=target=crypt,source=/dev/md0,luks".to_owned()
            }
            (Root::Stack, _) => format!(
                "root=/dev/mapper/vg-root ro rd.md.uuid=11111111:22222222:33333333:44444444 \
                 rd.luks.uuid={LUKS_UUID} rd.lvm.lv=vg/root"
            ),
        })
    }
}

impl Setup {
    fn new(full: Option<(System, Root)>, directory: &Path, megabytes: u64) -> Self {
        let mut cmdline =
            "console=ttyS0 loglevel=7 mitigations=off cryptomgr.notests no_timer_check".to_owned();
        if full.is_some() {
            // On a busy host, an emulated boot can outlast systemd's patience with devices.
            cmdline += " systemd.default_device_timeout_sec=900";
        }
        let (kernel, initrd) = (directory.join("vmlinuz"), directory.join("initrd.img"));
        let hardware = Hardware { kernel, initrd, cmdline, megabytes, arguments: Vec::new() };
        Self { full, hardware, steps: Vec::new() }
    }

    /// Moves the small guest onto a root like [`Root::Stack`].
    pub fn on_stack(self) -> Self {
        self.prepare("stack; enter_root /sysroot")
    }

    /// Moves the small guest onto a root like [`Root::Plain`].
    pub fn on_plain_root(self) -> Self {
        self.prepare("plain; enter_root /sysroot")
    }

    /// Runs `script` once and saves the guest after it. The executable is not there yet.
    pub fn prepare(mut self, script: &str) -> Self {
        self.steps.push(Step::Script(script.to_owned()));
        self
    }

    /// Adds Debian packages, named with commas between them, to the small guest. Call it first.
    pub fn packages(mut self, names: &str) -> Self {
        self.steps.push(Step::Packages(recipe(&format!("packages@{names}")).join("files.tar")));
        self
    }

    /// Adds to the kernel's command line. This and the next three cost a boot, the first time.
    pub fn cmdline(mut self, words: &str) -> Self {
        if words.contains("console=null") {
            self.hardware.cmdline = self.hardware.cmdline.replace("console=ttyS0 ", "");
        }
        self.hardware.cmdline += &format!(" {words}");
        self
    }

    pub fn memory(mut self, megabytes: u64) -> Self {
        self.hardware.megabytes = megabytes;
        self
    }

    /// Adds arguments for QEMU.
    pub fn qemu(mut self, arguments: &[&str]) -> Self {
        self.hardware.arguments.extend(arguments.iter().map(|&argument| argument.to_owned()));
        self
    }

    /// Boots from another initramfs. Go on with [`Self::boot`], unless the file never changes.
    pub fn initrd(mut self, path: &Path) -> Self {
        self.hardware.initrd = path.to_owned();
        self
    }

    /// Resumes the guest from its saved state, with the executable on its PATH.
    pub fn start(&self) -> Guest {
        let saved = self.saved_state();
        let mut guest = self.resume(&saved, disks_in(&saved), None);
        guest.add_executable();
        guest
    }

    /// Like [`Self::start`], but from the kernel's first line, and saving nothing.
    pub fn boot(&self) -> Guest {
        let mut guest = self.boot_on(self.fresh_disks(), None);
        self.steps.iter().for_each(|step| step.apply(&mut guest));
        guest.add_executable();
        guest
    }

    /// Resumes the small guest, which has not looked at its disks yet, on others than its own.
    pub(super) fn start_on(&self, mut disks: Disks) -> Guest {
        let saved = self.saved(&self.steps);
        disks[6] = disks_in(&saved)[6].take();
        let mut guest = self.resume(&saved, disks, None);
        guest.run("blockdev --rereadpt /dev/vd[a-f]");
        guest
    }

    /// The entry of the cache that [`Self::start`] resumes from.
    pub fn saved_state(&self) -> PathBuf {
        self.saved(&self.steps)
    }

    fn saved(&self, steps: &[Step]) -> PathBuf {
        let Some((last, earlier)) = steps.split_last() else {
            let disks = self.fresh_disks();
            let key = (
                host_identity(),
                &self.hardware,
                &disks,
                self.full.is_none().then_some(SMALL_BOOT),
            );
            let boot_files = [&self.hardware.kernel, &self.hardware.initrd];
            let needs = disks.iter().flatten().chain(boot_files).map(PathBuf::as_path);
            return cached("booted", key, &Vec::from_iter(needs), |directory| {
                self.boot_on(disks.clone(), Some(directory)).machine.save()
            });
        };
        let before = self.saved(earlier);
        cached("prepared", (&before, last, LIBRARY), &[&before], |directory| {
            let mut guest = self.resume(&before, disks_in(&before), Some(directory));
            last.apply(&mut guest);
            guest.machine.save();
        })
    }

    fn resume(&self, saved: &Path, disks: Disks, save_in: Option<&Path>) -> Guest {
        let launch = Launch { hardware: &self.hardware, disks, resume_from: Some(saved), save_in };
        let mut guest = Guest::new(Machine::launch(launch), self.clone());
        guest.load_library();
        guest
    }

    pub(super) fn boot_on(&self, disks: Disks, save_in: Option<&Path>) -> Guest {
        let launch = Launch { hardware: &self.hardware, disks, resume_from: None, save_in };
        let mut guest = Guest::new(Machine::launch(launch), self.clone());
        let usual = guest.set_timeout(BOOT_TIMEOUT);
        match self.full {
            None => {
                guest.await_agent();
                guest.write_transfer(SMALL_BOOT.as_bytes());
                guest
                    .machine
                    .agent
                    .send(&format!("eval \"$(head -c {} /dev/vdh)\"\n", SMALL_BOOT.len()));
            }
            Some((system, Root::Stack)) => {
                guest.expect(if system == System::InitramfsTools {
                    "Please unlock disk"
                } else {
                    "Please enter passphrase"
                });
                guest.expect(":");
                std::thread::sleep(Duration::from_secs(1));
                guest.type_line("secret");
            }
            Some((_, Root::Plain)) => {}
        }
        guest.await_agent();
        guest.load_library();
        if self.full.is_some() {
            guest.run("systemctl is-system-running --wait || systemctl --failed; mountpoint /boot/efi; sync");
        }
        guest.set_timeout(usual);
        guest
    }

    fn fresh_disks(&self) -> Disks {
        let mut disks = Disks::default();
        let Some((system, root)) = self.full else {
            disks[6] = Some(recipe("small").join("tools.img"));
            return disks;
        };
        let images = recipe(&format!("disks@{}", system.recipe()));
        disks[0] = Some(images.join("boot.img"));
        disks[1] = Some(images.join("root.img"));
        if root == Root::Stack {
            disks[1..3].clone_from_slice(&disks_in(&stack_of(&images.join("root.img")))[1..3]);
        }
        disks
    }
}

/// Has a guest copy a file system into the stack, since the host may have no device-mapper.
fn stack_of(file_system: &Path) -> PathBuf {
    cached("stack", (file_system, BUILD_STACK), &[file_system], |directory| {
        let mut disks = Disks::default();
        disks[3] = Some(file_system.to_owned());
        let mut guest = Guest::small().start_on(disks);
        guest.set_timeout(BOOT_TIMEOUT);
        guest.run(BUILD_STACK);
        guest.machine.quit();
        for disk in ["vdb.qcow2", "vdc.qcow2"] {
            fs::copy(guest.machine.directory.join(disk), directory.join(disk)).unwrap();
        }
    })
}

impl Step {
    fn apply(&self, guest: &mut Guest) {
        let usual = guest.set_timeout(BOOT_TIMEOUT);
        match self {
            Self::Script(script) => guest.run(script),
            Self::Packages(archive) => {
                guest.write_transfer(&fs::read(archive).unwrap());
                guest.run("mount -o remount,rw /usr; tar -xf /dev/vdh -C / --keep-directory-symlink; mount -o remount,ro /usr")
            }
        };
        guest.set_timeout(usual);
    }
}
