//! The teardown's simulator behind [`Host`]. A child of PID 1 is a call that can be unwound.

use crate::action::Action;
use crate::budget::{Budget, Part};
use crate::gate::{Facts, Gate, Permit, USUAL_GRACE, Wait};
use crate::hooks::{Hook, Phase};
use crate::options::Options;
use crate::pid1::host::{Handover, Host, Next, Standing};
use crate::pid1::supervisor::{MAX_SILENCE, MIN_SILENCE};
use crate::report::{HookResult, HookRun, Report};
use crate::storage::probe::health::{Counters, Health};
use crate::storage::{Device, Keep, Operation, Process, ResourceKey, Snapshot};
use crate::teardown::machine::{self, JobId, Machine, Round};
use crate::teardown::tests::simulator::Simulator;
use crate::teardown::tests::world::World;
use fastrand::Rng;
use std::cell::{Cell, RefCell};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::time::Duration;

/// A spared process that holds the old root until the pivot, as the engine itself does.
const ON_THE_ROOT: i32 = 9999;

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    Crash,
    Hang,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A process or a hook, by its name.
    Wrote(String),
    Ended(String),
    Synced,
    Reboot,
}

/// Unwinds a child.
struct Killed(&'static str);

pub struct SimulatedHost {
    pub machine: RefCell<Simulator>,
    pub options: Options,
    pub has_stubborn_process: bool,
    pub pivot_fails: bool,
    /// The last is next, after so many more calls of a child.
    pub mishaps: RefCell<Vec<(usize, Mishap)>>,
    pub events: RefCell<Vec<Event>>,
    pub stored: RefCell<Option<Report>>,
    hooks: Vec<(Hook, Duration)>,
    /// While a child runs.
    standing: Cell<Option<Standing>>,
    handover: RefCell<Option<Handover>>,
}

impl SimulatedHost {
    pub fn new(random: &mut Rng) -> Self {
        log::set_logger(&Console)
            .into_iter()
            .for_each(|()| log::set_max_level(log::LevelFilter::Error));
        CONSOLE.take();
        let mut world = World::random(random);
        world.servers.clear();
        let mut machine = Simulator::new(world, random.fork());
        machine.oversleeps = false;
        Self {
            machine: machine.into(),
            options: Options::default(),
            has_stubborn_process: false,
            pivot_fails: false,
            mishaps: RefCell::default(),
            events: vec![Event::Wrote("the services".into())].into(),
            stored: RefCell::default(),
            hooks: Vec::new(),
            standing: Cell::default(),
            handover: RefCell::default(),
        }
    }

    /// Returns its name.
    pub fn add_hook(&mut self, phase: Phase, takes: Duration) -> String {
        let name = format!("{}0-{phase}", self.hooks.len());
        self.hooks.push((Hook::named(phase, name.clone()), takes));
        name
    }

    /// Each call of a child takes `time`, and may be its last.
    fn spend(&self, time: Duration) {
        let now = self.now();
        let pass = |time| self.machine.borrow_mut().now = now + time;
        let Some(Standing { budget, .. }) = self.standing.get() else { return pass(time) };
        let mut mishaps = self.mishaps.borrow_mut();
        let mishap = match mishaps.last_mut() {
            Some((0, _)) => mishaps.pop().map(|(_, mishap)| mishap),
            Some((calls, _)) => {
                *calls -= 1;
                None
            }
            None => None,
        };
        drop(mishaps);
        let (time, end) = match mishap {
            Some(Mishap::Crash) => (Duration::ZERO, Some("crashed")),
            Some(Mishap::Hang) => {
                let silence = budget.time_for(Part::Silence, now).clamp(MIN_SILENCE, MAX_SILENCE);
                (silence, Some("stopped answering"))
            }
            None => (time, None),
        };
        let left = budget.time_for(Part::Work, now);
        pass(time.min(left));
        if let Some(how) = if time >= left { Some("has run into the deadline") } else { end } {
            resume_unwind(Box::new(Killed(how)));
        }
    }

    fn note(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }

    fn run(&self, hook: &Hook, options: &Options, time: Duration) -> HookRun {
        let takes = self.hooks.iter().find(|it| it.0.name == hook.name).unwrap().1;
        let allowed = time.min(options.hook_timeout.unwrap());
        self.note(Event::Wrote(hook.name.clone()));
        self.spend(takes.min(allowed));
        let result = if takes <= allowed { HookResult::Succeeded } else { HookResult::TimedOut };
        if result == HookResult::Succeeded {
            self.note(Event::Ended(hook.name.clone()));
        }
        let (name, phase) = (hook.name.clone(), hook.phase.to_string());
        HookRun { name, phase, result, milliseconds: 0, output: Vec::new() }
    }
}

impl Host for SimulatedHost {
    type Machine<'a> = Shared<'a>;
    type End = ();

    fn now(&self) -> Duration {
        self.machine.borrow().now
    }

    fn action(&self) -> Action {
        Action::Poweroff
    }

    fn grace(&self) -> Duration {
        USUAL_GRACE
    }

    fn supervise(
        &self,
        standing: &mut Standing,
        work: &dyn Fn() -> Next,
    ) -> Result<Next, &'static str> {
        self.standing.set(Some(*standing));
        let next = catch_unwind(AssertUnwindSafe(work));
        *standing = self.standing.take().unwrap();
        self.machine.borrow_mut().abandon_jobs();
        next.map_err(|cause| cause.downcast::<Killed>().unwrap_or_else(|it| resume_unwind(it)).0)
    }

    fn pivot(&self, _: Budget) -> bool {
        self.spend(Duration::from_millis(20));
        !self.pivot_fails
    }

    fn sync(&self, patience: Duration, time: Duration) {
        self.note(Event::Synced);
        let is_stuck = !self.machine.borrow().outages.is_empty();
        self.spend(if is_stuck { patience } else { Duration::from_millis(10) }.min(time));
    }

    fn reboot(&self, _: Budget) {
        self.note(Event::Reboot);
    }

    fn tell_pid_1(&self, standing: Standing) {
        self.standing.set(Some(standing));
    }

    fn options(&self, _: bool, time: Duration) -> Options {
        let is_stuck = !self.machine.borrow().outages.is_empty();
        self.spend(if is_stuck { time.min(Duration::from_secs(10)) } else { Duration::ZERO });
        self.options.clone()
    }

    fn machine(&self, keep: Keep) -> Shared<'_> {
        let world = &mut self.machine.borrow_mut().world;
        world.release(&ResourceKey::Process(ON_THE_ROOT));
        let root = world.snapshot.mounts.iter().find(|it| it.point == Path::new("/oldroot"));
        if let Some(root) = root.map(|it| it.id).filter(|_| keep == Keep::RunningRoot) {
            let (pid, mounts) = (ON_THE_ROOT, [root].into());
            world.snapshot.processes.push(Process {
                pid,
                mounts,
                spared: true,
                ..Process::default()
            });
            world.holds.push((ResourceKey::Process(pid), ResourceKey::Mount(root)));
        }
        Shared { host: self, round: None }
    }

    fn kill_all(&self, _: Permit, gate: Gate, time_to_die: Duration) -> bool {
        self.note(Event::Wrote("a process".into()));
        if self.has_stubborn_process {
            let grace = gate.ask(Facts::of(Wait::Process, Duration::ZERO)).err().flatten();
            self.spend(grace.unwrap_or_default() + time_to_die.min(Duration::from_millis(50)));
        }
        let world = &mut self.machine.borrow_mut().world;
        let ordinary = world.snapshot.processes.iter().filter(|it| !it.spared && it.role.is_none());
        for pid in ordinary.map(|it| it.pid).collect::<Vec<_>>() {
            world.release(&ResourceKey::Process(pid));
        }
        true
    }

    fn can_pivot(&self) -> bool {
        true
    }

    fn why_pivot(&self) -> Option<String> {
        None
    }

    fn hand_over(&self, handover: &Handover) {
        self.handover.replace(Some(handover.clone()));
    }

    fn take_over(&self) -> Option<Handover> {
        self.handover.borrow().clone()
    }

    fn run_system_hooks(&self, options: &Options, time: Duration) -> Vec<HookRun> {
        let end = self.now().saturating_add(time);
        let run = |hook| self.run(hook, options, end.saturating_sub(self.now()));
        self.hooks(Phase::SystemShutdown).iter().map(run).collect()
    }

    fn prepare_hooks(&self, _: &Options, _: Duration) {
        self.spend(Duration::ZERO);
    }

    fn hooks(&self, phase: Phase) -> Vec<Hook> {
        self.hooks.iter().map(|it| it.0.clone()).filter(|it| it.phase == phase).collect()
    }

    fn run_hook(&self, hook: &Hook, _: bool, options: &Options, time: Duration) -> HookRun {
        self.run(hook, options, time)
    }

    fn break_at(&self, _: &str, _: &Options) -> bool {
        false
    }

    fn wipe_keyring(&self, _: bool, time: Duration) -> Vec<String> {
        self.spend(time.min(Duration::from_millis(20)));
        Vec::new()
    }

    fn wipe_ram(&self, _: &mut Report, _: Option<&[Hook]>, _: &Options, time: Duration) {
        self.spend(time.min(Duration::from_secs(40)));
    }

    fn lost_writes(&self) -> Vec<String> {
        Vec::new()
    }

    fn complete(&self, _: &mut Report, _: bool) {}

    fn store(&self, report: &Report, _: &Options, time: Duration) {
        self.spend(time.min(Duration::from_millis(100)));
        self.stored.replace(Some(report.clone()));
    }
}

/// One child's way to the simulator.
pub struct Shared<'a> {
    host: &'a SimulatedHost,
    round: Option<Round>,
}

macro_rules! pass_on {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        $(fn $name(&mut self, $($argument: $type),*) $(-> $result)? {
            self.host.machine.borrow_mut().$name($($argument),*)
        })*
    };
}

impl Machine for Shared<'_> {
    pass_on! {
        snapshot(with_processes: bool) -> io::Result<Snapshot>;
        end_round() -> Vec<JobId>;
        start_alone(job: JobId, operation: &Operation);
        interrupt(job: JobId);
        cpu_time(pid: i32) -> Option<u64>;
        unwritten() -> u64;
        is_writing_back() -> bool;
        waited_by_init() -> Duration;
        health(device: &Device) -> Health;
        counters(device: &Device) -> Option<Counters>;
    }

    fn now(&self) -> Duration {
        self.host.now()
    }

    fn begin_round(&mut self, round: &Round) {
        self.round = Some(round.clone());
        self.host.machine.borrow_mut().begin_round(round);
    }

    fn submit(&mut self, job: JobId) {
        let round = self.round.as_ref().unwrap();
        if round.plan.steps[round.step(job).unwrap()].operation == Operation::SyncAll {
            self.host.note(Event::Synced);
        }
        self.host.machine.borrow_mut().submit(job);
    }

    fn wait(&mut self, limit: Duration) -> Vec<machine::Event> {
        self.host.spend(Duration::ZERO);
        let budget = self.host.standing.get().unwrap().budget;
        let limit = limit.min(budget.time_for(Part::Work, self.now()));
        self.host.machine.borrow_mut().wait(limit)
    }

    fn worker(&self, job: JobId) -> Option<i32> {
        self.host.machine.borrow().worker(job)
    }

    fn kernel_stack(&self, pid: i32) -> Vec<String> {
        self.host.machine.borrow().kernel_stack(pid)
    }

    fn heartbeat(&self) {}
}

thread_local! {
    static CONSOLE: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

struct Console;

impl log::Log for Console {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        CONSOLE.with_borrow_mut(|lines| lines.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// As an error, since this thread's last machine was made.
pub fn was_logged(text: &str) -> bool {
    CONSOLE.with_borrow(|lines| lines.iter().any(|line| line.contains(text)))
}
