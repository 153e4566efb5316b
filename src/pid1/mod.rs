//! The engine and the stage.
