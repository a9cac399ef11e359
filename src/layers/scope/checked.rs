//! The forms of spawning and joining that need only `From<ContextError>`.
