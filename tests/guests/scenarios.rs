//! The scenarios of docs/contributing/scenarios.md. What happens inside the guest is in `scenarios/scripts/`.

/// Makes three tests of each scenario. Its attributes go to the first; the others are always slow.
macro_rules! scenarios {
    ($($(#[$attribute:meta])* $name:ident: $scenario:expr;)*) => {$(
        mod $name {
            use super::*;
            use crate::scenarios::scenario::Route;

            const SCENARIO: Scenario = Scenario { name: stringify!($name), ..$scenario };

            #[test]
            $(#[$attribute])*
            fn stage() {
                SCENARIO.passes(Route::Stage);
            }

            #[test]
            #[ignore = "slow"]
            fn engine() {
                SCENARIO.passes(Route::Engine);
            }

            #[test]
            #[ignore = "slow"]
            fn control() {
                SCENARIO.fails_without_teardown();
            }
        }
    )*};
}

mod no_harm;
mod released;
mod scenario;
mod slow;
mod stuck;
