//! The plan in Graphviz's language. An arrow points at what has to wait.

use super::groups::Groups;

pub fn dot(groups: &Groups) -> Vec<String> {
    let mut lines = vec!["digraph shutdown {".to_owned(), "  node [shape=box];".to_owned()];
    for (index, group) in groups.list.iter().enumerate() {
        let mut label = vec![quoted(&group.name()), quoted(group.kind())];
        label
            .extend(Some(group.steps()).filter(|it| !it.is_empty()).map(|it| format!("step {it}")));
        label.extend(group.concern().map(quoted));
        let colour = if group.concern().is_some() { ", color=red" } else { "" };
        lines.push(format!("  n{index} [label=\"{}\"{colour}];", label.join("\\n")));
        lines.extend(group.on.iter().map(|lower| format!("  n{index} -> n{lower};")));
        let held = groups.groups_of(group.members.iter().flat_map(|entry| &entry.holds));
        let held = held.into_iter().filter(|held| *held != index && !group.on.contains(held));
        lines.extend(held.map(|held| format!("  n{index} -> n{held} [style=dashed];")));
    }
    lines.push("}".to_owned());
    lines
}

/// In a label, Graphviz gives a meaning to backslashes and to HTML's entities.
fn quoted(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}
