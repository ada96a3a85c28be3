//! What stands in for NATS in a program that was built without it. Every call fails, and says why.

use crate::backend::{Backend, BackendFuture, Receipt, Received, Settlement};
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

    fn refuse<T: Send + 'static>(&self) -> BackendFuture<'static, T> {
        let problem = "this program was built without the Cargo feature `nats`";
        Box::pin(std::future::ready(Err(QueueError::misconfigured(
            &self.url, problem,
        ))))
    }
}

impl Backend for WithoutNats {
    fn prepare<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        self.refuse()
    }

    fn send<'a>(&'a self, _: &'a str, _: &'a mut Vec<Message>) -> BackendFuture<'a, ()> {
        self.refuse()
    }

    fn max_message_bytes(&self) -> BackendFuture<'_, usize> {
        self.refuse()
    }

    fn keep_reserve(&self) -> BackendFuture<'_, ()> {
        self.refuse()
    }

    fn receive<'a>(&'a self, _: &'a str, _: Limits, _: Duration) -> BackendFuture<'a, Received> {
        self.refuse()
    }

    fn settle(&self, _: Vec<Receipt>, _: Settlement) -> BackendFuture<'_, ()> {
        self.refuse()
    }

    fn browse<'a>(&'a self, _: &'a str, _: u64, _: Limits) -> BackendFuture<'a, Vec<Queued>> {
        self.refuse()
    }

    fn remove<'a>(&'a self, _: &'a str, _: &'a [u64]) -> BackendFuture<'a, ()> {
        self.refuse()
    }

    fn purge<'a>(&'a self, _: &'a str) -> BackendFuture<'a, u64> {
        self.refuse()
    }

    fn backlog<'a>(&'a self, _: &'a str) -> BackendFuture<'a, Backlog> {
        self.refuse()
    }

    fn queue_names(&self) -> BackendFuture<'_, Vec<String>> {
        self.refuse()
    }

    fn subscribe<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        self.refuse()
    }

    fn subscription_offset(&self, _: &str) -> Option<u64> {
        None
    }

    fn unsubscribe<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        self.refuse()
    }

    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>> {
        self.refuse()
    }

    fn replies(self: Arc<Self>, _: String) -> BackendFuture<'static, BoxStream<'static, Message>> {
        self.refuse()
    }

    fn read_slot<'a>(&'a self, _: &'a str) -> BackendFuture<'a, (u64, Message)> {
        self.refuse()
    }

    fn replace_slot<'a>(&'a self, _: &'a str, _: u64, _: Message) -> BackendFuture<'a, bool> {
        self.refuse()
    }

    fn findings(&self) -> BackendFuture<'_, Vec<Finding>> {
        self.refuse()
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}
