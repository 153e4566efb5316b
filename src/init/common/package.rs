//! What our own packages install, which `install` then need not write.

use crate::fs::Tree;
use crate::init::setup::Setup;

/// Where a package puts the executable, and how the files in `packaging/` name it.
pub const EXECUTABLE: &str = "/usr/bin/pivotdown";

/// The directory in which a package has put our units, if one is installed.
pub fn unit_directory(root: &Tree) -> Option<&'static str> {
    ["/usr/lib/systemd/system", "/lib/systemd/system"].into_iter().find(|directory| {
        root.exists(format!("{directory}/pivotdown.service")) && root.exists(EXECUTABLE)
    })
}

pub fn is_installed(root: &Tree) -> bool {
    unit_directory(root).is_some()
}

/// The text of a file from `packaging/`, made to run the executable where it really is.
pub fn with_executable(text: &str, setup: &Setup) -> String {
    text.replace(EXECUTABLE, &setup.executable)
}
