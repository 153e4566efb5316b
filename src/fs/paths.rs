//! Every path under /run that pivotdown uses, and the few others that several modules share.
//!
//! The engine and the stage of two releases can meet in one shutdown, so ours never change.

/// The root in RAM that an init pivots into: systemd's "exitrd".
pub const SHUTDOWN_ROOT: &str = "/run/initramfs";
/// The init pivots if this is executable, and then executes it.
pub const STAGE: &str = "/run/initramfs/shutdown";
/// Options that dracut leaves for the shutdown.
pub const RUNTIME_CMDLINE_DIRECTORY: &str = "/run/initramfs/cmdline.d";
/// Where the old root is after the pivot.
pub const OLD_ROOT: &str = "/oldroot";
/// Under SELinux, a second copy of the stage in the shutdown root: see `fs::selinux`.
pub const STAGE_AS_SERVICE: &str = "/pivotdown/shutdown";
/// The kernel's Live Update Orchestrator, which carries descriptors over a kexec.
pub const LIVE_UPDATE_DEVICE: &str = "/dev/liveupdate";
pub const OWN_EXECUTABLE: &str = "/proc/self/exe";

// Ours.

/// Holds all that follows, and root's pending shutdown.
pub const RUNTIME_DIRECTORY: &str = "/run/pivotdown";
/// The engine's report and retry state, for the stage.
pub const ENGINE_STATE: &str = "/run/pivotdown/engine.json";
/// The engine's verb, for an init that can pass it no argument.
pub const VERB: &str = "/run/pivotdown/verb";
/// Under SELinux, the copy of the engine that the init executes, and a link to the original.
pub const ENGINE_AS_INIT: &str = "/run/pivotdown/engine-as-init";
pub const ENGINE_AS_SERVICE: &str = "/run/pivotdown/engine-as-service";
/// The deadline of the shutdown that is under way.
pub const DEADLINE: &str = "/run/pivotdown/deadline.json";
/// Locked while the shutdown root is built, and while the system is installed into.
pub const RESTORE_LOCK: &str = "/run/pivotdown/restore.lock";
pub const INSTALL_LOCK: &str = "/run/pivotdown/install.lock";
/// A copy of the mount table from before the shutdown.
pub const FORMER_MOUNTS: &str = "/run/pivotdown/mountinfo";
/// Locked while a request or its deadline is recorded.
pub const REQUEST_LOCK: &str = "/run/pivotdown/request.lock";
/// Locked by the process that keeps the deadline while services stop.
pub const WATCHER_LOCK: &str = "/run/pivotdown/watcher.lock";
/// Locked by the process that ends the wait for services.
pub const DEADLINE_LOCK: &str = "/run/pivotdown/deadline.lock";
/// `pivotdown deadline --listen` reads the request for an emergency shutdown here.
pub const EMERGENCY_FIFO: &str = "/run/pivotdown/emergency";
/// Bind-mounted over /etc/inittab, to make busybox init execute the engine.
pub const BUSYBOX_INITTAB: &str = "/run/pivotdown/inittab";
/// Only root may enter it, since it holds the key that encrypts the report.
pub const REPORT_DIRECTORY: &str = "/run/pivotdown/report";
pub const REPORT_SETTINGS: &str = "/run/pivotdown/report/ticket.json";
/// Who has called our `shutdown`, and when.
pub const REQUEST: &str = "/run/pivotdown/report/request.json";
/// Where the report's partition is mounted, in a private mount namespace.
pub const REPORT_MOUNT_POINT: &str = "/run/pivotdown/report/place";
/// Where a file system in RAM is bind-mounted to be cleared, in a private mount namespace.
pub const WIPE_MOUNT_POINT: &str = "/run/pivotdown/wipe";
pub const BINFMT_MISC_MOUNT_POINT: &str = "/run/pivotdown/binfmt_misc";
/// A mount that cannot be unmounted yet is moved here, so that its parent can be.
pub const MOVED_MOUNTS: &str = "/run/pivotdown/aside";
/// A file system that no path leads to is mounted again here, to be synced.
pub const MOUNTS_BY_DEVICE: &str = "/run/pivotdown/reclaimed";

// Other programs'.

/// This directory exists if systemd is running: sd_booted(3).
pub const SYSTEMD_RUNTIME_UNITS: &str = "/run/systemd/system";
pub const SYSTEMD_GENERATED_UNITS: &str = "/run/systemd/generator.late";
pub const SYSTEMD_REBOOT_PARAMETER: &str = "/run/systemd/reboot-param";
pub const SYSTEMD_MOVED_MOUNTS: &str = "/run/shutdown/mounts";
pub const LOGIND_SCHEDULE: &str = "/run/systemd/shutdown/scheduled";
/// systemd creates it in a container.
pub const SYSTEMD_CONTAINER: &str = "/run/systemd/container";
/// What a container's manager mounts for it.
pub const CONTAINER_HOST: &str = "/run/host";
pub const SYSVINIT_FIFOS: [&str; 2] = ["/run/initctl", "/dev/initctl"];
/// The PIDs that sysvinit's `sendsigs` script does not kill.
pub const SENDSIGS_OMIT: &str = "/run/sendsigs.omit";
pub const SENDSIGS_OMIT_DIRECTORY: &str = "/run/sendsigs.omit.d";
pub const OPENRC_DIRECTORY: &str = "/run/openrc";
pub const OPENRC_FIFO: &str = "/run/openrc/init.ctl";
/// Where runit has it, and where Debian's and Void's do.
pub const RUNIT_REBOOT_FLAGS: [&str; 3] =
    ["/etc/runit/reboot", "/run/runit.reboot", "/run/runit/reboot"];
pub const S6_FIFO: &str = "/run/service/s6-linux-init-shutdownd/fifo";
pub const DINIT_SOCKETS: [&str; 2] = ["/run/dinitctl", "/dev/dinitctl"];
/// Has a socket for each mdmon, named after its container array.
pub const MDADM_DIRECTORY: &str = "/run/mdadm";
pub const FINALRD_RUNTIME_HOOKS: &str = "/run/finalrd";
pub const NOLOGIN: &str = "/run/nologin";
/// Any user may write here.
pub const LOCK_DIRECTORY: &str = "/run/lock";
/// Names the hooks with which mkinitcpio builds its shutdown root.
pub const MKINITCPIO_SHUTDOWN_CONFIGURATION: &str = "/run/initramfs/mkinitcpio-shutdown.conf";
