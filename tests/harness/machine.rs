//! One QEMU process: its hardware, and saving and resuming it.

use super::board::{Board, x86_model};
use super::monitor::Monitor;
use super::output_of;
use super::serial::Serial;
use serde_json::json;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub(super) const DISK_SIZE: u64 = 2 << 30;
/// Every guest has the same disks, so that one can be resumed on those of another.
pub(super) const DISKS: [&str; 7] = ["vda", "vdb", "vdc", "vdd", "vde", "vdf", "vdg"];
/// The raw disk through which files enter and leave a guest.
pub(super) const TRANSFER: &str = "vdh";
const WATCHDOG_SLOT: u32 = 0x10;

/// What each disk starts as; `None` is blank. The files are only read.
pub(super) type Disks = [Option<PathBuf>; DISKS.len()];

pub(super) fn disks_in(directory: &Path) -> Disks {
    DISKS.map(|disk| Some(directory.join(disk).with_extension("qcow2")))
}

#[derive(Clone, Hash)]
pub(super) struct Hardware {
    pub board: Board,
    pub kernel: PathBuf,
    pub initrd: PathBuf,
    pub cmdline: String,
    pub megabytes: u64,
    pub arguments: Vec<String>,
}

pub(super) struct Launch<'a> {
    pub hardware: &'a Hardware,
    pub disks: Disks,
    pub resume_from: Option<&'a Path>,
    pub save_in: Option<&'a Path>,
}

pub(super) struct Machine {
    qemu: Child,
    pub console: Serial,
    pub agent: Serial,
    pub monitor: Monitor,
    pub directory: PathBuf,
    /// Its own, then those of the machines whose disks it stands on.
    pub scratch: Vec<Arc<TempDir>>,
    ram: Range<u64>,
}

impl Machine {
    pub fn launch(launch: Launch) -> Self {
        let scratch = tempfile::Builder::new().prefix("pivotdown-").tempdir().unwrap();
        let directory = launch.save_in.unwrap_or(scratch.path()).to_owned();
        create_disks(&directory, &launch.disks);
        let mut command = command_for(&launch, &directory);
        let listeners = ["console", "agent", "monitor"].map(|name| {
            let path = scratch.path().join(name);
            command
                .arg("-chardev")
                .arg(format!("socket,id={name},path={0},logfile={0}.log", path.display()));
            UnixListener::bind(path).unwrap()
        });
        let log = scratch.path().join("qemu.log");
        command.stdin(Stdio::null()).stderr(File::create(&log).unwrap());
        let mut qemu = command.spawn().expect("setpriv and QEMU, which scripts/test installs");
        let [console, agent, monitor] =
            listeners.map(|listener| accept(&listener, &mut qemu, &log));
        let ram_start = launch.hardware.board.ram_start();
        let mut machine = Self {
            qemu,
            console: Serial::new(console),
            agent: Serial::new(agent),
            monitor: Monitor::new(monitor),
            directory,
            scratch: vec![Arc::new(scratch)],
            ram: ram_start..ram_start + (launch.hardware.megabytes << 20),
        };
        if let Some(saved) = launch.resume_from {
            machine.migrate("migrate-incoming", "cat", saved);
        }
        machine.monitor.call("cont", json!({}));
        machine
    }

    pub fn save(&mut self) {
        self.monitor.call("stop", json!({}));
        self.migrate("migrate", "cat >", &self.directory.clone());
        self.quit();
    }

    /// Only the devices' state goes this way. The RAM is a file, which a resumed guest maps.
    fn migrate(&mut self, command: &str, shell: &str, directory: &Path) {
        let capability = json!({"capability": "x-ignore-shared", "state": true});
        self.monitor.call("migrate-set-capabilities", json!({"capabilities": [capability]}));
        let file = super::quote(directory.join("devices").to_str().unwrap());
        self.monitor.call(command, json!({"uri": format!("exec:{shell} {file}")}));
        loop {
            thread::sleep(Duration::from_millis(20));
            self.assert_alive();
            let state = self.monitor.call("query-migrate", json!({}));
            assert!(state["status"] != "failed", "{command}: {state}");
            if state["status"] == "completed" {
                return;
            }
        }
    }

    pub fn assert_alive(&mut self) {
        if let Some(status) = self.qemu.try_wait().unwrap() {
            let log = fs::read_to_string(self.scratch[0].path().join("qemu.log")).unwrap();
            panic!("QEMU ended with {status}: {log}");
        }
    }

    /// Ends QEMU with its disk files complete.
    pub fn quit(&mut self) {
        self.monitor.send("quit", json!({}));
        let started = Instant::now();
        while self.qemu.try_wait().unwrap().is_none() {
            assert!(started.elapsed() < Duration::from_secs(120), "QEMU does not quit");
            thread::sleep(Duration::from_millis(5));
        }
    }

    pub fn human(&self, line: &str) -> String {
        let answer = self.monitor.call("human-monitor-command", json!({"command-line": line}));
        answer.as_str().unwrap().trim_end().to_owned()
    }

    /// Reads the enable bit of the i6300esb's lock register from PCI configuration space.
    pub fn watchdog_is_armed(&self) -> bool {
        self.human(&format!("o /w 0xcf8 {:#x}", 0x8000_0068 | WATCHDOG_SLOT << 11));
        let answer = self.human("i /b 0xcfc");
        u8::from_str_radix(answer.rsplit("0x").next().unwrap(), 16).unwrap() & 2 != 0
    }

    /// Each occurrence in RAM of one of `texts`, or of one of their lines.
    pub fn find_in_ram(&self, texts: &[&str]) -> Vec<String> {
        let pipe = self.scratch[0].path().join("ram.pipe");
        if !pipe.exists() {
            nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        }
        let mut grep = Command::new("grep");
        grep.env("LC_ALL", "C")
            .args(["-aozF", "-e", &texts.join("\n")])
            .arg(&pipe)
            .stdout(Stdio::piped());
        let grep = grep.spawn().unwrap();
        let output = thread::spawn(|| grep.wait_with_output().unwrap());
        let Range { start, end } = self.ram;
        self.monitor.call("pmemsave", json!({"val": start, "size": end - start, "filename": pipe}));
        let output = output.join().unwrap();
        assert!(matches!(output.status.code(), Some(0 | 1)), "grep ended with {}", output.status);
        String::from_utf8(output.stdout).unwrap().split_terminator('\0').map(String::from).collect()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
        if thread::panicking() {
            eprintln!("---- commands ----\n{}", last_lines(&self.agent.since(0), 60));
            eprintln!("---- console ----\n{}\n----", last_lines(&self.console.since(0), 400));
        } else if std::env::var_os("PIVOTDOWN_CONSOLE").is_some() {
            eprintln!("---- console ----\n{}\n----", self.console.since(0));
        }
    }
}

fn last_lines(text: &str, count: usize) -> &str {
    text.rmatch_indices('\n').nth(count).map_or(text, |(index, _)| &text[index + 1..])
}

fn create_disks(directory: &Path, disks: &Disks) {
    for (path, base) in disks_in(directory).iter().flatten().zip(disks) {
        let mut create = Command::new("qemu-img");
        create.args(["create", "-q", "-f", "qcow2"]);
        if let Some(base) = base {
            let format =
                if base.extension().is_some_and(|end| end == "qcow2") { "qcow2" } else { "raw" };
            create.args(["-u", "-F", format, "-b"]).arg(base);
        }
        output_of(create.arg(path).arg(DISK_SIZE.to_string()));
    }
    File::create(directory.join(TRANSFER)).unwrap().set_len(DISK_SIZE).unwrap();
}

fn command_for(launch: &Launch, directory: &Path) -> Command {
    let Hardware { board, kernel, initrd, cmdline, megabytes, arguments } = launch.hardware;
    let (ram, share) = match (launch.resume_from, launch.save_in) {
        (Some(saved), None) => (saved.join("ram"), "off"),
        (None, None) => (directory.join("ram"), "off"),
        (None, Some(_)) => (directory.join("ram"), "on"),
        (Some(saved), Some(_)) => {
            output_of(
                Command::new("cp").arg("--sparse=always").arg(saved.join("ram")).arg(directory),
            );
            (directory.join("ram"), "on")
        }
    };
    let mut qemu = Command::new("setpriv");
    qemu.args([
        "--pdeathsig",
        "KILL",
        board.qemu(),
        "-S",
        "-nodefaults",
        "-display",
        "none",
        "-smp",
        "1",
    ]);
    qemu.args(board.arguments());
    qemu.args(clock());
    qemu.args(["-machine", "memory-backend=ram", "-m", &megabytes.to_string(), "-object"]);
    qemu.arg(format!(
        "memory-backend-file,id=ram,size={megabytes}M,share={share},mem-path={}",
        ram.display()
    ));
    qemu.args(["-action", "reboot=shutdown,shutdown=pause,watchdog=pause"]);
    if !board.boots_from_disk() {
        qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(initrd).args(["-append", cmdline]);
    }
    qemu.args(["-mon", "monitor,mode=control"]);
    let files = DISKS.map(|disk| (disk, "qcow2", format!("{disk}.qcow2")));
    for (disk, format, file) in files.into_iter().chain([(TRANSFER, "raw", TRANSFER.to_owned())]) {
        let file = directory.join(file);
        qemu.arg("-drive");
        qemu.arg(format!(
            "if=none,id={disk},format={format},cache=unsafe,werror=report,file={}",
            file.display()
        ));
        qemu.arg("-device")
            .arg(format!("virtio-blk-pci,drive={disk},id={disk}-device,serial={disk}"));
    }
    qemu.arg("-device").arg(format!("i6300esb,addr={WATCHDOG_SLOT:#x}"));
    qemu.args(["-device", "virtio-rng-pci"]).args(arguments);
    if launch.resume_from.is_some() {
        qemu.args(["-incoming", "defer"]);
    }
    qemu
}

fn accept(listener: &UnixListener, qemu: &mut Child, log: &Path) -> UnixStream {
    listener.set_nonblocking(true).unwrap();
    loop {
        if let Ok((socket, _)) = listener.accept() {
            return socket;
        }
        assert!(qemu.try_wait().unwrap().is_none(), "QEMU: {}", fs::read_to_string(log).unwrap());
        thread::sleep(Duration::from_millis(5));
    }
}

/// `kvm` where it works, else `tcg`. /dev/kvm can exist on a processor that cannot use it.
pub fn accelerator() -> &'static str {
    static CHOSEN: OnceLock<String> = OnceLock::new();
    CHOSEN.get_or_init(|| {
        std::env::var("PIVOTDOWN_ACCEL")
            .unwrap_or_else(|_| if kvm_works() { "kvm" } else { "tcg" }.into())
    })
}

/// An emulated guest's clock counts its instructions, 2 ns each, and follows the host's only while
/// the guest is idle. So a slow or busy host makes none of the guest's timeouts run out.
fn clock() -> &'static [&'static str] {
    let follows_host = std::env::var("PIVOTDOWN_CLOCK").is_ok_and(|clock| clock == "host");
    if follows_host || accelerator() == "kvm" { &[] } else { &["-icount", "shift=1"] }
}

fn kvm_works() -> bool {
    let processor = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    // With nothing to boot, the firmware resets the machine, which ends QEMU.
    let probe = "-accel kvm -cpu host -nodefaults -display none -no-reboot -boot reboot-timeout=0";
    processor.split_whitespace().any(|flag| flag == "vmx" || flag == "svm")
        && (Command::new("timeout").args(["10", Board::Pc.qemu()]).args(probe.split(' ')).output())
            .is_ok_and(|output| output.status.success())
}

/// What a saved state depends on besides the guest.
pub(super) fn host_identity() -> &'static str {
    static IDENTITY: OnceLock<String> = OnceLock::new();
    IDENTITY.get_or_init(|| {
        let processor = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let flags =
            processor.lines().find(|line| line.starts_with("flags") && accelerator() == "kvm");
        let version = output_of(Command::new(Board::Pc.qemu()).arg("--version"));
        format!("{version} {} {flags:?} {:?}", x86_model(), clock())
    })
}
