//! Sending one mail to one recipient.

mod client;
mod connector;
mod login;
mod mail;
mod oauth;
mod reply;

pub use client::Smtp;
pub use mail::{Body, Mail, Mailbox};
