//! What keeps a deadline while the init is still PID 1. From the engine on, `pid1/` does.

mod emergency;
mod watcher;

pub use emergency::listen;
pub use watcher::watch;
