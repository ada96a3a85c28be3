//! Sending one mail to one recipient.

mod client;
mod mail;
mod oauth;

pub use client::Smtp;
pub use mail::{Body, Mail, Mailbox};
