//! For errors that must not stop a shutdown, and that `rd.debug` should still show.

use std::fmt::Display;

pub trait Tolerate<T> {
    /// Logs an error at debug level, as "cannot WHAT: ERROR", and goes on.
    fn tolerate(self, what: impl Display) -> Option<T>;
}

impl<T, E: Display> Tolerate<T> for Result<T, E> {
    fn tolerate(self, what: impl Display) -> Option<T> {
        self.inspect_err(|error| log::debug!("cannot {what}: {error:#}")).ok()
    }
}
