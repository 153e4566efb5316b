//! The hooks of a shutdown root, as the stage finds and runs them.

use super::condition::{self, Condition, Moment};
use super::copy::MODULES;
use super::runner::{self, Job};
use super::{Obstacle, Phase, catalog, dracut, finalrd, packed, runnable};
use crate::action::Action;
use crate::fs::Tree;
use crate::fs::paths::OLD_ROOT;
use crate::options::Options;
use crate::programs::{Copier, PATH, private_copy_of};
use crate::report::{HookResult, HookRun};
use crate::sys::isolate;
use crate::text::show;
use crate::tolerate::Tolerate;
use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Hook {
    pub phase: Phase,
    /// Hooks of a phase run in the byte order of this name: `10-zfs`, `25-foo.sh`.
    pub name: String,
    kind: Kind,
    path: PathBuf,
}

#[derive(Clone, Debug)]
enum Kind {
    Module { timeout: Option<Duration>, conditions: Vec<Condition> },
    Dracut,
    Finalrd,
}

/// The hooks of `phase` in the shutdown root at `root`, in order. Refused ones are logged and left out.
/// One that is there only in case ours does not run is among them: see [`run_in_turn`].
pub fn find(root: &Path, phase: Phase) -> Vec<Hook> {
    let root = Tree::at(root);
    let hook = |name, kind, path: &Path| Hook { phase, name, kind, path: root.join(path) };
    let mut hooks = Vec::new();
    for name in root.names_in(MODULES) {
        let (directory, name) = (Path::new(MODULES).join(&name), show(name));
        let read = runnable(&name, catalog::read(&root, &directory).map_err(Obstacle::from));
        let Some(manifest) = read.filter(|it| it.phases.contains(&phase)) else { continue };
        if runnable(&name, condition::check(&manifest.conditions, &root, Moment::Stage)).is_some() {
            let kind =
                Kind::Module { timeout: manifest.timeout, conditions: manifest.conditions.clone() };
            hooks.push(hook(manifest.hook_name(&name), kind, &directory));
        }
    }
    for (name, path, verdict) in dracut_hooks(&root, phase) {
        hooks.extend(runnable(&name, verdict).map(|()| hook(name, Kind::Dracut, &path)));
    }
    for name in root.names_in(finalrd::COPIES).into_iter().filter(|_| phase == Phase::Last) {
        let path = Path::new(finalrd::COPIES).join(name);
        let (name, verdict) = (finalrd::hook_name(&path), root.trusted(&path));
        let trusted = runnable(&name, verdict.map_err(Obstacle::from));
        hooks.extend(trusted.map(|_| hook(name, Kind::Finalrd, &path)));
    }
    hooks.sort_by(|one, other| one.name.cmp(&other.name));
    hooks
}

fn dracut_hooks(root: &Tree, phase: Phase) -> Vec<(String, PathBuf, Result<(), Obstacle>)> {
    let judge = |(name, path): (_, PathBuf)| {
        let name = show(name);
        let verdict = dracut::check_name(&name, root, false);
        (name, path.clone(), verdict.and_then(|()| dracut::check_file(root, &path)))
    };
    dracut::find(root, phase).into_iter().map(judge).collect()
}

/// Runs one hook to its end or its limit, and calls `heartbeat` at least once a second meanwhile.
pub fn run(
    hook: &Hook,
    action: Action,
    is_final: bool,
    options: &Options,
    time: Duration,
    heartbeat: &dyn Fn(),
) -> HookRun {
    let run = runner::run_one(hook.job(Some(action), is_final), options, time, heartbeat);
    let is_tried_again = hook.phase == Phase::Shutdown
        && !is_final
        && matches!(run.result, HookResult::Failed { .. });
    if !is_tried_again {
        runner::log_failure(&run);
    }
    run
}

/// Calls `run` for each of a phase's hooks that is still needed when its turn comes.
pub fn run_in_turn(hooks: &[Hook], mut run: impl FnMut(&Hook) -> HookRun) -> Vec<HookRun> {
    let mut runs = Vec::new();
    for hook in hooks {
        if hook.is_needed_after(&runs) {
            runs.push(run(hook));
        }
    }
    runs
}

/// Runs the hooks of the `shell` phase, which take a splash screen off the console.
pub fn before_shell(options: &Options, heartbeat: &dyn Fn()) {
    for hook in find(Path::new("/"), Phase::Shell) {
        runner::log_failure(&runner::run_one(
            hook.job(None, false),
            options,
            Duration::MAX,
            heartbeat,
        ));
    }
}

impl Hook {
    #[cfg(test)]
    pub fn named(phase: Phase, name: String) -> Self {
        Self { phase, name, kind: Kind::Finalrd, path: PathBuf::new() }
    }

    /// Whether it has work left, given the runs of its phase so far. dracut's takeover has none once
    /// our `mdmon` module has done that, or has hung in it.
    fn is_needed_after(&self, runs: &[HookRun]) -> bool {
        let has_taken_over = |run: &HookRun| {
            run.name.ends_with("-mdmon")
                && matches!(run.result, HookResult::Succeeded | HookResult::TimedOut)
        };
        self.name != dracut::MDMON_TAKEOVER || !runs.iter().any(has_taken_over)
    }

    /// The `if-exists` and `if-running` of a module.
    pub fn conditions(&self) -> &[Condition] {
        match &self.kind {
            Kind::Module { conditions, .. } => conditions,
            Kind::Dracut | Kind::Finalrd => &[],
        }
    }

    fn job(&self, action: Option<Action>, is_final: bool) -> Job {
        let verb = action.map(Action::verb);
        let (mut command, mut limit) = (Command::new(&self.path), None);
        let mut directories: Vec<PathBuf> = env::split_paths(PATH).collect();
        match self.kind {
            Kind::Module { timeout, .. } => {
                command = Command::new(self.path.join(catalog::RUN));
                command.args(verb).args(is_final.then_some("final")).current_dir(&self.path);
                command.env("PHASE", self.phase.name());
                directories = directories
                    .iter()
                    .map(|it| private_copy_of(it))
                    .chain(directories.clone())
                    .collect();
                limit = timeout;
            }
            Kind::Dracut => command = dracut::command(&self.path, is_final),
            Kind::Finalrd => drop(command.args(verb).current_dir("/")),
        }
        command.env("PATH", env::join_paths(directories).unwrap_or_default()).env("TERM", "linux");
        // udev is gone, but its files in /run would have LVM and mdadm wait for it.
        command.env("DM_DISABLE_UDEV", "1").env("MDADM_NO_UDEV", "1");
        command.env("ACTION", verb.unwrap_or_default());
        Job { name: self.name.clone(), phase: self.phase.name(), command, limit }
    }
}

/// Completes the stage's root for its hooks and for a debug shell. Call it while `/oldroot` is there.
pub fn prepare(options: &Options, time: Duration, heartbeat: &dyn Fn()) {
    let root = Tree::host();
    // The restore makes the root 0700 if the image is not world-readable. A hook's daemon may drop
    // its privileges, so make it 0755.
    fs::set_permissions("/", Permissions::from_mode(0o755)).tolerate("open the root to all users");
    if let Err(error) = packed::install_host_files(&root, Path::new("")) {
        log::warn!("the modules lack some of their files: {error:#}");
    }
    // Daemons and their clients look root up by name, and not every image knows it.
    let passwd = Path::new("/etc/passwd");
    if root.exists(MODULES) && !root.metadata(passwd).is_ok_and(|it| it.len() > 0) {
        root.write(passwd, b"root:x:0:0::/root:/bin/sh\n", 0o644).tolerate("write /etc/passwd");
    }
    let has_hooks = |&phase| dracut_hooks(&root, phase).iter().any(|it| it.2.is_ok());
    let needs_shell = options.wants_shell() || dracut::PHASES.iter().any(has_hooks);
    if needs_shell && !Copier::has_shell(&root) {
        fetch_shell(options.operation_timeout.map_or(time, |it| it.min(time)), heartbeat);
    }
}

/// Copies a shell from the old root, for an option or a hook that was added after the shutdown root
/// was built. A child does that, since the old root may be dead by now.
fn fetch_shell(timeout: Duration, heartbeat: &dyn Fn()) {
    let fetch = || Copier::new(Tree::at(OLD_ROOT), Tree::host()).add_shell();
    let fetched = isolate::try_call(timeout, heartbeat, fetch);
    if let Err(cause) = fetched {
        log::warn!("cannot fetch a shell from {OLD_ROOT}: {cause}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    fn outputs(root: &Tree, phase: Phase, is_final: bool) -> Vec<String> {
        let describe = |hook: Hook| {
            let run =
                run(&hook, Action::Halt, is_final, &Options::default(), Duration::MAX, &|| ());
            format!("{} {:?} {}", run.name, run.result, run.output.join("|"))
        };
        find(root.root(), phase).into_iter().map(describe).collect()
    }

    #[test]
    fn hooks_of_every_kind_and_directory_run_in_one_order() {
        let root = Fixture::new();
        let report = r#"local x=$1; echo "$x,$final,$ACTION"; return 4"#;
        root.put("/lib/dracut/hooks/shutdown/70-lib.sh", report);
        root.put("/usr/lib/dracut/hooks/shutdown/10-both.sh", "echo usr");
        root.put("/var/lib/dracut/hooks/shutdown/10-both.sh", "echo var");
        root.put("/etc/dracut/hooks/shutdown/10-both.sh", "echo etc");
        root.put("/lib/dracut/hooks/shutdown/11-masked.sh", "echo masked");
        root.link("/etc/dracut/hooks/shutdown/11-masked.sh", "/dev/null");
        for left_out in ["25-dm-shutdown.sh", "12-notes.txt", "13-loose.sh"] {
            root.put(&format!("/etc/dracut/hooks/shutdown/{left_out}"), "echo wrong");
        }
        root.chmod("/etc/dracut/hooks/shutdown/13-loose.sh", 0o666);
        root.module("/pivotdown/modules/own", "phase = shutdown");
        root.put("/pivotdown/modules/own/run", "#!/bin/sh\necho \"$*,$PHASE,${PWD##*/}\"");
        root.module("/pivotdown/modules/idle", "phase = shutdown\nif-exists = /sys/none");
        root.module("/pivotdown/modules/late", "phase = last");

        let expected = [
            "10-both.sh Succeeded var",
            "50-own Succeeded halt,shutdown,own",
            "70-lib.sh Failed { status: 4 } ,,halt",
        ];
        assert_eq!(outputs(&root, Phase::Shutdown, false), expected);
        let expected = [
            "50-own Succeeded halt final,shutdown,own",
            "70-lib.sh Failed { status: 4 } final,final,halt",
        ];
        assert_eq!(outputs(&root, Phase::Shutdown, true)[1..], expected);
    }

    #[test]
    fn dracuts_takeover_runs_only_for_an_mdmon_that_nothing_else_takes_over() {
        let root = Fixture::new();
        let names = || {
            let run = |hook: &Hook| {
                run(hook, Action::Halt, false, &Options::default(), Duration::MAX, &|| ())
            };
            let runs = run_in_turn(&find(root.root(), Phase::PreShutdown), run);
            Vec::from_iter(runs.into_iter().map(|it| it.name))
        };
        root.put("/lib/dracut/hooks/pre-shutdown/30-mdmon-pre-shutdown.sh", ":");
        assert!(names().is_empty());
        root.put("/run/mdadm/md127.sock", "");
        assert_eq!(names(), ["30-mdmon-pre-shutdown.sh"]);
        root.module("/pivotdown/modules/mdmon", "phase = pre-shutdown\norder = 30");
        assert_eq!(names(), ["30-mdmon"]);
        for broken in ["#!/no/such/shell\n", "#!/bin/sh\nexit 126\n"] {
            root.put("/pivotdown/modules/mdmon/run", broken);
            assert_eq!(names(), ["30-mdmon", "30-mdmon-pre-shutdown.sh"]);
        }
        root.put("/pivotdown/modules/mdmon/manifest", "nonsense");
        assert_eq!(names(), ["30-mdmon-pre-shutdown.sh"]);
    }
}
