//! Sending mail.

mod client;
mod connection;
mod connector;
mod login;
mod mail;
mod mailbox;
mod oauth;
mod reply;

pub use client::Smtp;
pub use mail::{Body, Mail};
pub use mailbox::Mailbox;
