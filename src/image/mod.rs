//! Finds an initramfs and reads it.
