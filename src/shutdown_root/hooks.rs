//! Copies the host's hooks into the shutdown root.

use crate::fs::Tree;
use crate::hooks::{Moment, copy, finalrd, packed};
use crate::options::Options;
use crate::pack;
use crate::programs::Copier;
use std::path::Path;

/// Adds the modules that apply and sets up finalrd's hooks. A bad one warns and is skipped.
pub fn add(root: &Path, options: &Options, is_for_shutdown: bool) {
    let (host, root) = (Tree::host(), Tree::at(root));
    if pack::is_running_packed() {
        if let Err(error) = packed::copy_from_image(&host, &root) {
            log::warn!("cannot copy the image's modules: {error:#}");
        }
        return;
    }
    // Modules that were packed into the image are as old as it is, so only the host's count.
    packed::remove(&root);
    let mut copier = Copier::new(host.clone(), root);
    // A finalrd hook's `setup` may change more than the tree, so `restore --dest` does not run it.
    if is_for_shutdown {
        finalrd::set_up(&host, &mut copier, options);
    }
    copy::modules(&host, &mut copier, Moment::Build);
}
