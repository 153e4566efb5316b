//! The scenarios of docs/contributing/scenarios.md. What happens inside the guest is in `scenarios/scripts/`.

/// Makes three tests of each scenario.
macro_rules! scenarios {
    ($($name:ident: $scenario:expr;)*) => {$(
        mod $name {
            use super::*;
            use crate::scenarios::scenario::Route;

            const SCENARIO: Scenario = Scenario { name: stringify!($name), ..$scenario };

            #[test]
            fn stage() {
                SCENARIO.passes(Route::Stage);
            }

            #[test]
            fn engine() {
                SCENARIO.passes(Route::Engine);
            }

            #[test]
            fn control() {
                SCENARIO.fails_without_teardown();
            }
        }
    )*};
}

mod no_harm;
mod patience;
mod released;
mod scenario;
mod slow;
mod stuck;
