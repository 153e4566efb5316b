//! Makes a failing machine as small as it can be and still fail.

use super::judge::check;
use super::machine::{MAX_DISKS, Machine, Transport, Volume};
use super::run::Contender;

/// Takes away one thing at a time, for as long as `rule` stays broken.
pub fn shrink(mut machine: Machine, rule: u8) -> Machine {
    let breaks_it = |candidate: &Machine| {
        check(candidate, Contender::Pivotdown).1.iter().any(|violation| violation.rule == rule)
    };
    while let Some(smaller) = one_step_smaller(&machine).into_iter().find(breaks_it) {
        machine = smaller;
    }
    machine
}

fn one_step_smaller(machine: &Machine) -> Vec<Machine> {
    let mut candidates = Vec::new();
    let mut add = |change: &dyn Fn(&mut Machine)| {
        let mut candidate = machine.clone();
        change(&mut candidate);
        candidates.extend(Some(candidate).filter(|candidate| candidate != machine));
    };
    (0..machine.layers.len()).for_each(|layer| add(&|it| _ = it.layers.remove(layer)));
    (0..machine.troubles.len()).for_each(|trouble| add(&|it| _ = it.troubles.remove(trouble)));
    if machine.used_disks().iter().any(|&disk| disk != Transport::Virtio) {
        add(&|it| it.disks = [Transport::Virtio; MAX_DISKS]);
    }
    add(&|it| it.has_swap_file = false);
    add(&|it| it.is_root = false);
    add(&|it| it.has_engine = false);
    add(&|it| it.volume = Volume::Filesystem("ext4"));
    candidates
}
