//! Copies the modules of a host into a root, with all that they need there.

use super::catalog::{self, Module, Needs};
use super::condition::Moment;
use super::{Obstacle, finalrd, runnable, shipped};
use crate::fs::Tree;
use crate::programs::Copier;
use crate::text::show;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::fs;
use std::path::Path;

/// Where they are in a shutdown root.
pub const MODULES: &str = "/pivotdown/modules";

/// Returns the names of those that apply and were copied. A bad one warns and is left out.
pub fn modules(host: &Tree, copier: &mut Copier, moment: Moment) -> Vec<String> {
    let add = |module: Module| {
        let name = module.hook_name();
        let warnings = runnable(&name, copy_if_it_applies(host, &module, copier, moment))?;
        warnings.iter().for_each(|warning| log::warn!("hook {name} {warning}"));
        Some(show(&module.name))
    };
    catalog::all(host).into_iter().filter_map(add).collect()
}

/// What goes wrong in copying a hook.
#[derive(Debug, Serialize, Deserialize)]
pub struct CopyProblem {
    pub hook: String,
    /// Otherwise the hook runs without one of its optional files.
    pub is_refused: bool,
    pub cause: String,
}

/// Copies every hook as a restore would, into a root that is thrown away. No setup is run.
pub fn try_all(host: &Tree, copier: &mut Copier) -> Vec<CopyProblem> {
    let mut problems = Vec::new();
    let mut add = |hook: String, copied: Result<Vec<String>, Obstacle>| {
        let (is_refused, causes) = match copied {
            Ok(warnings) => (false, warnings),
            Err(Obstacle::Refused(cause)) => (true, vec![cause]),
            Err(Obstacle::Skipped(_)) => return,
        };
        let problem = |cause| CopyProblem { hook: hook.clone(), is_refused, cause };
        problems.extend(causes.into_iter().map(problem));
    };
    for (path, verdict) in finalrd::all(host) {
        let copied = verdict.and_then(|()| finalrd::copy(host, &path, copier));
        add(finalrd::hook_name(&path), copied.map(|()| Vec::new()));
    }
    for module in catalog::all(host) {
        add(module.hook_name(), copy_if_it_applies(host, &module, copier, Moment::Build));
    }
    problems
}

/// Returns a warning for each optional file that could not be copied.
fn copy_if_it_applies(
    host: &Tree,
    module: &Module,
    copier: &mut Copier,
    moment: Moment,
) -> Result<Vec<String>, Obstacle> {
    Ok(copy(host, module, &module.needs(copier.source(), moment)?, copier)?)
}

fn copy(host: &Tree, module: &Module, needs: &Needs, copier: &mut Copier) -> Result<Vec<String>> {
    for program in &needs.programs {
        copier.add_program(program)?;
    }
    for file in &needs.files {
        copier.add_files(file)?;
    }
    let failures = needs.optional_files.iter().filter_map(|file| copier.add_files(file).err());
    let warnings = failures.map(|error| format!("goes without a file: {error:#}")).collect();
    let target = Path::new(MODULES).join(&module.name);
    let copied = match &module.directory {
        Some(directory) => copier.add_from(host, directory, &target),
        None => shipped::files_of(&show(&module.name)).try_for_each(|(name, file)| {
            copier.add_text(file.content, &target.join(name), file.mode)
        }),
    };
    copied.inspect_err(|_| drop(fs::remove_dir_all(copier.root().join(&target))))?;
    Ok(warnings)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;
    use crate::hooks::{Phase, find};

    #[test]
    fn a_module_that_cannot_be_copied_whole_is_left_out_alone() {
        let (host, root) = (Fixture::new(), Fixture::new());
        for name in ["crlf", "good", "loose", "unrun"] {
            host.module(&format!("/usr/lib/pivotdown/modules/{name}"), "phase = last");
        }
        host.put("/usr/lib/pivotdown/modules/crlf/run", "#!/bin/sh\r\n");
        host.put("/usr/lib/pivotdown/modules/loose/z", "");
        host.chmod("/usr/lib/pivotdown/modules/loose/z", 0o666);
        host.put("/usr/lib/pivotdown/modules/unrun/run", "echo no first line\n");
        let mut copier = Copier::new(Tree::host(), root.clone());
        assert_eq!(modules(&host, &mut copier, Moment::Build), ["good"]);
        let found: Vec<_> = find(root.root(), Phase::Last).into_iter().map(|it| it.name).collect();
        assert_eq!(found, ["50-good"]);
    }
}
