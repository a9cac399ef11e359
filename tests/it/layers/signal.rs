//! Contexts that a signal cancels.
