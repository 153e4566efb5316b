//! What is tried on the devices below a silent job, before the job is given up.
//!
//! `queue_if_no_path`, `queue_if_no_space` or a reconnecting transport may be intended. They are
//! overridden only here, where a step is known to be blocked on that device.

use super::diagnosis::Diagnosis;
use super::jobs::Job;
use crate::storage::{Device, DeviceKind, DeviceNumber, Operation, Step, StepKind};
use std::collections::HashMap;
use std::time::Duration;

/// How soon and how often the devices of a silent job are asked whether they queue.
pub const QUEUE_CHECK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Remedies {
    /// When each disk's disconnect was started. There is one for each.
    disconnects: HashMap<DeviceNumber, Duration>,
    /// When each device was last checked, with `is_past_step_timeout` as it was then.
    queue_checks: HashMap<(DeviceNumber, bool), Duration>,
}

impl Remedies {
    /// Adds to `steps` the disconnect of each unreachable disk. Returns whether one of them is
    /// being disconnected as of `now`, for this job or for another.
    pub fn disconnect(
        &mut self,
        job: &Job,
        diagnosis: &Diagnosis,
        now: Duration,
        steps: &mut Vec<Step>,
    ) -> bool {
        let mut is_new = false;
        for &node in &diagnosis.unreachable {
            let Some(disk) = job.plan.graph.device(node) else { continue };
            let started = self.disconnects.entry(disk.number).or_insert_with(|| {
                steps.push(Step::new(
                    node,
                    StepKind::Disconnect,
                    Operation::Disconnect(disk.clone()),
                ));
                now
            });
            is_new |= *started == now;
        }
        is_new
    }

    /// Adds to `steps` a check of each device that may be queueing for ever.
    pub fn check_queues(
        &mut self,
        job: &Job,
        diagnosis: &Diagnosis,
        is_past_step_timeout: bool,
        now: Duration,
        steps: &mut Vec<Step>,
    ) {
        let graph = &job.plan.graph;
        let disk = diagnosis.live_disk.filter(|&it| graph.device(it).is_some_and(Device::is_disk));
        // A disk that has the requests explains the wait.
        let suspects = if disk.is_some() { disk.as_slice() } else { &diagnosis.queueing };
        for &node in suspects {
            let Some(device) = graph.device(node) else { continue };
            let operation = match device.kind {
                DeviceKind::Dm { .. } => {
                    Operation::FailQueuedIo { device: device.clone(), is_past_step_timeout }
                }
                DeviceKind::Nbd { .. } if is_past_step_timeout => {
                    Operation::FailIfClosed(device.clone())
                }
                _ => continue,
            };
            let key = (device.number, is_past_step_timeout);
            if self.queue_checks.get(&key).is_none_or(|&last| now >= last + QUEUE_CHECK) {
                self.queue_checks.insert(key, now);
                steps.push(Step::new(node, StepKind::FailQueuedIo, operation));
            }
        }
    }
}
