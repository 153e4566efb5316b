//! `--help`, the man pages and the other pages, checked against the code.

use crate::{BUILT, CHECKOUT, EXECUTABLE, output_of, source};
use pivotdown::manual::{DEFINITIONS, command};
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

/// The packaged page as plain text, in long lines. mandoc must have no warning.
fn man(name: &str) -> String {
    let section = name.rsplit('.').next().unwrap();
    let page = BUILT.tree.join(format!("usr/share/man/man{section}/{name}.gz"));
    let script = r#"zcat "$0" | mandoc -T ascii -O width=999 -W warning | sed 's/.\x08//g'"#;
    let text = output_of(Command::new("bash").args(["-o", "pipefail", "-c", script]).arg(page));
    assert!(!text.contains("@\n") && text.contains("SEE ALSO"), "{text}");
    text
}

fn long_options(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_lowercase() && letter != '-');
    words.filter(|word| word.starts_with("--") && word.len() > 3).collect()
}

fn help(command: &str) -> String {
    output_of(Command::new(EXECUTABLE).arg("help").args(command.split_whitespace()))
}

fn visible_commands() -> Vec<String> {
    let program = command();
    let visible = program.get_subcommands().filter(|it| !it.is_hide_set());
    visible.map(|it| it.get_name().to_owned()).collect()
}

#[test]
fn every_help_has_examples_that_parse() {
    for name in visible_commands().iter().map(String::as_str).chain([""]) {
        let help = help(name);
        let Some((_, examples)) = help.split_once("\nExample") else { panic!("{help}") };
        let calls: Vec<Vec<&str>> = (examples.split(['\n', '&', '|', '>', '#']).skip(1))
            .map(str::split_whitespace)
            .map(|words| words.skip_while(|word| !["pivotdown", "shutdown"].contains(word)))
            .map(|words| words.filter(|word| *word != "pivotdown").collect())
            .collect();
        assert!(calls.iter().any(|call| name.is_empty() || call.first() == Some(&name)), "{help}");
        // The engine reads its own arguments, and takes any.
        for call in calls.iter().filter(|call| !matches!(call[..], [] | ["engine" | "help", ..])) {
            let parsed = command().try_get_matches_from(["pivotdown"].iter().chain(call));
            assert!(parsed.is_ok(), "{call:?}: {parsed:?}");
        }
    }
}

#[test]
fn the_man_pages_have_every_command_and_option() {
    let main = man("pivotdown.8");
    for name in visible_commands().into_iter().filter(|name| name != "engine") {
        let page = match main.split_once(&format!("\n   {name}")) {
            Some(_) if name == "shutdown" => man("pivotdown-shutdown.8"),
            Some((_, rest)) => {
                let lines = rest.lines().skip(1);
                lines.take_while(|line| line.is_empty() || line.starts_with("    ")).collect()
            }
            None => panic!("pivotdown(8) lacks {name}"),
        };
        let help = help(&name);
        let missing = &long_options(&help) - &long_options(&page);
        assert!(missing.iter().all(|option| *option == "--help"), "{name}: {missing:?}");
    }
    let settings = man("pivotdown.conf.5");
    for option in DEFINITIONS {
        assert!(
            settings.contains(&format!("{}{}", option.name, option.argument)),
            "{}",
            option.name
        );
    }
}

#[test]
fn the_page_of_the_engine_has_the_options_that_it_reads() {
    let parser = source("src/pid1/invocation.rs");
    let mut read = long_options(parser.split("#[cfg(test)]").next().unwrap());
    read.remove("--help");
    let page = man("pivotdown-engine.8");
    let mut listed = long_options(&page);
    // That one is `install`'s.
    listed.remove("--engine");
    assert_eq!(listed, read);
}

#[test]
fn the_page_of_the_modules_has_the_keys_that_a_manifest_takes() {
    let parser = source("src/hooks/manifest.rs");
    let keys = parser.split_once("const KEYS: &str =").unwrap().1.split('"').nth(1).unwrap();
    let page = source("packaging/man/pivotdown-module.5").replace("\\-", "-");
    let section = page.split(".SH ").find(|section| section.starts_with("KEYS")).unwrap();
    let listed = section.split(".TP\n.B ").skip(1).filter_map(|item| item.lines().next());
    assert_eq!(listed.collect::<Vec<_>>().join(", "), keys);
    assert!(man("pivotdown-module.5").contains("optional-files"));
}

#[test]
fn every_unit_has_a_page() {
    for unit in fs::read_dir(BUILT.tree.join("usr/lib/systemd/system")).unwrap().flatten() {
        let (name, text) = (unit.file_name(), fs::read_to_string(unit.path()).unwrap());
        let page = man(&format!("{}.8", name.to_string_lossy()));
        assert!(page.contains(name.to_str().unwrap()), "{page}");
        let named = text.split_once("Documentation=man:").unwrap().1.split_once("(8)").unwrap().0;
        assert_eq!(man(&format!("{named}.8")), page);
    }
}

/// The path and the text of each Markdown page.
fn pages() -> Vec<(String, String)> {
    let mut find = Command::new("find");
    let paths = output_of(find.args(["README.md", "docs", "-name", "*.md"]).current_dir(CHECKOUT));
    paths.lines().map(|path| (path.to_owned(), source(path))).collect()
}

#[test]
fn every_option_that_a_page_shows_exists() {
    let (program, mut seen) = (command(), 0);
    for (path, text) in pages() {
        for call in text.split("pivotdown ").skip(1) {
            let call = call.split(['`', '\n', '&', '|', ';', '#']).next().unwrap();
            let name = call.split(' ').next().unwrap();
            let Some(command) = program.find_subcommand(name).filter(|_| name != "engine") else {
                continue;
            };
            for option in long_options(call).into_iter().filter(|option| *option != "--help") {
                let exists = command.get_arguments().any(|it| it.get_long() == Some(&option[2..]));
                assert!(exists, "{path}: pivotdown {call}");
                seen += 1;
            }
        }
    }
    assert!(seen > 5, "{seen}");
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
    };
    let mut broken = Vec::new();
    for (path, text) in pages() {
        let page = Path::new(CHECKOUT).join(&path);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = |text: String| {
                text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            if !target.exists()
                || !(wanted.is_empty() || fs::read_to_string(target).is_ok_and(has_heading))
            {
                broken.push(format!("{path}: {link}"));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}
