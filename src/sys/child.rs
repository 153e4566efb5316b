//! Starts programs in a clean state.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{io, mem, ptr};

/// Makes `command` start as the leader of a new session and process group, with no signal blocked
/// or ignored, and with no protection from the OOM killer. All of these survive an exec otherwise.
pub fn start_clean(command: &mut Command) {
    let last_signal = libc::SIGRTMAX();
    // SAFETY: the closure makes only async-signal-safe calls, on memory of its own stack.
    unsafe {
        command.pre_exec(move || {
            for signal in 1..=last_signal {
                libc::signal(signal, libc::SIG_DFL);
            }
            let mut none: libc::sigset_t = mem::zeroed();
            libc::sigemptyset(&mut none);
            libc::sigprocmask(libc::SIG_SETMASK, &none, ptr::null_mut());

            let score = libc::open(c"/proc/self/oom_score_adj".as_ptr(), libc::O_WRONLY);
            if score >= 0 {
                libc::write(score, c"0".as_ptr().cast(), 1);
                libc::close(score);
            }
            nix::unistd::setsid()?;
            Ok(())
        });
    }
}

/// Makes `command` start with `root` for its root and its working directory.
pub fn start_in(command: &mut Command, root: &Path) -> io::Result<()> {
    let root = CString::new(root.as_os_str().as_bytes())?;
    // SAFETY: the closure makes two system calls, and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            nix::unistd::chroot(root.as_c_str())?;
            Ok(nix::unistd::chdir(c"/")?)
        });
    }
    Ok(())
}
