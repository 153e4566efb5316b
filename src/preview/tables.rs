//! The plan as the rows of two tables, for a person.

use super::groups::{Groups, range};
use super::order::{Activity, PlannedStep};
use crate::storage::ResourceKind;
use crate::text::list;
use std::collections::BTreeMap;

const MAX_NAMES_IN_A_STEP: usize = 6;

/// Name, type, step and concern of each group, under the devices that it is on.
pub fn tree_table(groups: &Groups) -> Vec<[String; 4]> {
    let groups = &groups.list;
    let mut upper = vec![Vec::new(); groups.len()];
    for (index, group) in groups.iter().enumerate() {
        group.on.iter().for_each(|&lower| upper[lower].push(index));
    }
    let mut roots: Vec<usize> = (0..groups.len()).filter(|&it| groups[it].on.is_empty()).collect();
    roots.sort_by_key(|&root| {
        let first = groups[root].members[0];
        (first.kind == ResourceKind::Process, first.in_memory, first.kind == ResourceKind::Mount)
    });
    let mut rows = Vec::new();
    let mut is_shown = vec![false; groups.len()];
    // A depth-first stack. Each has the tree-drawing prefix of its own line, and that of its children.
    let mut open: Vec<(usize, String, String)> =
        roots.into_iter().rev().map(|root| (root, String::new(), String::new())).collect();
    while let Some((index, branch, child_prefix)) = open.pop() {
        let group = &groups[index];
        let is_repeat = std::mem::replace(&mut is_shown[index], true);
        let name =
            format!("{branch}{}{}", group.name(), if is_repeat { " (as above)" } else { "" });
        let concern = group.concern().filter(|_| !is_repeat).unwrap_or_default();
        rows.push([name, group.kind().to_owned(), group.steps(), concern.to_owned()]);
        for (position, &next) in upper[index].iter().rev().enumerate().filter(|_| !is_repeat) {
            let (branch, below) = if position == 0 { ("└─", "  ") } else { ("├─", "│ ") };
            open.push((next, format!("{child_prefix}{branch}"), format!("{child_prefix}{below}")));
        }
    }
    rows
}

/// Step, action and what it is done to. Steps in a row that unmount one group share a line.
pub fn order_table(groups: &Groups) -> Vec<[String; 3]> {
    let order = &groups.preview.order;
    let group_of = |planned: &PlannedStep| planned.resource.map(|id| groups.group_of[id]);
    let mut lines: Vec<Vec<&PlannedStep>> = Vec::new();
    let mut previous = None;
    for planned_steps in
        order.chunk_by(|one, next| (one.step, one.action) == (next.step, next.action))
    {
        let group = group_of(&planned_steps[0])
            .filter(|&it| planned_steps.iter().all(|planned| group_of(planned) == Some(it)));
        let sameness = group.map(|group| (group, planned_steps[0].action));
        match lines.last_mut() {
            Some(line) if sameness.is_some() && sameness == previous => line.extend(planned_steps),
            _ => lines.push(planned_steps.iter().collect()),
        }
        previous = sameness;
    }
    let row = |planned_steps: Vec<&PlannedStep>| {
        let steps = range(planned_steps[0].step, planned_steps[planned_steps.len() - 1].step);
        [steps, planned_steps[0].action.to_string(), objects(groups, &planned_steps)]
    };
    lines.into_iter().map(row).collect()
}

fn objects(groups: &Groups, planned_steps: &[&PlannedStep]) -> String {
    let mut members_by_group = BTreeMap::<usize, Vec<_>>::new();
    for id in planned_steps.iter().filter_map(|planned| planned.resource) {
        members_by_group
            .entry(groups.group_of[id])
            .or_default()
            .push(&groups.preview.resources[id]);
    }
    let names = members_by_group.iter().rev().map(|(&group, members)| {
        let name = groups.list[group].name_of(members);
        let needs_kind = members.len() == 1
            && matches!(planned_steps[0].action, Activity::Remove | Activity::Kill);
        if needs_kind { format!("{} {name}", members[0].kind) } else { name }
    });
    let names: Vec<String> =
        names.chain(planned_steps.iter().filter_map(|planned| planned.hook.clone())).collect();
    list(&names, MAX_NAMES_IN_A_STEP)
}
