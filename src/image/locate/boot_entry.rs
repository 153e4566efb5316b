//! Parses an entry of the Boot Loader Specification: `loader/entries/*.conf`.

#[derive(Debug, Default, PartialEq, Eq)]
pub struct BootEntry {
    pub version: Vec<u8>,
    /// A kernel, or a unified kernel image.
    pub kernel: Vec<u8>,
    pub initrds: Vec<Vec<u8>>,
    pub options: Vec<Vec<u8>>,
}

impl BootEntry {
    pub fn parse(text: &[u8]) -> Self {
        let mut entry = Self::default();
        for line in text.split(|&byte| byte == b'\n') {
            let mut words = words(line);
            let Some(key) = words.next() else { continue };
            // Skip unexpanded GRUB variables, such as Fedora's `$kernelopts`.
            let mut values = words.filter(|word| !word.starts_with(b"$")).map(Vec::from);
            match key {
                b"version" => entry.version = values.next().unwrap_or_default(),
                b"linux" | b"efi" | b"uki" => entry.kernel = values.next().unwrap_or_default(),
                b"initrd" => entry.initrds.extend(values),
                b"options" => entry.options.extend(values),
                _ => {}
            }
        }
        entry
    }
}

pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}
