//! A running guest: commands, files, its console, and asking it to go down.

use super::ending::{Action, Ending};
use super::machine::{DISK_SIZE, Machine, TRANSFER};
use super::{Bus, ServedDisk, Setup, executable, output_of, quote};
use serde_json::json;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

pub(super) const LIBRARY: &str = include_str!("scripts/library.sh");
const STATUS: &str = "\nguest: status ";

/// What the small guest's PID 1 turns into.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum To {
    /// Our stage, after a pivot like systemd's. Its root is the minimal one, unless one is waiting.
    Stage,
    /// dracut's script in the stock image, after the same pivot.
    Dracut,
    /// systemd-shutdown as /shutdown, after the same pivot.
    SystemdAsStage,
    /// Our engine, with /run/initramfs as the scenario left it.
    Engine,
    /// systemd-shutdown, with /run/initramfs as the scenario left it.
    Systemd,
}

#[derive(Debug)]
pub struct Output {
    pub status: i32,
    /// Standard output and standard error together, without the last newline.
    pub text: String,
}

pub struct Guest {
    pub(super) machine: Machine,
    pub(super) setup: Setup,
    /// By the name that each has in the guest that inspects the disks.
    pub(super) served: BTreeMap<&'static str, ServedDisk>,
    timeout: Duration,
    /// Positions in the console: past the last `expect`, and where the shutdown was asked for.
    expected: usize,
    requested: usize,
    /// Where the agent's answer to the last command begins.
    answer: usize,
}

impl Guest {
    pub(super) fn new(machine: Machine, setup: Setup) -> Self {
        Self {
            machine,
            setup,
            served: BTreeMap::new(),
            timeout: Duration::from_secs(400),
            expected: 0,
            requested: 0,
            answer: 0,
        }
    }

    /// Sets how long each wait may take, and returns what it was.
    pub fn set_timeout(&mut self, timeout: Duration) -> Duration {
        std::mem::replace(&mut self.timeout, timeout)
    }

    /// Runs a script under `set -e`, with the functions of library.sh. It must succeed.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        let Output { status, text } = self.try_run(script);
        assert!(
            status == 0,
            "the guest's script ended with status {status}:\n{script}\nIt printed:\n{text}"
        );
        text
    }

    #[track_caller]
    pub fn try_run(&mut self, script: &str) -> Output {
        self.send(script);
        self.wait(script, Self::output)
    }

    fn send(&mut self, script: &str) {
        self.send_to_agent(&format!("(set -e; eval {}) </dev/null", quote(script)));
    }

    fn send_to_agent(&mut self, command: &str) {
        self.answer = self.machine.agent.position();
        self.machine
            .agent
            .send(&format!("{command}; printf '{}%s\\n' $?\n", STATUS.replace('\n', "\\n")));
    }

    fn output(&self) -> Option<Output> {
        self.machine.agent.find(self.answer, STATUS)?;
        let answer = self.machine.agent.since(self.answer);
        let (text, rest) = answer.split_once(STATUS)?;
        let status = rest.split_once('\n')?.0.parse().ok()?;
        Some(Output { status, text: text.strip_suffix('\n').unwrap_or(text).to_owned() })
    }

    /// Writes an executable file, and the directories above it.
    #[track_caller]
    pub fn put(&mut self, path: &str, contents: impl AsRef<[u8]>) {
        let length = contents.as_ref().len();
        self.write_transfer(contents.as_ref());
        self.run(&format!("receive {length} {}", quote(path)));
    }

    /// Copies what a directory of the host holds into a directory of the guest.
    #[track_caller]
    pub fn put_tree(&mut self, path: &str, from: &Path) {
        let disk = File::options().write(true).open(self.machine.directory.join(TRANSFER)).unwrap();
        output_of(Command::new("tar").arg("-C").arg(from).args(["-c", "."]).stdout(disk));
        let flags = "--no-same-owner --no-overwrite-dir --keep-directory-symlink -m";
        self.run(&format!("mkdir -p {0}; tar -xf /dev/{TRANSFER} {flags} -C {0}", quote(path)));
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Vec<u8> {
        let script = format!("tee /dev/{TRANSFER} <{} | wc -c; sync /dev/{TRANSFER}", quote(path));
        let answer = self.run(&script);
        let mut contents =
            vec![0; answer.parse().unwrap_or_else(|_| panic!("reading {path}: {answer}"))];
        File::open(self.machine.directory.join(TRANSFER))
            .unwrap()
            .read_exact(&mut contents)
            .unwrap();
        contents
    }

    pub(super) fn write_transfer(&self, contents: &[u8]) {
        let mut disk =
            File::options().write(true).open(self.machine.directory.join(TRANSFER)).unwrap();
        disk.write_all(contents).unwrap();
    }

    pub(super) fn load_library(&mut self) {
        self.write_transfer(LIBRARY.as_bytes());
        self.send_to_agent(&format!("eval \"$(head -c {} /dev/{TRANSFER})\"", LIBRARY.len()));
        assert_eq!(self.wait("library.sh", Self::output).status, 0);
    }

    /// Puts the executable on the PATH of a guest that lacks it, as one from `inspect` does.
    pub fn add_executable(&mut self) {
        let directory = if self.setup.is_full { "/usr/local/bin" } else { "/run/guest/bin" };
        self.put(
            &format!("{directory}/pivotdown"),
            fs::read(executable()).expect("the executable"),
        );
        self.expected = self.machine.console.position();
        self.requested = self.expected;
    }

    pub(super) fn await_agent(&mut self) {
        self.answer =
            self.wait("the boot", |guest| guest.machine.agent.find(guest.answer, "guest: ready\n"));
    }

    /// Everything that the console has shown.
    pub fn console(&self) -> String {
        self.machine.console.since(0)
    }

    /// Waits for `text` on the console, and returns what came between the last match and this one.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let start = self.expected;
        self.expected = self.wait(text, |guest| guest.machine.console.find(start, text));
        self.machine.console.since(start).split_once(text).unwrap().0.to_owned()
    }

    pub fn type_line(&self, line: &str) {
        self.type_keys(&format!("{line}\n"));
    }

    pub fn type_keys(&self, keys: &str) {
        self.machine.console.send(keys);
    }

    /// Stops reading the console, or goes on: the guest's serial port fills up and stalls.
    pub fn block_console(&self, blocked: bool) {
        self.machine.console.block(blocked);
    }

    /// A command for QEMU's monitor. Drives are named `vda`, and their devices `vda-device`.
    pub fn monitor(&self, line: &str) -> String {
        self.machine.human(line)
    }

    /// Limits writes to a disk; 0 lifts the limit.
    pub fn throttle(&self, disk: &str, bytes_a_second: u64) {
        assert_eq!(
            self.monitor(&format!("block_set_io_throttle {disk} 0 0 {bytes_a_second} 0 0 0")),
            ""
        );
    }

    /// From now on the disk answers only with errors.
    pub fn pull_disk(&self, disk: &str) {
        assert_eq!(self.monitor(&format!("drive_del {disk}")), "");
    }

    /// Plugs in a blank disk, which takes the place of `name` in [`Ending::inspect`].
    /// A SCSI disk's WWN ends in the last letter of that name: `naa.500000000000000f`.
    pub fn attach(&mut self, bus: Bus, name: &'static str) {
        self.attach_with_size(bus, name, DISK_SIZE);
    }

    pub fn attach_with_size(&mut self, bus: Bus, name: &'static str, bytes: u64) {
        let disk = ServedDisk::new(self.machine.scratch[0].path(), name, bytes);
        let id = format!("served-{name}");
        let file = format!("nbd+unix:///?socket={}", disk.socket.display());
        let drive = format!("drive_add 0 if=none,id={id},format=raw,werror=report,file={file}");
        assert_eq!(self.monitor(&drive), "OK");
        let devices = match bus {
            Bus::Scsi => vec![
                format!("virtio-scsi-pci,id={id}-host"),
                format!("scsi-hd,drive={id},bus={id}-host.0,wwn=0x500000000000000{}", &name[2..]),
            ],
            Bus::Usb => vec![
                format!("qemu-xhci,id={id}-host"),
                format!("usb-storage,id={id}-device,drive={id},bus={id}-host.0"),
            ],
            Bus::Virtio => vec![format!("virtio-blk-pci,drive={id}")],
            Bus::Nvme => vec![format!("nvme,drive={id},serial={id}")],
        };
        for device in devices {
            assert_eq!(self.monitor(&format!("device_add {device}")), "");
        }
        self.served.insert(name, disk);
    }

    /// A disk from [`Self::attach`].
    pub fn served(&self, name: &str) -> &ServedDisk {
        &self.served[name]
    }

    pub fn in_ram(&self, text: &str) -> bool {
        !self.machine.find_in_ram(&[text]).is_empty()
    }

    pub fn watchdog_is_armed(&self) -> bool {
        self.machine.watchdog_is_armed()
    }

    /// Has the small guest's PID 1 execute an init. `run` and `shut_down` go on working.
    #[track_caller]
    pub fn start_init(&mut self, command: &str) {
        self.answer = self.machine.agent.position();
        self.machine.agent.send(&format!("become_init {command}\n"));
        self.await_agent();
        self.load_library();
    }

    /// Restarts a full guest's user space. `run` and `shut_down` go on working.
    #[track_caller]
    pub fn soft_reboot(&mut self) {
        self.send("systemctl soft-reboot");
        self.await_agent();
        self.load_library();
    }

    /// Has the small guest's PID 1 execute any command, on the console. Follow it with [`Self::end`].
    pub fn exec(&mut self, command: &str) {
        self.mark_request();
        self.machine.agent.send(&format!("become {command}\n"));
    }

    /// Starts the small guest's shutdown. Follow it with [`Self::end`].
    #[track_caller]
    pub fn begin_hand_over(&mut self, to: To, verb: &str) {
        let (root, command) = match to {
            To::Stage => ("[ -e /run/initramfs/shutdown ] || root_minimal", "pivot"),
            To::Dracut => ("root_dracut", "pivot"),
            To::SystemdAsStage => ("root_systemd", "pivot"),
            To::Engine => (":", "as_engine /run/guest/bin/pivotdown engine"),
            To::Systemd => (":", "as_engine /usr/lib/systemd/systemd-shutdown"),
        };
        self.run(root);
        self.mark_request();
        self.machine.agent.send(&format!("{command} {verb}\n"));
    }

    #[track_caller]
    pub fn hand_over(mut self, to: To, verb: &str) -> Ending {
        self.begin_hand_over(to, verb);
        self.end()
    }

    /// Starts a script that shuts the guest down. Follow it with [`Self::end`].
    pub fn begin_shut_down(&mut self, script: &str) {
        self.mark_request();
        self.send(&format!("echo '<5>guest: shutdown requested' >/dev/kmsg; {script}"));
    }

    #[track_caller]
    pub fn shut_down(mut self, script: &str) -> Ending {
        self.begin_shut_down(script);
        self.end()
    }

    fn mark_request(&mut self) {
        self.requested = self.machine.console.position();
        self.expected = self.requested;
        self.answer = self.machine.agent.position();
    }

    /// Waits for the guest to go down.
    #[track_caller]
    pub fn end(self) -> Ending {
        let timeout = self.timeout;
        let ending = self.end_within(timeout);
        assert!(ending.action != Action::Hung, "the guest is still up after {timeout:?}");
        ending
    }

    /// Like [`Self::end`], but a guest that is still up after `limit` ends as [`Action::Hung`].
    #[track_caller]
    pub fn end_within(mut self, limit: Duration) -> Ending {
        let action = self.poll(limit, Self::action).unwrap_or(Action::Hung);
        // QEMU stops only once its disks have answered.
        self.served.values().for_each(ServedDisk::power_off);
        self.machine.monitor.call("stop", json!({}));
        self.block_console(false);
        // The console's last bytes may still be on their way.
        let mut position = usize::MAX;
        while position != self.machine.console.position() {
            position = self.machine.console.position();
            thread::sleep(Duration::from_millis(100));
        }
        Ending { action, console: self.machine.console.since(self.requested), guest: self }
    }

    fn action(&self) -> Option<Action> {
        let Machine { console, monitor, .. } = &self.machine;
        let shows = |text| console.find(self.requested, text);
        if shows("end Kernel panic").is_some() {
            Some(Action::Panic)
        } else if let Some(shutdown) = monitor.event("SHUTDOWN") {
            Some(if shutdown["reason"] == "guest-reset" {
                Action::Reboot
            } else {
                Action::PowerOff
            })
        } else if monitor.event("WATCHDOG").is_some() {
            Some(Action::Watchdog)
        } else if shows("reboot: System halted").is_some() {
            Some(Action::Halt)
        } else {
            console.find(shows("Starting new kernel")?, "Linux version").map(|_| Action::Kexec)
        }
    }

    #[track_caller]
    fn wait<T>(&mut self, what: &str, ready: impl Fn(&Self) -> Option<T>) -> T {
        let outcome = self
            .poll(self.timeout, |guest| ready(guest).map(Ok).or_else(|| guest.action().map(Err)));
        match outcome {
            Some(Ok(value)) => value,
            Some(Err(action)) => {
                thread::sleep(Duration::from_millis(200));
                let Some(value) = ready(self) else {
                    panic!("{action:?} while waiting for: {what}")
                };
                value
            }
            None => panic!("waited {:?} for: {what}", self.timeout),
        }
    }

    fn poll<T>(&mut self, limit: Duration, ready: impl Fn(&Self) -> Option<T>) -> Option<T> {
        let started = Instant::now();
        while started.elapsed() < limit {
            if let Some(value) = ready(self) {
                return Some(value);
            }
            self.machine.assert_alive();
            thread::sleep(
                (started.elapsed() / 20)
                    .clamp(Duration::from_millis(3), Duration::from_millis(100)),
            );
        }
        None
    }
}
