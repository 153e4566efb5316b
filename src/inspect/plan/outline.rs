//! The plan as the rows of two tables, for a person.

use super::fold::{Folded, range};
use super::order::{Act, Action};
use crate::inspect::list;
use std::collections::BTreeMap;

const MOST_NAMES_IN_A_STEP: usize = 6;

/// Name, type, step and concern of each group, under the devices that it is on.
pub fn tree_table(folded: &Folded) -> Vec<[String; 4]> {
    let groups = &folded.groups;
    let mut upper = vec![Vec::new(); groups.len()];
    for (index, group) in groups.iter().enumerate() {
        group.on.iter().for_each(|&lower| upper[lower].push(index));
    }
    let mut roots: Vec<usize> = (0..groups.len()).filter(|&it| groups[it].on.is_empty()).collect();
    roots.sort_by_key(|&root| {
        let first = groups[root].members[0];
        (first.kind == "process", first.in_memory, first.kind == "mount")
    });
    let mut rows = Vec::new();
    let mut is_shown = vec![false; groups.len()];
    // Each with what stands before its name, and before the names of those on it.
    let mut open: Vec<(usize, String, String)> =
        roots.into_iter().rev().map(|root| (root, String::new(), String::new())).collect();
    while let Some((index, branch, trunk)) = open.pop() {
        let group = &groups[index];
        let is_repeat = std::mem::replace(&mut is_shown[index], true);
        let name =
            format!("{branch}{}{}", group.name(), if is_repeat { " (as above)" } else { "" });
        let concern = group.concern().filter(|_| !is_repeat).unwrap_or_default();
        rows.push([name, group.kind().to_owned(), group.steps(), concern.to_owned()]);
        for (place, &next) in upper[index].iter().rev().enumerate().filter(|_| !is_repeat) {
            let (branch, below) = if place == 0 { ("└─", "  ") } else { ("├─", "│ ") };
            open.push((next, format!("{trunk}{branch}"), format!("{trunk}{below}")));
        }
    }
    rows
}

/// Step, action and what it is done to. Steps in a row that unmount one group share a line.
pub fn order_table(folded: &Folded) -> Vec<[String; 3]> {
    let order = &folded.forecast.order;
    let group_of = |act: &Act| act.resource.map(|id| folded.group_of[id]);
    let mut lines: Vec<Vec<&Act>> = Vec::new();
    let mut previous = None;
    for acts in order.chunk_by(|one, next| (one.step, one.action) == (next.step, next.action)) {
        let group =
            group_of(&acts[0]).filter(|&it| acts.iter().all(|act| group_of(act) == Some(it)));
        let sameness = group.map(|group| (group, acts[0].action));
        match lines.last_mut() {
            Some(line) if sameness.is_some() && sameness == previous => line.extend(acts),
            _ => lines.push(acts.iter().collect()),
        }
        previous = sameness;
    }
    let row = |acts: Vec<&Act>| {
        let steps = range(acts[0].step, acts[acts.len() - 1].step);
        [steps, acts[0].action.to_string(), objects(folded, &acts)]
    };
    lines.into_iter().map(row).collect()
}

fn objects(folded: &Folded, acts: &[&Act]) -> String {
    let mut groups = BTreeMap::<usize, Vec<_>>::new();
    for id in acts.iter().filter_map(|act| act.resource) {
        groups.entry(folded.group_of[id]).or_default().push(&folded.forecast.resources[id]);
    }
    let names = groups.iter().rev().map(|(&group, members)| {
        let name = folded.groups[group].name_of(members);
        let needs_kind =
            members.len() == 1 && matches!(acts[0].action, Action::Remove | Action::End);
        if needs_kind { format!("{} {name}", members[0].kind) } else { name }
    });
    let names: Vec<String> = names.chain(acts.iter().filter_map(|act| act.hook.clone())).collect();
    list(&names, MOST_NAMES_IN_A_STEP)
}
