//! The handle that applications use, and events as JSON.

#![allow(clippy::unwrap_used, reason = "tests")]

mod embedding;
mod handler;
mod json;
