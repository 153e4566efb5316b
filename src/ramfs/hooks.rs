//! Carries the host's hooks into the shutdown root.

use crate::hooks::carry::{self, Moment};
use crate::hooks::import::Importer;
use crate::hooks::tree::Tree;
use crate::hooks::{finalrd, pack};
use crate::options::Options;
use std::path::Path;

/// Adds the modules that apply and sets up finalrd's hooks. A bad one warns and is skipped.
pub fn add(root: &Path, options: &Options, is_for_shutdown: bool) {
    let (host, root) = (Tree::host(), Tree::at(root));
    if pack::is_running_packed() {
        if let Err(error) = carry::packed(&host, &root) {
            log::warn!("cannot copy the image's modules: {error:#}");
        }
        return;
    }
    // The host's modules count, even by their absence: those in an image are as old as the image.
    carry::forget_packed(&root);
    let mut importer = Importer::new(host.clone(), root);
    // A setup is any program of the host's, and may change more than the tree.
    if is_for_shutdown {
        finalrd::set_up(&host, &mut importer, options);
    }
    carry::modules(&host, &mut importer, Moment::Build);
}
