//! One conformance suite for both back ends, the tests of each back end's own behaviour, and the
//! tests of frames.

#![allow(clippy::unwrap_used, reason = "tests")]

mod conformance;
mod embedded;
mod frames;
mod full;
mod listeners;
mod loan;
mod messaging;
mod missed;
mod nats;
mod nats_limits;
mod nats_login;
mod outbox;
mod replaced;
mod support;
mod topics;
