//! The event log, and what became of one event.

use super::{PAGE, Shown, connect_for, level_fields, patience};
use crate::pages::input::{Input, escaped};
use crate::pages::view::{Cell, Field, Form, Page, Part, Refusal, Table, when};
use crate::server::{App, Shared};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use csf_core::Timestamp;
use csf_core::internal::tables::EVENT_LOG;
use csf_core::internal::{SettingsExt, TimestampExt};
use csf_data_access::internal::{ConnectionExt, TableExt, containing};
use csf_data_access::{DataAccessError, Dialect, Row, Value};
use csf_message_handling::{EventId, Lane};
use csf_notification::TraceEntry;
use csf_notification::internal::HistoryWithin;
use std::time::{Duration, Instant};

const PATH: &str = "/console/events";
const COLUMNS: &str =
    "{time}, {event_id}, {severity}, {code}, {class}, {source}, {message}, {event_type}";

/// Only the time has an index, so a filter that matches little reads on a stretch at a time until
/// its time is up.
const STRETCH: usize = 5000;

/// A place in the log: a time and an id.
type Place = (Timestamp, String);

/// Conditions with their values, which follow the two of a place.
#[derive(Clone, Default)]
struct Conditions(String, Vec<Value>);

impl Conditions {
    fn and(&mut self, condition: &str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            self.1.push(value.into());
            self.0 += &format!(
                " AND {}",
                condition.replace('?', &format!("${}", self.1.len() + 2))
            );
        }
    }
}

struct Search {
    before: Place,
    /// The start of the time that is asked for.
    range: Conditions,
    /// That, and the rest.
    filter: Conditions,
    patience: Duration,
}

fn place(row: &Row) -> Option<Place> {
    let time = if let Some(Value::Time(time)) = row.values().first() {
        *time
    } else {
        Timestamp::from_sql(&row.text(0)?)?
    };
    Some((time, row.text(1)?.into()))
}

impl Search {
    fn read(query: &Input, dialect: Dialect) -> Result<Self, String> {
        let mut range = Conditions::default();
        range.and("{time} >= ?", query.time("from")?);
        let (mut filter, like) = (
            range.clone(),
            if dialect == Dialect::Postgres {
                "ILIKE"
            } else {
                "LIKE"
            },
        );
        filter.and("{severity} = ?", query.get("severity"));
        filter.and("{class} = ?", query.get("class"));
        filter.and("{code} = ?", query.code()?);
        filter.and(
            &format!("{{source}} {like} ? ESCAPE '\\'"),
            query.get("source").map(containing),
        );
        filter.and(
            &format!("{{message}} {like} ? ESCAPE '\\'"),
            query.get("q").map(containing),
        );
        let given = query
            .get("before")
            .and_then(|place| place.split_once('_'))
            .and_then(|(time, id)| Some((Timestamp::from_micros(time.parse().ok()?), id.into())));
        let before = given.unwrap_or((
            query
                .time("to")?
                .unwrap_or(Timestamp::from_micros(i64::MAX)),
            String::new(),
        ));
        Ok(Self {
            before,
            range,
            filter,
            patience: patience(query),
        })
    }

    /// Up to a page of events, and where to go on unless the log has ended.
    async fn run(mut self, shared: &Shared) -> Result<(Vec<Row>, Option<Place>), DataAccessError> {
        let (mut connection, started, mut found) = (
            connect_for(shared, EVENT_LOG.name()).await?,
            Instant::now(),
            Vec::new(),
        );
        let table = connection.table(EVENT_LOG.name()).await?;
        let (order, rest) = (
            "ORDER BY {time} DESC, {event_id} DESC",
            format!(
                "FROM {{}} WHERE ({{time}}, {{event_id}}) < ($1, $2){}",
                self.range.0
            ),
        );
        let matches = table.sql(&format!(
            "SELECT * FROM (SELECT {COLUMNS} {rest} {order} LIMIT {STRETCH}) AS stretch WHERE 1 = 1{} {order} LIMIT {}",
            self.filter.0,
            PAGE + 1
        ))?;
        let end = table.sql(&format!(
            "SELECT {{time}}, {{event_id}} {rest} {order} LIMIT 1 OFFSET {}",
            STRETCH - 1
        ))?;
        loop {
            let values = |conditions: &Conditions| {
                [
                    &[self.before.0.into(), self.before.1.as_str().into()],
                    &conditions.1[..],
                ]
                .concat()
            };
            found.extend(connection.query(&matches, &values(&self.filter)).await?);
            if found.len() > PAGE {
                found.truncate(PAGE);
                let next = found.last().and_then(place);
                return Ok((found, next));
            }
            match connection
                .query(&end, &values(&self.range))
                .await?
                .first()
                .and_then(place)
            {
                Some(next) if started.elapsed() < self.patience => self.before = next,
                next => return Ok((found, next)),
            }
        }
    }
}

fn text(row: &Row, position: usize) -> String {
    row.text(position).unwrap_or_default().into()
}

pub(super) async fn list(State(shared): App, query: Input) -> Result<Page, Refusal> {
    if let Some(id) = query.get("q").and_then(|text| text.parse::<EventId>().ok()) {
        return show(State(shared), Path(id.to_string()), query).await;
    }
    let rest = [
        Field::text("code", "Code"),
        Field::text("source", "Source"),
        Field::new("datetime-local", "from", "From"),
        Field::new("datetime-local", "to", "To"),
    ];
    let fields = [Field::new("search", "q", "Text or event id")]
        .into_iter()
        .chain(level_fields(&shared, Some("Any")).await)
        .chain(rest);
    let page = Page::new(
        "Events",
        "What is routed to the event log, the latest first.",
    );
    let form = Form::get(PATH, fields, "Filter").filled(&query).into();
    let (rows, next) = match Search::read(
        &query,
        shared
            .datasources
            .get(shared.settings.datasource_of(EVENT_LOG.name()))
            .shown()?
            .dialect(),
    ) {
        Ok(search) => search.run(&shared).await.shown()?,
        Err(problem) => {
            return Ok(page
                .section("", [form])
                .refusing(Some(Refusal::invalid(problem))));
        }
    };
    let row = |row: &Row| {
        let time = place(row)
            .map(|(time, _)| Cell::time(time))
            .unwrap_or_default()
            .to(format!("{PATH}/{}", escaped(&text(row, 1))));
        [
            time,
            Cell::badge(text(row, 2)),
            Cell::word(format!("{:0>4}", text(row, 3))),
            Cell::word(text(row, 4)),
            Cell::brief(&text(row, 5)),
            Cell::brief(&text(row, 6)),
        ]
    };
    let is_cut_short = next.is_some() && rows.len() < PAGE;
    let note = next.as_ref().filter(|_| is_cut_short).map(|(time, _)| {
        Part::Note(format!(
            "The log has been searched back to {}.",
            when(*time)
        ))
    });
    let next = next.map(|(time, id)| {
        query.again(
            PATH,
            &[
                ("before", &format!("{}_{id}", time.as_micros())),
                ("further", if is_cut_short { "1" } else { "" }),
            ],
        )
    });
    let if_empty = if query.0.is_empty() {
        "No event is in the log yet."
    } else if is_cut_short {
        "No event matches so far."
    } else {
        "No event matches."
    };
    let table = Table::new(
        ["Time", "Severity", "Code", "Class", "Source", "Text"],
        rows.iter().map(row),
        if_empty,
    );
    let table = table.paging(
        "Latest",
        query
            .get("before")
            .map(|_| query.again(PATH, &[("before", ""), ("further", "")])),
    );
    Ok(page.section(
        "",
        [form].into_iter().chain(note).chain([table
            .paging(
                if is_cut_short {
                    "Search further back"
                } else {
                    "Older"
                },
                next,
            )
            .into()]),
    ))
}

pub(super) async fn show(
    State(shared): App,
    Path(id): Path<String>,
    query: Input,
) -> Result<Page, Refusal> {
    let missing = || {
        Refusal::new(
            StatusCode::NOT_FOUND,
            "Nothing is known of this event. A delivery to a file is recorded only in that file.",
        )
    };
    let id: EventId = id.parse().map_err(|_| missing())?;
    let history = shared
        .inspector
        .history_within(id, patience(&query))
        .await
        .shown()?;
    if history.is_empty() && history.gaps.is_empty() {
        return Err(missing());
    }
    let logged = async {
        connect_for(&shared, EVENT_LOG.name())
            .await?
            .query_on(
                &EVENT_LOG,
                &format!("SELECT {COLUMNS} FROM {{}} WHERE {{event_id}} = $1"),
                &[id.to_string().into()],
            )
            .await
    };
    let mut facts = vec![("Id", Cell::code(id))];
    if let Some(row) = logged.await.unwrap_or_default().first() {
        facts.extend([
            (
                "Time",
                place(row)
                    .map(|(time, _)| Cell::time(time))
                    .unwrap_or_default(),
            ),
            ("Severity", Cell::badge(text(row, 2))),
            ("Code", Cell::word(format!("{:0>4}", text(row, 3)))),
        ]);
        facts.extend(
            [("Class", 4), ("Source", 5), ("Type", 7), ("Text", 6)]
                .map(|(name, position)| (name, Cell::text(text(row, position)))),
        );
    }
    facts.extend(
        history
            .waiting_in
            .iter()
            .map(|place| ("Waiting in", Cell::text(place))),
    );
    facts.extend(history.dead_letters.iter().map(|letter| {
        (
            "Dead letter",
            Cell::text(letter.error()).to(format!("/console/dead/{}", letter.id())),
        )
    }));
    let attempt = |entry: &TraceEntry| {
        let (lane, to) = (
            Lane::new(&entry.transport, &entry.distribution),
            entry.recipient.as_deref().or(entry.destination.as_deref()),
        );
        [
            Cell::time(entry.time),
            Cell::word(lane),
            Cell::text(to.unwrap_or_default()),
            Cell::badge(&entry.outcome),
            Cell::text(&entry.reply),
        ]
    };
    let if_empty =
        "No attempt is on record. A delivery to a file or a table is traced only if it fails.";
    let trace = Table::new(
        ["Time", "Lane", "To", "Outcome", "Reply"],
        history.attempts.iter().take(1000).map(attempt),
        if_empty,
    );
    let gaps = history
        .gaps
        .iter()
        .map(|gap| Part::Note(format!("Not searched: {gap}")));
    let further = (!history.gaps.is_empty()).then(|| format!("{PATH}/{id}?further=1"));
    Ok(Page::new("Event", "")
        .link("All events", PATH)
        .section("", [Part::Facts(facts)])
        .section(
            "Trace",
            gaps.chain([trace.paging("Search further", further).into()]),
        ))
}
