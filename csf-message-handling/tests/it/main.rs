//! The handle that applications use, and events as JSON.

#![allow(clippy::unwrap_used, reason = "tests")]

mod embedding;
mod fixture;
mod handler;
mod json;
