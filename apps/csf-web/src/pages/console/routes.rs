//! The pages of named routes.

use super::catalogue::table_path;
use super::events::{EVENT_HEADINGS, event_row};
use super::names;
use super::site_form::{ROUTES, SectionPages, TEAMS, is_new};
use super::teams::channels_of;
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{
    Cell, Field, Form, Link, Page, PageError, Part, ShowCause, Table, format_time,
};
use axum::Extension;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use csf_core::internal::tables::{self, CLASSES, SEVERITIES};
use csf_message_handling::internal::Conditions;
use csf_notification::internal::{EventFilter, Order, read_catalogue};
use csf_site::internal::{Applied, Document, Object};
use std::sync::Arc;
use std::time::Duration;

const MAX_PREVIEWED_EVENTS: usize = 20;
const PREVIEW_TIME: Duration = Duration::from_secs(2);

/// One condition of a route.
struct Condition {
    setting: &'static str,
    /// How the list of routes introduces the condition's values.
    words: &'static str,
    /// Whether the form has a check box for each value, instead of a line.
    has_checkboxes: bool,
}

const fn condition(setting: &'static str, words: &'static str, has_checkboxes: bool) -> Condition {
    Condition {
        setting,
        words,
        has_checkboxes,
    }
}

/// All conditions but the labels.
const CONDITIONS: [Condition; 11] = [
    condition("class", "the class is", true),
    condition("min_severity", "the severity is at least", false),
    condition("severity", "the severity is", true),
    condition("code", "the code is", false),
    condition("except_code", "the code is not", false),
    condition("source", "the source is", false),
    condition("except_source", "the source is not", false),
    condition("event_type", "the type is", false),
    condition("during", "the time is within", false),
    condition("outside", "the time is not within", false),
    condition("zone", "by the clocks of", false),
];

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let document = state.site.objects().await.show_cause()?;
    let rows = document.objects(ROUTES.section).iter().map(route_row);
    let table = Table::new(
        ["Route", "When", "Tells"],
        rows,
        "There are no named routes yet.",
    );
    let classic = Link::new(
        "The classic routes, which apply as well",
        table_path(tables::ROUTES.name()),
    );
    let lead = "A route applies when all its conditions hold, and every such route applies.";
    Ok(ROUTES
        .list_page("Routes", lead, &query)
        .section("", [table.into(), Part::Links(vec![classic])]))
}

fn route_row(route: &Object) -> [Cell; 3] {
    let mut lines = Vec::new();
    for Condition { setting, words, .. } in CONDITIONS {
        if route.get(setting).is_some() {
            lines.push(format!("{words} {}", route.values(setting).join(" or ")));
        }
    }
    for (setting, values) in route.grouped() {
        if let Some(label) = setting.strip_prefix("labels.") {
            lines.push(format!("the label {label} is {}", values.join(" or ")));
        }
    }
    let targets: Vec<_> = route
        .values("to")
        .into_iter()
        .map(describe_target)
        .collect();
    [
        Cell::text(&route.name).link_to(ROUTES.form_path(&route.name)),
        Cell::text(if lines.is_empty() {
            "always".into()
        } else {
            lines.join("\n")
        }),
        Cell::text(targets.join("\n")),
    ]
}

fn describe_target(target: &str) -> String {
    match target.rsplit_once('.') {
        Some((team, channel)) => format!("{team}, by {channel}"),
        None => format!("{target}, by all its channels"),
    }
}

pub(super) async fn form(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let document = state.site.objects().await.show_cause()?;
    let input = ROUTES.stored_input(&document, &query, add_fields)?;
    Ok(form_page(&state, &document, &input).await)
}

/// A line cannot be empty, so the form writes the pattern that matches only no text like this.
const EMPTY_PATTERN: &str = "\"\"";

fn add_fields(route: &Object, fields: &mut Vec<(String, String)>) {
    let mut labels = Vec::new();
    for (setting, values) in route.grouped() {
        let is_typed = CONDITIONS
            .iter()
            .any(|known| known.setting == setting && !known.has_checkboxes);
        if let Some(label) = setting.strip_prefix("labels.") {
            labels.extend(values.iter().map(|value| format!("{label}={value}")));
        } else if is_typed {
            let lines = values.iter().map(|value| {
                if value.is_empty() {
                    EMPTY_PATTERN
                } else {
                    value
                }
            });
            fields.push((setting.into(), Vec::from_iter(lines).join("\n")));
        } else {
            fields.extend(
                values
                    .iter()
                    .map(|value| (setting.into(), value.to_string())),
            );
        }
    }
    fields.push(("labels".into(), labels.join("\n")));
}

fn route_from_form(input: &Input) -> Result<Object, PageError> {
    let mut route = Object::new(input.raw("name"));
    for setting in CONDITIONS
        .map(|condition| condition.setting)
        .into_iter()
        .chain(["to"])
    {
        for value in input.lines(setting) {
            route.push(setting, if value == EMPTY_PATTERN { "" } else { value });
        }
    }
    for (label, pattern) in input.labels()? {
        route.push(format!("labels.{label}"), pattern);
    }
    Ok(route)
}

async fn form_page(state: &PagesState, document: &Document, input: &Input) -> Page {
    let names_in = async |spec| {
        Vec::from_iter(
            names::read(state, spec)
                .await
                .unwrap_or_default()
                .into_values(),
        )
    };
    let choices =
        |names: &[String]| Vec::from_iter(names.iter().map(|name| (name.clone(), name.clone())));
    let severities = names_in(&SEVERITIES).await;
    let mut targets = Vec::new();
    for team in document.objects(TEAMS.section) {
        let channels: Vec<_> = channels_of(team)
            .map(|channel| format!("{}.{channel}", team.name))
            .collect();
        targets.extend((channels.len() > 1).then(|| team.name.clone()));
        targets.extend(channels);
    }
    let ticked = input.all("to").filter(|ticked| {
        !targets
            .iter()
            .any(|target| target.eq_ignore_ascii_case(ticked))
    });
    let ticked: Vec<_> = ticked.map(String::from).collect();
    let targets = targets
        .into_iter()
        .chain(ticked)
        .map(|target| (target.clone(), describe_target(&target)));

    let lines = |name, label, hint| Field::new("textarea", name, label).hint(hint);
    let mut fields = SectionPages::identity_fields(input);
    fields.extend([
        Field::checkboxes("to", "Tell", targets),
        Field::checkboxes(
            "class",
            "Of the classes",
            choices(&names_in(&CLASSES).await),
        )
        .hint("With none ticked, of any class"),
        Field::checkboxes("severity", "Only the severities", choices(&severities)),
        Field::select("min_severity", "Severity at least", Some("Any"), severities),
        lines(
            "source",
            "Sources",
            "One on each line; * is any text, as in billing/*",
        ),
        lines("except_source", "Except the sources", "One on each line"),
        lines(
            "code",
            "Codes",
            "One on each line, or a range such as 1000-1999",
        ),
        lines("except_code", "Except the codes", "One on each line"),
        lines("event_type", "Types", "One on each line; * is any text"),
        Field::labels(),
        lines(
            "during",
            "Only during",
            "One on each line, such as Mon-Fri 08:00-18:00",
        ),
        lines(
            "outside",
            "Only outside",
            "One on each line, such as Sat-Sun",
        ),
        Field::text("zone", "Time zone").hint("Such as Europe/Zurich; empty for UTC"),
    ]);
    let mut form = Form::post(ROUTES.form_path(""), fields, "Save")
        .in_columns()
        .filled(input)
        .button("preview", "Preview");
    if !is_new(input) {
        form = form.button("delete", "Delete the route");
    }
    let lead = "Every condition that is filled in must hold. Preview shows the recent events that would match.";
    ROUTES.form_page(input, lead).section("", [form.into()])
}

/// Shows the warnings of a route that has passed the checks, and the recent events that it matches.
async fn preview(
    state: &PagesState,
    route: &Object,
    applied: &Applied,
) -> Result<Vec<Part>, PageError> {
    let catalogue = read_catalogue(&state.settings, &state.datasources)
        .await
        .show_cause()?;
    let mut conditions = Conditions::default();
    for setting in route.settings.iter().filter(|setting| setting.name != "to") {
        let added = conditions.add(&setting.name, &setting.value, Some(catalogue.level_names()));
        added.map_err(PageError::invalid)?;
    }
    let filter = EventFilter {
        conditions: Some((conditions, Arc::new(catalogue))),
        ..EventFilter::default()
    };
    let search = state.event_log.search(
        &filter,
        Order::LatestFirst,
        None,
        MAX_PREVIEWED_EVENTS,
        PREVIEW_TIME,
    );
    let found = search.await.show_cause()?;

    let mut note =
        "Nothing has been saved yet. The event log has only the events that are routed to it."
            .to_owned();
    if let Some(next) = found.next {
        note += &format!(" It has been searched back to {}.", format_time(next.time));
    }
    let mut parts = warnings(applied);
    parts.push(Part::note(note));
    parts.push(
        Table::new(
            EVENT_HEADINGS,
            found.events.iter().map(event_row),
            "No event in the log matches.",
        )
        .into(),
    );
    Ok(parts)
}

fn warnings(applied: &Applied) -> Vec<Part> {
    applied
        .warnings
        .iter()
        .map(|warning| Part::note(format!("Warning: {warning}")))
        .collect()
}

/// What a press of a button leads to, unless it fails.
enum Submitted {
    Done(&'static str),
    Previewed(Vec<Part>),
    SavedWithWarnings(Vec<Part>),
}

async fn carry_out(state: &PagesState, user: &User, input: &Input) -> Result<Submitted, PageError> {
    if input.raw("button") == "delete" {
        ROUTES.apply(state, user, input, None, false).await?;
        return Ok(Submitted::Done("deleted"));
    }
    let route = route_from_form(input)?;
    let is_preview = input.raw("button") == "preview";
    let applied = ROUTES
        .apply(state, user, input, Some(route.clone()), is_preview)
        .await?;
    Ok(if is_preview {
        Submitted::Previewed(preview(state, &route, &applied).await?)
    } else if applied.warnings.is_empty() {
        Submitted::Done("saved")
    } else {
        Submitted::SavedWithWarnings(warnings(&applied))
    })
}

pub(super) async fn submit(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    input: Input,
) -> Result<Response, PageError> {
    let form_again = async || {
        let document = state.site.objects().await.show_cause()?;
        Ok::<_, PageError>(form_page(&state, &document, &input).await)
    };
    let page = match carry_out(&state, &user, &input).await {
        Ok(Submitted::Done(done)) => return Ok(ROUTES.back_to_list(done).into_response()),
        Ok(Submitted::Previewed(parts)) => form_again()
            .await?
            .first_section("Recent events that match", parts),
        Ok(Submitted::SavedWithWarnings(parts)) => {
            let page = list(State(state.clone()), Input::default()).await?;
            page.with_confirmation("The route has been saved.")
                .first_section("", parts)
        }
        Err(error) => form_again().await?.with_error(error),
    };
    Ok(page.into_response())
}
