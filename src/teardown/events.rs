//! How the executor waits, and passes on to its parts what has happened.

use super::clocks::{Due, Expiry, TICK};
use super::machine::{Event, JobId, Machine};
use super::{Ended, Teardown, notices, outcomes};
use crate::gate::{Limit, Reason};
use crate::storage::{Operation, Plan, Step, StepKind};
use std::rc::Rc;
use std::time::Duration;

impl<M: Machine> Teardown<M> {
    /// Waits for at most `limit`, and passes on to the parts what has happened.
    pub(super) fn poll(&mut self, limit: Duration) -> Vec<Ended> {
        // Taking snapshots and planning beside a job that is stuck count as waiting for it.
        let is_stuck = self.jobs.values().any(|job| job.late_since.is_some());
        let start = if is_stuck { self.last_poll } else { self.machine.now() };
        let events = self.machine.wait(limit.min(TICK));
        let now = self.machine.now();
        self.last_poll = now;
        let mut ended: Vec<Ended> =
            events.into_iter().filter_map(|it| self.on_event(it, now)).collect();
        if ended.iter().any(|end| end.has_succeeded) {
            self.clocks.note_progress(now);
        }
        if let Some(latest) = self.latest_plan.clone() {
            let Self { machine, jobs, retries, clocks, .. } = self;
            let due = clocks.tick(machine, start, &latest, jobs, retries);
            ended.extend(self.act_on(due, &latest, now));
        }
        if self.clocks.is_bounded(now) {
            self.machine.heartbeat();
        }
        ended
    }

    /// Returns the jobs that have timed out.
    fn act_on(&mut self, due: Vec<Due>, latest: &Rc<Plan>, now: Duration) -> Vec<Ended> {
        let mut expired = Vec::new();
        for due in due {
            match due {
                Due::Remedy(step) => self.start_remedy(latest, *step),
                Due::GiveUpDevice(node, permit) => {
                    self.outcomes.on_device_given_up(&latest.graph, node, permit);
                }
                Due::TimeOut(job, expiry) => expired.push((job, expiry)),
            }
        }
        let told = expired.iter().filter_map(|(id, it)| Some((self.jobs.get(*id)?, it.permit)));
        let told: Vec<_> = told.filter(|(job, _)| !job.is_remedy()).collect();
        if let Some((job, permit)) = told.iter().rev().max_by_key(|(_, permit)| permit) {
            let what = format!("{}{}", job.name(), notices::and_more(told.len()));
            match job.step().operation {
                Operation::Terminate { .. } => log::warn!("killing {what}: {permit}"),
                _ => outcomes::say_given_up(&what, *permit),
            }
        }
        let time_out = |(job, expiry)| {
            self.time_out(job, expiry, now);
            Ended { job, has_succeeded: false }
        };
        expired.into_iter().map(time_out).collect()
    }

    /// The end of a remedy is not returned: what it achieves shows in the job that it frees.
    fn on_event(&mut self, event: Event, now: Duration) -> Option<Ended> {
        match event {
            Event::Started(id) => {
                let job = self.jobs.get_mut(id)?;
                job.started = Some(now);
                self.retries.on_started(job);
                if matches!(job.step().operation, Operation::Terminate { .. }) {
                    self.clocks.forget_what_is_written(now);
                }
                None
            }
            Event::Finished(id, outcome) => {
                let job = self.jobs.remove(id)?;
                let has_succeeded = outcome.is_ok();
                self.clocks.on_finished(id, &job, &outcome);
                self.retries.on_finished(&job, &outcome);
                self.outcomes.on_finished(&job, outcome);
                (!job.is_remedy()).then_some(Ended { job: id, has_succeeded })
            }
        }
    }

    fn start_remedy(&mut self, plan: &Rc<Plan>, step: Step) {
        let step_key = plan.step_key(&step);
        if self.jobs.values().any(|job| job.step_key() == step_key) {
            return;
        }
        if step.kind == StepKind::FailMembers {
            log::warn!(
                "{} cannot reach enough members; marking the others as faulty in memory only, so \
                 that it assembles once all are back",
                plan.graph.resource(step.node)
            );
        }
        let operation = step.operation.clone();
        self.machine.start_alone(self.jobs.add_remedy(plan.clone(), step), &operation);
    }

    fn time_out(&mut self, id: JobId, expiry: Expiry, now: Duration) {
        let Some(job) = self.jobs.get_mut(id) else { return };
        let Expiry { permit, silence, devices, live_disk } = expiry;
        job.timed_out = Some((now, permit));
        let waiter = job.step().operation.target().or_else(|| self.machine.worker(id));
        let stack = waiter.map(|pid| self.machine.kernel_stack(pid)).unwrap_or_default();
        if permit.may_lose() {
            self.outcomes.add_wait(job.name(), stack);
        }
        // A signal interrupts a wait for an NFS or FUSE server, or our own polling, but not block I/O
        // (D state). A worker that waits for a disk is kept: its result still counts if the disk
        // recovers.
        if devices.is_empty() || job.io_path().has_server() || job.started.is_none() {
            self.machine.interrupt(id);
        }
        match (permit.reason(), live_disk) {
            (Reason::Limit(Limit::Deadline), _) => {
                self.outcomes.add_problem(format!("{permit} for {}", job.name()));
            }
            (_, Some(disk)) => {
                let disk = job.plan.graph.resource(disk);
                self.outcomes.add_problem(format!("{disk} is alive, but {permit} for it"));
            }
            _ => {}
        }
        self.retries.on_timed_out(job, permit);
        self.retries.on_silent(devices, permit);
        self.outcomes.on_timed_out(job, silence, permit);
    }
}
