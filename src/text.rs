//! Escapes names and messages from outside, so that they are safe to show, and other text helpers.

use std::ffi::OsStr;

use std::os::unix::ffi::OsStrExt;

/// One line of text: control characters and bytes that are not UTF-8 become `\xNN`.
///
/// Escaping twice changes nothing more, so every layer that prints may do it.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if controls_terminal(character) {
                push_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        push_hex(&mut text, chunk.invalid());
    }
    text
}

/// [`escape`] for a path or an argument.
pub fn show(name: impl AsRef<OsStr>) -> String {
    escape(name.as_ref().as_bytes())
}

/// `a, b and 7 more`
pub fn list(names: &[String], max_names: usize) -> String {
    match names.split_at_checked(max_names) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", first.join(", "), rest.len())
        }
        _ => names.join(", "),
    }
}

/// What follows the first occurrence of `part` in `text`.
pub fn after<'a>(text: &'a [u8], part: &[u8]) -> Option<&'a [u8]> {
    (0..=text.len()).find_map(|start| text[start..].strip_prefix(part))
}

fn controls_terminal(character: char) -> bool {
    // The ranges are the line separators and the marks that reverse the direction of text.
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        text.push_str(&format!("\\x{byte:02x}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_text_and_escapes_the_rest() {
        assert_eq!(escape("/mnt/a b/é".as_bytes()), "/mnt/a b/é");
        assert_eq!(escape(b"a\n\x1b[2J\xff\xc2\x9b"), r"a\x0a\x1b[2J\xff\xc2\x9b");
    }

    #[test]
    fn any_bytes_become_stable_printable_text() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let bytes: Vec<u8> = (0..random.usize(..24)).map(|_| random.u8(..)).collect();
            let text = escape(&bytes);
            assert!(!text.chars().any(char::is_control), "{text:?}");
            assert_eq!(escape(text.as_bytes()), text);
        }
    }
}
