//! The imports of `src/` point down the table in the architecture page, and form no ring.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The entries of `src/` in the table's order, without `/` or `.rs`.
fn layers() -> Vec<String> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/contributing/architecture.md"));
    let page = page.unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| In `src/`")).skip(2);
    let cells = table.map_while(|row| row.split('|').nth(1));
    let names = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    names.map(|name| name.trim_end_matches('/').trim_end_matches(".rs").to_owned()).collect()
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn module_name(path: &Path) -> String {
    path.file_stem().unwrap().to_str().unwrap().to_owned()
}

/// A file without its comments and tests, or nothing if all of it is tests.
fn code_of(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap_or_default();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    let is_test = file.iter().any(|name| name == "tests" || name == "tests.rs");
    code.filter(|line| !is_test && !line.trim_start().starts_with("//")).collect()
}

fn code_below(path: &Path) -> String {
    if path.is_dir() {
        entries(path).iter().map(|it| code_below(it)).collect()
    } else {
        code_of(path)
    }
}

/// The names that follow `prefix` in paths: `a` and `b` in `prefix{a::x, b}`.
fn names_after(prefix: &str, code: &str) -> BTreeSet<String> {
    let first_word = |text: &str| -> String {
        text.trim_start().chars().take_while(|it| it.is_alphanumeric() || *it == '_').collect()
    };
    let mut names = BTreeSet::new();
    for rest in code.split(prefix).skip(1) {
        let list = rest.strip_prefix('{').map_or("", |list| list.split('}').next().unwrap());
        names.extend(list.split(',').chain([rest]).map(first_word));
    }
    names.remove("");
    names
}

/// A module that can reach itself, if there is one.
fn find_ring(imports: &BTreeMap<String, BTreeSet<String>>) -> Option<&String> {
    imports.keys().find(|&start| {
        let mut seen = BTreeSet::new();
        let mut open: Vec<_> = imports[start].iter().collect();
        while let Some(name) = open.pop() {
            if seen.insert(name) {
                open.extend(imports.get(name).into_iter().flatten());
            }
        }
        seen.contains(start)
    })
}

/// What each file of `directory` takes from its siblings, also through their parent's imports.
fn sibling_imports(directory: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let parent = code_of(&directory.join("mod.rs")) + &code_of(&directory.with_extension("rs"));
    let mut files = entries(directory);
    files.retain(|path| !path.ends_with("mod.rs"));
    let siblings: BTreeSet<String> = files.iter().map(|path| module_name(path)).collect();
    let defined_in = |name: &String| {
        let exports = |it: &&String| names_after(&format!("use {it}::"), &parent).contains(name);
        siblings.get(name).or_else(|| siblings.iter().find(exports)).cloned()
    };
    let absolute = format!("crate::{}::", module_name(directory));
    let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
    for path in &files {
        let own = module_name(path);
        let mut names = names_after("super::", &code_of(path));
        names.extend(names_after("super::", &code_of(&path.join("mod.rs"))));
        names.extend(names_after(&absolute, &code_below(path)));
        let others = names.iter().filter_map(defined_in).filter(|it| *it != own);
        imports.entry(own.clone()).or_default().extend(others);
    }
    imports
}

#[test]
fn imports_point_down_the_table() {
    let layers = layers();
    for path in entries(&Path::new(ROOT).join("src")) {
        let name = module_name(&path);
        let position = layers.iter().position(|it| *it == name);
        let position = position.unwrap_or_else(|| panic!("the table lacks {name}"));
        for imported in names_after("crate::", &code_below(&path)) {
            assert!(layers[position..].contains(&imported), "{name} imports {imported}");
        }
    }
}

#[test]
fn the_files_of_a_directory_form_no_ring() {
    let mut directories = entries(&Path::new(ROOT).join("src"));
    let mut import_count = 0;
    while let Some(directory) = directories.pop() {
        if directory.is_dir() {
            let imports = sibling_imports(&directory);
            assert_eq!(find_ring(&imports), None, "in {}: {imports:#?}", directory.display());
            import_count += imports.values().flatten().count();
            directories.extend(entries(&directory));
        }
    }
    assert!(import_count > 100, "only {import_count} imports were seen");
}

#[test]
fn a_ring_through_the_parents_exports_is_found() {
    let directory = tempfile::tempdir().unwrap();
    let write = |name, code| fs::write(directory.path().join(name), code).unwrap();
    write("mod.rs", "pub use one::{First, Other};");
    write("one.rs", "use super::two::Second;");
    write("two.rs", "");
    assert_eq!(find_ring(&sibling_imports(directory.path())), None);
    write("two.rs", "use super::{Unknown, Other};");
    assert_eq!(find_ring(&sibling_imports(directory.path())), Some(&"one".to_owned()));
}
