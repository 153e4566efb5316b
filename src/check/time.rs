//! How long a shutdown can take, and what a deadline may cut short.

use crate::budget::{Budget, Part};
use crate::gate::USUAL_GRACE;
use crate::init::StopLimits;
use crate::options::Options;
use crate::preview::hooks::Hooks;
use crate::text;
use std::time::Duration;

const MAX_NAMES: usize = 6;

/// The longest that each part of a shutdown can take. `None` is for ever.
pub fn parts(
    limits: &StopLimits,
    hooks: &Hooks,
    options: &Options,
) -> Vec<(&'static str, Option<Duration>)> {
    let storage = options.total_timeout.zip(options.data_timeout).map(|(total, data)| total + data);
    let inhibitors = (!limits.delay.is_zero()).then_some(("inhibitors", Some(limits.delay)));
    let rest = [
        ("services", limits.total),
        ("processes", Some(options.kill_timeout.unwrap_or(USUAL_GRACE))),
        ("storage", storage),
        ("hooks", hook_limits(hooks, options).map(|(_, limit)| limit).sum()),
    ];
    inhibitors.into_iter().chain(rest).collect()
}

/// One sentence each on the units and on the hooks that a deadline of `length` gives less time than
/// they are otherwise allowed.
pub fn cut_short(
    length: Duration,
    limits: Option<&StopLimits>,
    hooks: &Hooks,
    options: &Options,
) -> Vec<String> {
    let (start, budget) = (Duration::ZERO, Budget::new(Duration::ZERO, length));
    if budget.is_emergency() {
        return vec!["an emergency: no service is asked to stop, and no hook runs".into()];
    }
    let for_services = budget.time_for_services(start, 0, options.wipe);
    let units = limits.iter().flat_map(|it| &it.units).map(|(name, limit)| (name, *limit));
    let units = slower_than(for_services, units).map(|names| {
        format!("services get {} s, which may cut short {names}", for_services.as_secs())
    });
    let [most, least] = [start, for_services].map(|now| budget.time_for(Part::LastHook, now));
    let hooks = slower_than(least, hook_limits(hooks, options)).map(|names| {
        let (least, most) = (least.as_secs(), most.as_secs());
        format!("a hook gets at most {most} s, or {least} s after slow services, which may cut short {names}")
    });
    units.into_iter().chain(hooks).collect()
}

fn slower_than<'a>(
    time: Duration,
    limits: impl Iterator<Item = (&'a String, Option<Duration>)>,
) -> Option<String> {
    let slower = limits.filter(|(_, limit)| limit.is_none_or(|limit| limit > time));
    let names: Vec<String> = slower.map(|(name, _)| name.clone()).collect();
    (!names.is_empty()).then(|| text::list(&names, MAX_NAMES))
}

fn hook_limits<'a>(
    hooks: &'a Hooks,
    options: &'a Options,
) -> impl Iterator<Item = (&'a String, Option<Duration>)> {
    let limit = |name: &String| {
        let own = hooks.own_timeouts.iter().find(|(other, _)| other == name);
        own.map(|(_, timeout)| *timeout).or(options.hook_timeout)
    };
    hooks.running.iter().map(move |(_, name)| (name, limit(name)))
}
