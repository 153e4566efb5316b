//! Who has called our `shutdown`. It waits in /run, so that no disk can delay the request.

use super::data::Request;
use super::now;
use crate::fs::create_private_directory;
use crate::fs::paths::{REPORT_DIRECTORY, REQUEST};
use crate::fs::run_file::RunFile;
use crate::fs::sysfs::text_attribute;
use crate::storage::probe::processes::Status;
use crate::sys::clock::since_boot;
use crate::text::show;
use crate::tolerate::Tolerate;
use nix::unistd::{getppid, ttyname};

const FILE: RunFile<Request> = RunFile::new(REQUEST, 0o600);

/// Only root can record one.
pub fn record_request() {
    let started = since_boot().as_millis() as u64;
    let request = Request { started, time: now(), by: Some(describe_caller()) };
    let directory = create_private_directory(REPORT_DIRECTORY.as_ref());
    directory.and_then(|()| FILE.write(&request)).tolerate("record the request");
}

pub fn withdraw_request() {
    FILE.remove();
}

pub fn recorded_request() -> Option<Request> {
    FILE.read()
}

/// `shutdown, run by sudo for user 1000 on /dev/pts/0`
fn describe_caller() -> String {
    /// The login user id of a process that is in no session.
    const UNSET: &str = "4294967295";
    let parent = Status::read(getppid().as_raw()).filter(|parent| parent.pid != 1);
    let user = text_attribute("/proc/self/loginuid").filter(|user| user != UNSET);
    [
        Some("shutdown".to_owned()),
        parent.map(|parent| format!(", run by {}", parent.name)),
        user.map(|user| format!(" for user {user}")),
        ttyname(std::io::stdin()).ok().map(|terminal| format!(" on {}", show(terminal))),
    ]
    .into_iter()
    .flatten()
    .collect()
}
