//! A disk that the test itself serves to QEMU over NBD, so that it can stall or flush slowly.
//!
//! The guest sees an ordinary local disk. The protocol is that of the NBD project's doc/proto.md.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

/// How a served disk is attached. The guest must have loaded the drivers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bus {
    Scsi,
    Nvme,
    Usb,
    /// QEMU hangs if the guest resets one that is stalled, as it does within reboot(2).
    Virtio,
}

pub struct ServedDisk {
    pub(super) image: PathBuf,
    pub(super) socket: PathBuf,
    behaviour: Arc<Mutex<Behaviour>>,
}

#[derive(Default)]
struct Behaviour {
    /// It begins with the next request, however long a slow host takes to get there.
    next_stall: Option<Duration>,
    stalled_until: Option<Instant>,
    slow_flushes: u32,
    flush_time: Duration,
    request_time: Duration,
    is_off: bool,
}

impl Behaviour {
    fn begin_request(&mut self, is_flush: bool) {
        if is_flush && self.slow_flushes > 0 {
            self.slow_flushes -= 1;
            self.next_stall = self.next_stall.max(Some(self.flush_time));
        }
        if let Some(stall) = self.next_stall.take() {
            self.stalled_until = Some(Instant::now() + stall);
        }
    }
}

impl ServedDisk {
    pub(super) fn new(directory: &Path, name: &str, size: u64) -> Self {
        let (image, socket) = (directory.join(format!("{name}.raw")), directory.join(name));
        let socket = socket.with_extension("nbd");
        let file = File::create_new(&image).unwrap();
        file.set_len(size).unwrap();
        let listener = UnixListener::bind(&socket).unwrap();
        let behaviour = Arc::new(Mutex::new(Behaviour::default()));
        let shared = Arc::clone(&behaviour);
        // The thread ends with an error when QEMU does.
        thread::spawn(move || -> io::Result<()> {
            let mut client = listener.accept()?.0;
            negotiate(&mut client, size)?;
            loop {
                serve_request(&mut client, &file, &shared)?;
            }
        });
        Self { image, socket, behaviour }
    }

    /// From its next request on, for so long, it answers nothing.
    pub fn stall(&self, seconds: u64) {
        self.behaviour.lock().unwrap().next_stall = Some(Duration::from_secs(seconds));
    }

    /// Each of the next `count` cache flushes takes so long.
    pub fn slow_flushes(&self, count: u32, seconds: u64) {
        let mut behaviour = self.behaviour.lock().unwrap();
        (behaviour.slow_flushes, behaviour.flush_time) = (count, Duration::from_secs(seconds));
    }

    /// From now on each request takes so long.
    pub fn delay_requests(&self, time: Duration) {
        self.behaviour.lock().unwrap().request_time = time;
    }

    /// From now on it fails every request. What it has not written yet is lost.
    pub fn power_off(&self) {
        self.behaviour.lock().unwrap().is_off = true;
    }
}

impl Drop for ServedDisk {
    fn drop(&mut self) {
        self.power_off();
    }
}

/// Refuses every option but the oldest, which QEMU then falls back to.
fn negotiate(client: &mut UnixStream, size: u64) -> io::Result<()> {
    const FIXED_NEWSTYLE_NO_ZEROES: u16 = 3;
    const OPT_EXPORT_NAME: u32 = 1;
    const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
    const REP_ERR_UNSUP: u32 = 0x8000_0001;
    const HAS_FLAGS_SEND_FLUSH: u16 = 5;
    client.write_all(b"NBDMAGICIHAVEOPT")?;
    client.write_all(&FIXED_NEWSTYLE_NO_ZEROES.to_be_bytes())?;
    read::<4>(client)?;
    loop {
        read::<8>(client)?;
        let option = u32::from_be_bytes(read(client)?);
        let length = u32::from_be_bytes(read(client)?);
        client.read_exact(&mut vec![0; length as usize])?;
        if option == OPT_EXPORT_NAME {
            client.write_all(&size.to_be_bytes())?;
            return client.write_all(&HAS_FLAGS_SEND_FLUSH.to_be_bytes());
        }
        client.write_all(&REPLY_MAGIC.to_be_bytes())?;
        client.write_all(&[option, REP_ERR_UNSUP, 0].map(u32::to_be_bytes).concat())?;
    }
}

fn serve_request(
    client: &mut UnixStream,
    file: &File,
    behaviour: &Mutex<Behaviour>,
) -> io::Result<()> {
    const READ: u16 = 0;
    const WRITE: u16 = 1;
    const FLUSH: u16 = 3;
    const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
    const EIO: u32 = 5;
    read::<6>(client)?;
    let command = u16::from_be_bytes(read(client)?);
    let cookie = read::<8>(client)?;
    let offset = u64::from_be_bytes(read(client)?);
    let mut data = vec![0; u32::from_be_bytes(read(client)?) as usize];
    if command == WRITE {
        client.read_exact(&mut data)?;
    }
    behaviour.lock().unwrap().begin_request(command == FLUSH);
    let request_time = behaviour.lock().unwrap().request_time;
    thread::sleep(request_time);
    let is_off = loop {
        let Behaviour { stalled_until, is_off, .. } = *behaviour.lock().unwrap();
        if is_off || stalled_until.is_none_or(|end| Instant::now() >= end) {
            break is_off;
        }
        thread::sleep(Duration::from_millis(20));
    };
    let error = if is_off { EIO } else { 0 };
    let mut reply =
        [&[SIMPLE_REPLY_MAGIC, error].map(u32::to_be_bytes).concat(), &cookie[..]].concat();
    match command {
        READ if !is_off => {
            file.read_exact_at(&mut data, offset)?;
            reply.append(&mut data);
        }
        WRITE if !is_off => file.write_all_at(&data, offset)?,
        _ => {}
    }
    client.write_all(&reply)
}

fn read<const LENGTH: usize>(client: &mut UnixStream) -> io::Result<[u8; LENGTH]> {
    let mut bytes = [0; LENGTH];
    client.read_exact(&mut bytes).map(|()| bytes)
}
