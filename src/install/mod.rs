//! Puts pivotdown in force on a machine, and takes it out again.
