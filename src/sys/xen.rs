//! Whether Linux runs on the Xen hypervisor.

pub fn is_running() -> bool {
    std::fs::read("/sys/hypervisor/type").is_ok_and(|name| name.starts_with(b"xen"))
}
