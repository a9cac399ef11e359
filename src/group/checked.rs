//! Spawning so that a skipped task is an error.
