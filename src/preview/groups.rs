//! Puts similar resources into groups, so that thousands of mounts take one line.

use super::{Entry, Preview};
use crate::storage::ResourceKind;
use std::collections::HashMap;
use std::path::Path;

/// Fewer similar mounts or loop devices than this keep a line each.
const MIN_GROUP_SIZE: usize = 10;

pub struct Groups<'a> {
    pub preview: &'a Preview,
    /// Each comes after those that it is on.
    pub list: Vec<Group<'a>>,
    /// For each resource, its group.
    pub group_of: Vec<usize>,
}

pub struct Group<'a> {
    pub members: Vec<&'a Entry>,
    pub on: Vec<usize>,
}

/// What the members of a group share.
#[derive(PartialEq, Eq, Hash)]
enum GroupKey<'a> {
    None(usize),
    Memory,
    Stored {
        fstype: &'a Option<String>,
        concern: &'a Option<String>,
        top_directory: &'a str,
        on: Vec<usize>,
    },
}

impl<'a> Groups<'a> {
    pub fn new(preview: &'a Preview) -> Self {
        let resources = &preview.resources;
        let mut levels: Vec<Vec<&Entry>> = Vec::new();
        let mut level_of: Vec<usize> = Vec::with_capacity(resources.len());
        for entry in resources {
            let level = entry.on.iter().map(|&lower| level_of[lower] + 1).max().unwrap_or(0);
            levels.resize(levels.len().max(level + 1), Vec::new());
            levels[level].push(entry);
            level_of.push(level);
        }
        let mut groups = Self { preview, list: Vec::new(), group_of: vec![0; resources.len()] };
        levels.into_iter().for_each(|level| groups.add_level(level));
        groups
    }

    fn add_level(&mut self, level: Vec<&'a Entry>) {
        let mut indices = HashMap::new();
        let mut alike: Vec<Vec<&Entry>> = Vec::new();
        for entry in level {
            let index = *indices.entry(self.group_key(entry)).or_insert(alike.len());
            alike.resize(alike.len().max(index + 1), Vec::new());
            alike[index].push(entry);
        }
        for members in alike {
            let is_folded = members.len() >= MIN_GROUP_SIZE || members[0].in_memory;
            for members in members.chunks(if is_folded { members.len() } else { 1 }) {
                members.iter().for_each(|entry| self.group_of[entry.id] = self.list.len());
                let on = self.groups_of(&members[0].on);
                self.list.push(Group { members: members.to_vec(), on });
            }
        }
    }

    fn group_key(&self, entry: &'a Entry) -> GroupKey<'a> {
        let top_directory = match entry.kind {
            ResourceKind::Mount if entry.in_memory => return GroupKey::Memory,
            ResourceKind::Mount => entry.name.split('/').nth(1).unwrap_or_default(),
            ResourceKind::Loop => "",
            _ => return GroupKey::None(entry.id),
        };
        let on = self.groups_of(&entry.on);
        GroupKey::Stored { fstype: &entry.fstype, concern: &entry.concern, top_directory, on }
    }

    pub fn groups_of<'b>(&self, ids: impl IntoIterator<Item = &'b usize>) -> Vec<usize> {
        let mut groups: Vec<usize> = ids.into_iter().map(|&id| self.group_of[id]).collect();
        groups.sort_unstable();
        groups.dedup();
        groups
    }
}

impl Group<'_> {
    pub fn name(&self) -> String {
        self.name_of(&self.members)
    }

    /// The name of some of its members.
    pub fn name_of(&self, members: &[&Entry]) -> String {
        let (first, count) = (members[0], members.len());
        if count == 1 {
            first.name.clone()
        } else if first.in_memory {
            format!("{count} mounts in memory")
        } else if first.kind == ResourceKind::Mount {
            let mut directory = Path::new(&first.name);
            for member in members {
                while !Path::new(&member.name).starts_with(directory) {
                    directory = directory.parent().unwrap_or(Path::new(""));
                }
            }
            format!("{count} mounts in {}", directory.display())
        } else {
            format!("{count} {} devices", first.kind)
        }
    }

    /// A mount's file system type, or else the kind.
    pub fn kind(&self) -> &str {
        match self.members[..] {
            [first, _, ..] if first.in_memory => "memory",
            _ => self.members[0].fstype.as_deref().unwrap_or(self.members[0].kind.name()),
        }
    }

    /// `4`, `2-7`, or nothing for what stays.
    pub fn steps(&self) -> String {
        let steps = || self.members.iter().filter_map(|entry| entry.step);
        steps().min().zip(steps().max()).map(|(first, last)| range(first, last)).unwrap_or_default()
    }

    pub fn concern(&self) -> Option<&str> {
        self.members[0].concern.as_deref()
    }
}

pub fn range(first: usize, last: usize) -> String {
    if first == last { first.to_string() } else { format!("{first}-{last}") }
}
