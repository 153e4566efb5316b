//! Who has called our `shutdown`. It waits in /run, so that no disk can delay the request.

use super::data::Request;
use super::now;
use crate::fs::paths::{REPORT_DIRECTORY, REQUEST};
use crate::fs::sysfs::{boot_id, text_attribute};
use crate::fs::{atomic, create_private_directory, remove_if_present};
use crate::storage::probe::processes::Status;
use crate::sys::clock::since_boot;
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::Result;
use nix::unistd::{getppid, ttyname};
use std::fs;

/// Only root can record one.
pub fn record_request() {
    let started = since_boot().as_millis() as u64;
    let request = Request { started, time: now(), by: Some(describe_caller()) };
    let write = || -> Result<()> {
        create_private_directory(REPORT_DIRECTORY.as_ref())?;
        Ok(atomic::write(REQUEST.as_ref(), &serde_json::to_vec(&(boot_id(), request))?, 0o600)?)
    };
    write().tolerate("record the request");
}

pub fn withdraw_request() {
    remove_if_present(REQUEST).tolerate("withdraw the request");
}

pub fn recorded_request() -> Option<Request> {
    let (boot, request): (Option<String>, _) =
        serde_json::from_slice(&fs::read(REQUEST).ok()?).ok()?;
    (boot == boot_id()).then_some(request)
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
