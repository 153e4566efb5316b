//! Each shell, with the packaged file, completes a command and an option.

use crate::{BUILT, output_of};
use std::process::Command;

const TYPED_AND_OFFERED: [(&str, &str); 2] =
    [("pivotdown unin", "uninstall"), ("pivotdown install --eng", "--engine")];

/// `script` gets the file and the line, and prints what the shell offers.
fn assert_completes(shell: &[&str], script: &str, file: &str) {
    let home = tempfile::tempdir().unwrap();
    for (typed, offered) in TYPED_AND_OFFERED {
        let mut command = Command::new("timeout");
        command.arg("120").args(shell).arg(script).env("HOME", home.path()).env("LINE", typed);
        let offers = output_of(command.env("FILE", BUILT.tree.join("usr/share").join(file)));
        assert!(offers.contains(offered), "{typed}: {offers:?}");
        assert!(!offers.contains("restore") && !offers.contains("--root"), "{typed}: {offers:?}");
    }
}

#[test]
fn bash() {
    let script = r#". "$FILE"
        COMP_WORDS=($LINE) COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        _pivotdown pivotdown "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}""#;
    assert_completes(&["bash", "-c"], script, "bash-completion/completions/pivotdown");
}

#[test]
fn zsh() {
    // zsh completes only on a terminal. Ctrl-A and `echo` then print the completed line.
    let script = r#"zmodload zsh/zpty
        zpty shell zsh -fi
        zpty -w shell 'bindkey -e; fpath+=(${FILE:h}); autoload compinit; compinit -uD; PS1=$((6*7))">"'
        zpty -r shell seen '*42>*'
        zpty -w shell "$LINE"$'\t\C-aecho $((7*7)) \C-e $((8*8))'
        zpty -r shell seen '*49 pivotdown*64*'
        print -r -- "$seen""#;
    assert_completes(&["zsh", "-fc"], script, "zsh/site-functions/_pivotdown");
}

#[test]
fn fish() {
    let script = "source $FILE; complete --do-complete $LINE";
    assert_completes(&["fish", "-Nc"], script, "fish/vendor_completions.d/pivotdown.fish");
}
