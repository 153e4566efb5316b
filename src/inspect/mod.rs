//! What the next shutdown would do, found out without changing anything.

pub mod check;
pub mod plan;

fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}
