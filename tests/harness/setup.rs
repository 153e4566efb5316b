//! Which guest to start, and the saved states that make starting it quick.

use super::board::Board;
use super::cache::{cached, recipe};
use super::guest::{Guest, LIBRARY};
use super::machine::{DISKS, Disks, Hardware, Launch, Machine, disks_in, host_identity};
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
    /// Another system of `tests/systems`: its recipe, and what it runs on.
    Other(&'static str, Board),
}

impl System {
    /// The recipe whose directory holds `tree/`, `vmlinuz`, `initrd.img` and `version`.
    pub fn recipe(self) -> &'static str {
        match self {
            Self::Debian13 => "system@13",
            Self::Debian12 => "system@12",
            Self::InitramfsTools => "initramfs-tools",
            Self::Selinux => "selinux",
            Self::Other(recipe, _) => recipe,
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
    /// It runs systemd, and is not the small guest.
    pub(super) is_full: bool,
    /// What the boot says when it wants a passphrase.
    prompt: Option<&'static str>,
    disks: Disks,
    hardware: Hardware,
    steps: Vec<Step>,
}

/// The release of Debian that the small guest runs.
pub fn small_release() -> String {
    std::env::var("PIVOTDOWN_RELEASE").unwrap_or_else(|_| "13".to_owned())
}

impl Guest {
    /// Debian's kernel and storage tools, on a root in RAM, with a shell as PID 1.
    pub fn small() -> Setup {
        let directory = recipe(&format!("small@{}", small_release()));
        Setup::new(&directory, Board::Pc).disk("vdg", &directory.join("tools.img"))
    }

    /// A stock Debian system. vda holds its ESP and /boot.
    pub fn full(system: System, root: Root) -> Setup {
        let images = recipe(&format!("disks@{}", system.recipe()));
        let setup = Self::full_without_disks(system).disk("vda", &images.join("boot.img"));
        if root == Root::Plain {
            return setup.disk("vdb", &images.join("root.img")).cmdline("root=/dev/vdb ro");
        }
        let stack = Self::small().fill_disks(&images.join("root.img"), BUILD_STACK);
        let setup = (setup.disk("vdb", &stack.join("vdb.qcow2")))
            .disk("vdc", &stack.join("vdc.qcow2"))
            .cmdline("root=/dev/mapper/vg-root ro");
        if system == System::InitramfsTools {
            let setup = setup.cmdline("cryptopts=target=crypt,source=/dev/md0,luks");
            return Setup { prompt: Some("Please unlock disk"), ..setup };
        }
        setup.unlocking().cmdline(&format!(
            "rd.md.uuid=11111111:22222222:33333333:44444444 rd.luks.uuid={LUKS_UUID} rd.lvm.lv=vg/root"
        ))
    }

    /// Go on with [`Setup::disk`], and name the root with [`Setup::cmdline`].
    pub fn full_without_disks(system: System) -> Setup {
        let directory = recipe(system.recipe());
        let setup = match system {
            // QEMU translates a library anew for each address that it is loaded at.
            System::Other(_, board) => Setup::new(&directory, board).cmdline("norandmaps"),
            _ => Setup::new(&directory, Board::Pc),
        };
        // On a busy host, an emulated boot can outlast systemd's patience with devices.
        Setup { is_full: true, ..setup }
            .memory(1536)
            .cmdline("systemd.default_device_timeout_sec=900")
    }
}

impl Setup {
    fn new(directory: &Path, board: Board) -> Self {
        let hardware = Hardware {
            board,
            kernel: directory.join("vmlinuz"),
            initrd: directory.join("initrd.img"),
            cmdline: format!(
                "console={} loglevel=7 mitigations=off cryptomgr.notests no_timer_check",
                board.console()
            ),
            megabytes: 512,
            arguments: Vec::new(),
        };
        Self { is_full: false, prompt: None, disks: Disks::default(), hardware, steps: Vec::new() }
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
    pub fn packages(self, names: &str) -> Self {
        self.files_of(&format!("packages@{names}"))
    }

    /// The same for the `files.tar` of any recipe.
    pub fn files_of(mut self, name: &str) -> Self {
        self.steps.push(Step::Packages(recipe(name).join("files.tar")));
        self
    }

    /// Has a disk, such as `vdb`, start as this image of 2 GiB.
    pub fn disk(mut self, name: &str, image: &Path) -> Self {
        self.disks[DISKS.iter().position(|&it| it == name).unwrap()] = Some(image.to_owned());
        self
    }

    /// Types the passphrase of the known LUKS headers when dracut asks for it.
    pub fn unlocking(mut self) -> Self {
        self.prompt = Some("Please enter passphrase");
        self
    }

    /// Has this small guest run `script` with `source` as vdd, since the host may have no device-mapper
    /// or other driver. Returns a directory with what it has left on `vdb.qcow2` and `vdc.qcow2`.
    pub fn fill_disks(&self, source: &Path, script: &str) -> PathBuf {
        cached("filled", (source, script), &[source], |directory| {
            let mut disks = Disks::default();
            disks[3] = Some(source.to_owned());
            let mut guest = self.start_on(disks);
            guest.set_timeout(BOOT_TIMEOUT);
            guest.run(script);
            guest.machine.quit();
            for disk in ["vdb.qcow2", "vdc.qcow2"] {
                fs::copy(guest.machine.directory.join(disk), directory.join(disk)).unwrap();
            }
        })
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
        let mut guest = self.boot_on(self.disks.clone(), None);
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
            let disks = self.disks.clone();
            let key =
                (host_identity(), &self.hardware, &disks, (!self.is_full).then_some(SMALL_BOOT));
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
        if !self.is_full {
            guest.await_agent();
            guest.write_transfer(SMALL_BOOT.as_bytes());
            let command = format!("eval \"$(head -c {} /dev/vdh)\"\n", SMALL_BOOT.len());
            guest.machine.agent.send(&command);
        } else if let Some(prompt) = self.prompt {
            guest.expect(prompt);
            guest.expect(":");
            std::thread::sleep(Duration::from_secs(1));
            guest.type_line("secret");
        }
        guest.await_agent();
        guest.load_library();
        if self.is_full {
            guest.run(
                "systemctl is-system-running --wait || systemctl --failed
                 ! grep -q /boot/efi /etc/fstab || mountpoint /boot/efi; sync",
            );
        }
        guest.set_timeout(usual);
        guest
    }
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
