//! Folds like resources into groups, so that thousands of mounts take one line.

use super::{Entry, Forecast};
use std::collections::HashMap;
use std::path::Path;

/// Fewer like mounts or loop devices than this keep a line each.
const LEAST_TO_FOLD: usize = 10;

pub struct Folded<'a> {
    pub forecast: &'a Forecast,
    /// Each comes after those that it is on.
    pub groups: Vec<Group<'a>>,
    /// For each resource, its group.
    pub group_of: Vec<usize>,
}

pub struct Group<'a> {
    pub members: Vec<&'a Entry>,
    pub on: Vec<usize>,
}

/// What the members of a group share.
#[derive(PartialEq, Eq, Hash)]
enum Likeness<'a> {
    None(usize),
    Memory,
    Stored {
        fstype: &'a Option<String>,
        concern: &'a Option<String>,
        top_folder: &'a str,
        on: Vec<usize>,
    },
}

impl<'a> Folded<'a> {
    pub fn new(forecast: &'a Forecast) -> Self {
        let resources = &forecast.resources;
        let mut levels: Vec<Vec<&Entry>> = Vec::new();
        let mut level_of: Vec<usize> = Vec::with_capacity(resources.len());
        for entry in resources {
            let level = entry.on.iter().map(|&lower| level_of[lower] + 1).max().unwrap_or(0);
            levels.resize(levels.len().max(level + 1), Vec::new());
            levels[level].push(entry);
            level_of.push(level);
        }
        let mut folded = Self { forecast, groups: Vec::new(), group_of: vec![0; resources.len()] };
        levels.into_iter().for_each(|level| folded.add_level(level));
        folded
    }

    fn add_level(&mut self, level: Vec<&'a Entry>) {
        let mut places = HashMap::new();
        let mut alike: Vec<Vec<&Entry>> = Vec::new();
        for entry in level {
            let place = *places.entry(self.likeness(entry)).or_insert(alike.len());
            alike.resize(alike.len().max(place + 1), Vec::new());
            alike[place].push(entry);
        }
        for members in alike {
            let is_folded = members.len() >= LEAST_TO_FOLD || members[0].in_memory;
            for members in members.chunks(if is_folded { members.len() } else { 1 }) {
                members.iter().for_each(|entry| self.group_of[entry.id] = self.groups.len());
                let on = self.groups_of(&members[0].on);
                self.groups.push(Group { members: members.to_vec(), on });
            }
        }
    }

    fn likeness(&self, entry: &'a Entry) -> Likeness<'a> {
        let top_folder = match &*entry.kind {
            "mount" if entry.in_memory => return Likeness::Memory,
            "mount" => entry.name.split('/').nth(1).unwrap_or_default(),
            "loop" => "",
            _ => return Likeness::None(entry.id),
        };
        let on = self.groups_of(&entry.on);
        Likeness::Stored { fstype: &entry.fstype, concern: &entry.concern, top_folder, on }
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
        } else if first.kind == "mount" {
            let mut folder = Path::new(&first.name);
            for member in members {
                while !Path::new(&member.name).starts_with(folder) {
                    folder = folder.parent().unwrap_or(Path::new(""));
                }
            }
            format!("{count} mounts in {}", folder.display())
        } else {
            format!("{count} {} devices", first.kind)
        }
    }

    /// A mount's file system type, or else the kind.
    pub fn kind(&self) -> &str {
        match self.members[..] {
            [first, _, ..] if first.in_memory => "memory",
            _ => self.members[0].fstype.as_ref().unwrap_or(&self.members[0].kind),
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
