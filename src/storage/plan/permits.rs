//! What has been given up, each with the permit for that.

use crate::gate::Permit;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::hash::Hash;

/// Stored as a list, since JSON has only strings for keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<(Key, Permit)>", into = "Vec<(Key, Permit)>")]
pub struct Permits<Key: Clone + Eq + Hash>(pub HashMap<Key, Permit>);

impl<Key: Clone + Eq + Hash> Permits<Key> {
    pub fn get(&self, key: &Key) -> Option<Permit> {
        self.0.get(key).copied()
    }
}

impl<Key: Clone + Eq + Hash> Default for Permits<Key> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Key: Clone + Eq + Hash> From<Vec<(Key, Permit)>> for Permits<Key> {
    fn from(list: Vec<(Key, Permit)>) -> Self {
        Self(list.into_iter().collect())
    }
}

impl<Key: Clone + Eq + Hash> From<Permits<Key>> for Vec<(Key, Permit)> {
    fn from(permits: Permits<Key>) -> Self {
        permits.0.into_iter().collect()
    }
}
