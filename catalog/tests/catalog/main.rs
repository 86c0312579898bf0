//! The catalog through its public API.

// The helpers are test code too, but clippy exempts only functions marked as tests.
#![allow(clippy::unwrap_used)]

mod endpoints;
mod fixture;
mod lifecycle;
mod locations;
mod places;
mod policies;
mod postgres;
mod principals;
mod privileges;
mod store;
