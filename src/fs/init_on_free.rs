//! Whether the kernel clears memory as it is freed.

use super::sysfs::text_attribute;

/// Whether the kernel was told to clear each page as it is freed, which it can from Linux 5.3.
/// A kernel that does so by default does not show it, and then only some time is wasted.
pub fn is_on() -> bool {
    let release = text_attribute("/proc/sys/kernel/osrelease").unwrap_or_default();
    has_init_on_free(&text_attribute("/proc/cmdline").unwrap_or_default(), &release)
}

fn has_init_on_free(command_line: &str, release: &str) -> bool {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|it| it.parse().ok());
    let is_known = [numbers.next().flatten(), numbers.next().flatten()] >= [Some(5_u32), Some(3)];
    // What follows `--` is for the init.
    let words = command_line.split_ascii_whitespace().take_while(|word| *word != "--");
    let value = words.filter_map(|word| word.strip_prefix("init_on_free=")).last();
    is_known && matches!(value, Some("1" | "y" | "Y" | "yes" | "on"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn init_on_free_counts_only_where_the_kernel_obeys_it() {
        for (command_line, release, expected) in [
            ("ro init_on_free=1", "6.12.3-amd64", true),
            ("init_on_free=on", "5.10.0", true),
            ("init_on_free=1 init_on_free=0", "6.1.0", false),
            ("ro -- init_on_free=1", "6.1.0", false),
            ("init_on_free=1", "4.19.0", false),
            ("init_on_alloc=1", "6.1.0", false),
        ] {
            assert_eq!(has_init_on_free(command_line, release), expected, "{command_line}");
        }
    }
}
