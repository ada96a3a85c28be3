//! The stand-in for NATS in a program that was built without the Cargo feature `nats`. Every call
//! fails with an error that says so.

use crate::backend::{Backend, BackendFuture, Leased, Receipt, Settlement, SlotContent};
use crate::{Backlog, Limits, Message, QueueError, Queued};
use csf_core::Finding;
use csf_core::settings::QueueSettings;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use std::sync::Arc;
use std::time::Duration;

pub(crate) struct WithoutNats {
    url: String,
}

impl WithoutNats {
    pub(crate) fn new(settings: &QueueSettings) -> Self {
        Self {
            url: settings.url.to_string(),
        }
    }

    fn unsupported<T: Send + 'static>(&self) -> BackendFuture<'static, T> {
        let problem = "this program was built without the Cargo feature `nats`";
        let error = QueueError::misconfigured(&self.url, problem);
        Box::pin(std::future::ready(Err(error)))
    }
}

impl Backend for WithoutNats {
    fn prepare<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        self.unsupported()
    }

    fn send<'a>(&'a self, _: &'a str, _: &'a mut Vec<Message>) -> BackendFuture<'a, ()> {
        self.unsupported()
    }

    fn max_message_bytes(&self) -> BackendFuture<'_, usize> {
        self.unsupported()
    }

    fn refill_reserve(&self) -> BackendFuture<'_, ()> {
        self.unsupported()
    }

    fn receive<'a>(&'a self, _: &'a str, _: Limits, _: Duration) -> BackendFuture<'a, Vec<Leased>> {
        self.unsupported()
    }

    fn settle(&self, _: Vec<Receipt>, _: Settlement) -> BackendFuture<'_, ()> {
        self.unsupported()
    }

    fn browse<'a>(&'a self, _: &'a str, _: u64, _: Limits) -> BackendFuture<'a, Vec<Queued>> {
        self.unsupported()
    }

    fn remove<'a>(&'a self, _: &'a str, _: &'a [u64]) -> BackendFuture<'a, ()> {
        self.unsupported()
    }

    fn purge<'a>(&'a self, _: &'a str) -> BackendFuture<'a, u64> {
        self.unsupported()
    }

    fn backlog<'a>(&'a self, _: &'a str) -> BackendFuture<'a, Backlog> {
        self.unsupported()
    }

    fn queue_names(&self) -> BackendFuture<'_, Vec<String>> {
        self.unsupported()
    }

    fn subscribe<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        self.unsupported()
    }

    fn subscription_offset(&self, _: &str) -> Option<u64> {
        None
    }

    fn unsubscribe<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        self.unsupported()
    }

    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>> {
        self.unsupported()
    }

    fn replies(self: Arc<Self>, _: String) -> BackendFuture<'static, BoxStream<'static, Message>> {
        self.unsupported()
    }

    fn read_slot<'a>(&'a self, _: &'a str) -> BackendFuture<'a, SlotContent> {
        self.unsupported()
    }

    fn replace_slot<'a>(&'a self, _: &'a str, _: u64, _: Message) -> BackendFuture<'a, bool> {
        self.unsupported()
    }

    fn findings(&self) -> BackendFuture<'_, Vec<Finding>> {
        self.unsupported()
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}
