//! File system calls that `nix` lacks.
