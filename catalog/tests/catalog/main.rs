//! The catalog through its public API.

// The helpers are test code too, but clippy exempts only functions marked as tests.
#![allow(clippy::unwrap_used)]

mod fixture;
mod lifecycle;
mod locations;
mod policies;
mod principals;
mod privileges;
mod store;
