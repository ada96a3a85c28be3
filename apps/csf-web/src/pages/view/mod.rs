//! The building blocks of a page. They hold only plain text, which the templates escape, so none of
//! them can carry markup.

mod chart;
mod form;
mod format;
mod link;
mod menu;
mod page;
mod table;

pub(super) use super::error::{PageError, ShowCause};
pub(super) use chart::{BarCounts, Chart};
pub(super) use form::{Field, Form};
pub(super) use format::{format_duration, format_time};
pub(super) use link::Link;
pub(super) use menu::home_of;
pub(super) use page::{Page, Part, Step};
pub(super) use table::{Cell, Table};
