//! The commands that the manual shows, for tests to run.

use std::path::Path;

/// The `sh` blocks under a heading of a page. Guests run them as root, so `sudo` is dropped.
#[track_caller]
pub fn shown(page: &str, heading: &str) -> Vec<String> {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let section = text.split("\n## ").find_map(|it| it.strip_prefix(heading)?.strip_prefix('\n'));
    let Some(section) = section else { panic!("{page} has no heading {heading:?}") };
    let blocks = section.split("```sh\n").skip(1).filter_map(|rest| rest.split_once("```"));
    blocks.map(|(block, _)| block.replace("sudo ", "")).collect()
}
