//! The real [`Host`].

use super::host::{Handover, Host, Next, Standing};
use super::invocation::Invocation;
use super::supervisor::{Message, Settings, Supervisor};
use super::{kernel_log, kill, last_sync, live_update, logger, pivot, power, prepare, shell};
use super::{wipe_keys, wipe_ram};
use crate::action::Action;
use crate::budget::{Budget, record};
use crate::fs::paths::{ENGINE_STATE, SHUTDOWN_ROOT, STAGE};
use crate::fs::run_file::RunFile;
use crate::gate::{Gate, Permit};
use crate::hooks::{self, Hook, Phase};
use crate::options::{Options, Warning};
use crate::report::{self, HookRun, Report};
use crate::storage::probe::{self, processes};
use crate::storage::{self, Keep};
use crate::sys::clock::since_boot;
use crate::sys::isolate;
use crate::teardown::Kernel;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use std::cell::{OnceCell, RefCell};
use std::collections::HashSet;
use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

const HANDOVER: RunFile<Handover> = RunFile::new(ENGINE_STATE, 0o600);

pub struct Linux<'a> {
    invocation: &'a Invocation,
    minimum_uptime: Duration,
    supervisor: Supervisor,
    kernel_lines: RefCell<kernel_log::NewLines>,
    /// The processes that have outlived the init's final kill. Those that a hook starts are not among them.
    survivors: OnceCell<HashSet<i32>>,
}

impl<'a> Linux<'a> {
    pub fn new(invocation: &'a Invocation, minimum_uptime: Duration) -> Self {
        Self {
            invocation,
            minimum_uptime,
            supervisor: Supervisor::new(invocation.action()),
            kernel_lines: RefCell::default(),
            survivors: OnceCell::new(),
        }
    }

    fn heartbeat(&self) -> impl Fn() {
        || self.supervisor.heartbeat()
    }

    fn survivors(&self) -> &HashSet<i32> {
        self.survivors.get_or_init(|| processes::list().iter().map(|it| it.pid).collect())
    }

    /// A child reads them first, in case the root is dead.
    fn options_of_running_root(&self, time: Duration) -> Options {
        let root = Path::new(SHUTDOWN_ROOT);
        let is_readable = || {
            let (_, warnings) = Options::load_with_warnings(root);
            let eio = io::Error::from(Errno::EIO).to_string();
            let has_failed = |warning: &Warning| warning.to_string().contains(&eio);
            let lists = |mut names: fs::ReadDir| names.next().is_none_or(|it| it.is_ok());
            !warnings.iter().any(has_failed) && fs::read_dir("/etc").is_ok_and(lists)
        };
        if !time.is_zero() {
            let timeout = time.min(Duration::from_secs(10));
            if isolate::call(timeout, &self.heartbeat(), is_readable) == Ok(true) {
                return Options::load(root);
            }
            log::warn!("the root file system does not answer; going on with the options in RAM");
        }
        Options::load_from_ram(root)
    }
}

impl Host for Linux<'_> {
    type Machine<'a>
        = Kernel<'a>
    where
        Self: 'a;
    type End = Infallible;

    fn now(&self) -> Duration {
        since_boot()
    }

    fn action(&self) -> Action {
        self.supervisor.action()
    }

    fn grace(&self) -> Duration {
        self.invocation.grace
    }

    fn supervise(
        &self,
        standing: &mut Standing,
        work: &dyn Fn() -> Next,
    ) -> Result<Next, &'static str> {
        self.supervisor.supervise(standing, work)
    }

    fn pivot(&self, budget: Budget) -> bool {
        if budget.length().is_some() {
            record::write(budget).tolerate("hand the deadline to the stage");
        }
        if let Err(error) = pivot::enter() {
            log::error!("cannot pivot: {error:#}");
            return false;
        }
        let has_watchdog = self.supervisor.has_watchdog();
        let error = pivot::execute(self.action(), &self.invocation.options, has_watchdog);
        log::error!("cannot run {STAGE}: {error}; running the built-in stage");
        prepare::signals_and_crash_handler(self.action());
        true
    }

    fn sync(&self, patience: Duration, time: Duration) {
        last_sync::sync(patience, time, &self.heartbeat());
    }

    fn reboot(&self, budget: Budget) -> Infallible {
        power::finish(&self.supervisor, self.invocation, self.minimum_uptime, budget)
    }

    fn tell_pid_1(&self, standing: Standing) {
        self.supervisor.send(Message::Standing(standing));
    }

    fn options(&self, has_pivoted: bool, time: Duration) -> Options {
        let options = match has_pivoted {
            true => Options::load(Path::new("/")),
            false => self.options_of_running_root(time),
        };
        if has_pivoted && options.wipe {
            self.survivors();
        }
        logger::set_debug(options.debug);
        self.supervisor.send(Message::Settings(Settings::new(&options)));
        options
    }

    fn machine(&self, keep: Keep) -> Kernel<'_> {
        let mut kernel = Kernel::new(Box::new(self.heartbeat()));
        match keep {
            Keep::RunningRoot => kernel.spared = processes::ancestors(),
            Keep::ShutdownRoot | Keep::Nothing => prepare::clear_binfmt_misc(),
        }
        kernel
    }

    fn kill_all(&self, synced: Permit, gate: Gate, time_to_die: Duration) -> bool {
        prepare::clear_binfmt_misc();
        let storage = probe::storage().unwrap_or_default();
        kill::kill_all(&storage, synced, gate, time_to_die, &self.heartbeat())
    }

    fn can_pivot(&self) -> bool {
        pivot::make_ready()
    }

    fn why_pivot(&self) -> Option<String> {
        storage::why_pivot().ok().flatten()
    }

    fn hand_over(&self, handover: &Handover) {
        if let Err(error) = HANDOVER.write(handover) {
            log::warn!("the report will lack what the engine did: {error:#}");
        }
    }

    fn take_over(&self) -> Option<Handover> {
        let handover = HANDOVER.read();
        // The engine has seen the lines up to now.
        let since = report::shutdown_began().filter(|_| handover.is_none());
        self.kernel_lines.replace(kernel_log::NewLines::since(since));
        handover
    }

    fn run_system_hooks(&self, options: &Options, time: Duration) -> Vec<HookRun> {
        hooks::run_system_shutdown(self.invocation.verb(), options, time, &self.heartbeat())
    }

    fn prepare_hooks(&self, options: &Options, time: Duration) {
        hooks::prepare(options, time, &self.heartbeat());
    }

    fn hooks(&self, phase: Phase) -> Vec<Hook> {
        hooks::find(Path::new("/"), phase)
    }

    fn run_hook(&self, hook: &Hook, is_final: bool, options: &Options, time: Duration) -> HookRun {
        hooks::run(hook, self.action(), is_final, options, time, &self.heartbeat())
    }

    fn break_at(&self, name: &str, options: &Options) -> bool {
        if !options.wants_shell() {
            log::warn!("rd.shell=0 forbids the shell of rd.break={name}");
            options.emergency.into_iter().for_each(|action| self.supervisor.change_action(action));
            return false;
        }
        hooks::before_shell(options, &self.heartbeat());
        log::info!("break at {name}; the shutdown goes on when this shell exits");
        shell::open(name, options, &self.heartbeat());
        true
    }

    fn wipe_keyring(&self, is_released: bool, time: Duration) -> Vec<String> {
        wipe_keys::wipe(is_released, time, &self.heartbeat())
    }

    fn wipe_ram(
        &self,
        report: &mut Report,
        last: Option<&[Hook]>,
        options: &Options,
        time: Duration,
    ) {
        wipe_ram::wipe(report, self.survivors(), last, options, time, &self.heartbeat());
    }

    fn lost_writes(&self) -> Vec<String> {
        self.kernel_lines.borrow().lost_writes()
    }

    fn complete(&self, report: &mut Report, is_unclean: bool) {
        if live_update::is_under_way(report.action) {
            log::warn!("{}", live_update::STORES_ARE_LOST);
            report.problems.push(live_update::STORES_ARE_LOST.into());
        }
        if is_unclean {
            report.kernel_log = kernel_log::last_lines();
        }
        report.request = report::recorded_request();
    }

    fn store(&self, report: &Report, options: &Options, time: Duration) {
        report::save(report, options, time, &self.heartbeat());
    }
}
