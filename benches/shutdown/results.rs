//! A row's samples, and the table made of them.

use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub name: String,
    pub title: String,
    pub machine: String,
    pub ours: Series,
    pub peers: Vec<Series>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Series {
    pub name: String,
    /// Seconds or, in a row of memory, MiB.
    pub samples: Vec<f64>,
    /// The seconds after which a run was given up. No run follows that one.
    pub cut_off: Option<f64>,
    pub left_the_root: bool,
}

impl Series {
    fn sorted(&self) -> Vec<f64> {
        let mut samples = self.samples.clone();
        samples.sort_by(f64::total_cmp);
        samples
    }

    /// A run that was given up counts as the limit, unless others ended.
    pub fn median(&self) -> f64 {
        let samples = self.sorted();
        match samples.len() {
            0 => self.cut_off.expect("a series has at least one run"),
            count => (samples[(count - 1) / 2] + samples[count / 2]) / 2.0,
        }
    }

    pub fn headline(&self, unit: &str) -> String {
        let over = if self.samples.is_empty() { "over " } else { "" };
        format!("{over}{} {unit}", figure(self.median()))
    }

    fn describe(&self, unit: &str) -> String {
        let mut text = self.headline(unit);
        if let [least, .., most] = self.sorted()[..] {
            text += &format!(" ({}–{})", figure(least), figure(most));
        }
        if self.cut_off.is_some() && !self.samples.is_empty() {
            text += ", one run given up";
        }
        if self.left_the_root {
            text += ", root not released";
        }
        text
    }
}

impl Outcome {
    fn table_row(&self) -> String {
        let fastest = self.peers.iter().min_by(|a, b| a.median().total_cmp(&b.median()));
        let (unit, ratio) = match fastest {
            Some(peer) => {
                // Beside a peer that was given up, the true ratio is only known to be smaller.
                let under = if peer.samples.is_empty() { "under " } else { "" };
                ("s", format!("{under}{}", figure(self.ours.median() / peer.median())))
            }
            None => (if self.name.starts_with("memory") { "MiB" } else { "s" }, String::new()),
        };
        let peers = self.peers.iter().map(|peer| format!("{} {}", peer.name, peer.describe(unit)));
        format!(
            "| {} | {} | {} | {ratio} | {} |\n",
            self.title,
            self.ours.describe(unit),
            peers.collect::<Vec<_>>().join("; "),
            self.ours.samples.len(),
        )
    }
}

pub fn table(outcomes: &[Outcome]) -> String {
    let head = "| | pivotdown | Beside | Ratio | Runs |\n|---|---|---|---|---|\n";
    let rows: String = outcomes.iter().map(Outcome::table_row).collect();
    format!("{head}{rows}\nMeasured on {}.\n", machines(outcomes))
}

pub fn machines(outcomes: &[Outcome]) -> String {
    let machines: BTreeSet<_> = outcomes.iter().map(|outcome| outcome.machine.as_str()).collect();
    Vec::from_iter(machines).join(", and on ")
}

fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|&&bound| value < bound).count();
    format!("{value:.decimals$}")
}
