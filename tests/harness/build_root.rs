//! Builds the checkout with another toolchain than the host's, in a recipe's tree.

use super::{cached, in_tree_of, lock_entry, output_of, recipe};
use std::path::Path;
use std::process::Command;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const PREPARE: &str = include_str!("scripts/build-root.sh");

/// Runs `script` after build-root.sh. `collect` gets the directory that was /host, and what was printed.
/// That directory stays in the cache, so that the next run compiles only what has changed.
pub fn build_in<T>(name: &str, script: &str, collect: impl FnOnce(&Path, String) -> T) -> T {
    let root = recipe(name);
    let directory = cached(&format!("{name}-build"), &root, &[&root], |_| ());
    let _lock = lock_entry(&directory);
    let copy = r#"rm -rf "$0"; mkdir "$0"
        tar -c --exclude-vcs --exclude-caches-all --exclude=./target --exclude=./dist --exclude=./fuzz . |
            tar -x -C "$0""#;
    let mut shell = Command::new("sh");
    output_of(shell.args(["-ec", copy]).arg(directory.join("checkout")).current_dir(CHECKOUT));
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["vendor", "--locked", "--versioned-dirs", "--respect-source-config"]);
    output_of(cargo.arg(directory.join("vendor")).current_dir(CHECKOUT));
    collect(&directory, in_tree_of(name, &directory, &format!("{PREPARE}{script}")))
}
