//! Tells a container's or a virtual machine's manager how the system ends, as sd_notify(3) does.

use crate::sys::isolate;
use crate::tolerate::Tolerate;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr, VsockAddr};
use std::ffi::CStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;
use std::{env, str};

pub fn send(verb: &str, exit_code: u8, reboot_parameter: Option<&CStr>) {
    let Some(address) = env::var_os("NOTIFY_SOCKET") else { return };
    let mut message = format!("EXIT_STATUS={exit_code}\nX_SYSTEMD_SHUTDOWN={verb}").into_bytes();
    if let Some(parameter) = reboot_parameter {
        message.extend([b"\nX_SYSTEMD_REBOOT_PARAMETER=", parameter.to_bytes()].concat());
    }
    isolate::call(Duration::from_secs(2), &|| {}, || {
        let socket = connect(address.as_bytes())?;
        socket::send(socket.as_raw_fd(), &message, MsgFlags::MSG_NOSIGNAL).ok()
    })
    .tolerate("notify the manager");
}

fn connect(address: &[u8]) -> Option<OwnedFd> {
    let local = match address {
        [b'@', name @ ..] => UnixAddr::new_abstract(name),
        [b'/', ..] => UnixAddr::new(address),
        _ => return connect_to_host(str::from_utf8(address).ok()?),
    };
    let socket = open(AddressFamily::Unix, SockType::Datagram)?;
    socket::connect(socket.as_raw_fd(), &local.ok()?).ok().map(|()| socket)
}

/// The address reads `vsock:CID:PORT`, or names its kind of socket: `vsock-stream:CID:PORT`.
fn connect_to_host(address: &str) -> Option<OwnedFd> {
    let mut parts = address.split(':');
    let kinds: &[SockType] = match parts.next()? {
        "vsock" => &[SockType::Datagram, SockType::SeqPacket, SockType::Stream],
        "vsock-dgram" => &[SockType::Datagram],
        "vsock-seqpacket" => &[SockType::SeqPacket],
        "vsock-stream" => &[SockType::Stream],
        _ => return None,
    };
    let host = VsockAddr::new(parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
    kinds.iter().find_map(|&kind| {
        let socket = open(AddressFamily::Vsock, kind)?;
        // Binding a vsock port below 1024 takes privilege, which is how the host knows that the
        // sender is root.
        let own = |port| VsockAddr::new(libc::VMADDR_CID_ANY, port);
        (1..1024).rev().find(|&port| socket::bind(socket.as_raw_fd(), &own(port)).is_ok());
        socket::connect(socket.as_raw_fd(), &host).ok().map(|()| socket)
    })
}

fn open(family: AddressFamily, kind: SockType) -> Option<OwnedFd> {
    socket::socket(family, kind, SockFlag::SOCK_CLOEXEC, None).ok()
}
