//! The pages of teams.

use super::site_form::{ROUTES, SectionPages, TEAMS, is_new};
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::{Cell, Field, Form, Page, PageError, ShowCause, Table};
use axum::Extension;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use csf_core::internal::text::same_name;
use csf_core::internal::{Channel, current_settings};
use csf_helpdesk::internal::HelpdeskExt;
use csf_notification::ChannelTest;
use csf_site::internal::{Document, Object};
use std::sync::Arc;

/// The options that a team has for all its channels. The site file can also set them for one.
const OPTIONS: [&str; 5] = ["from", "subject", "digest", "give_up", "fallback"];

pub(super) fn channels_of(team: &Object) -> impl Iterator<Item = &'static str> {
    let names = Channel::ALL.map(Channel::name).into_iter();
    names.filter(|channel| team.get(channel).is_some())
}

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let document = state.site.objects().await.show_cause()?;
    let rows = document
        .objects(TEAMS.section)
        .iter()
        .map(|team| team_row(team, &document));
    let table = Table::new(
        ["Team", "Is told by", "Routes"],
        rows,
        "There are no teams yet.",
    );
    let lead = "A team is who can be told, and how. Routes say what it is told of.";
    Ok(TEAMS
        .list_page("Teams", lead, &query)
        .section("", [table.into()]))
}

fn team_row(team: &Object, document: &Document) -> [Cell; 3] {
    let describe = |channel| format!("{channel}: {}", team.values(channel).join(", "));
    let channels = Vec::from_iter(channels_of(team).map(describe)).join("\n");
    let is_this_team =
        |target: &str| same_name(target.split('.').next().unwrap_or_default(), &team.name);
    let routes = document.objects(ROUTES.section).iter();
    let routes = routes.filter(|route| route.values("to").into_iter().any(is_this_team));
    let mut routes: Vec<_> = routes.map(|route| route.name.as_str()).collect();
    // Only a team that a classic route names has its number among its settings.
    routes.extend(team.get("number").map(|_| "classic routes"));
    [
        Cell::text(&team.name).link_to(TEAMS.form_path(&team.name)),
        Cell::text(if channels.is_empty() {
            "nothing"
        } else {
            &channels
        }),
        Cell::brief(&routes.join(", ")),
    ]
}

pub(super) async fn form(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let document = state.site.objects().await.show_cause()?;
    let input = TEAMS.stored_input(&document, &query, |team, fields| {
        fields.extend(
            team.grouped()
                .into_iter()
                .map(|(name, values)| (name.into(), values.join("\n"))),
        );
    })?;
    Ok(form_page(&state, &document, &input).await)
}

/// Returns the fields of the form that hold an option for one channel, such as `digest.mail`.
fn channel_options(input: &Input) -> impl Iterator<Item = (&str, &str, &str)> {
    input.fields.iter().filter_map(|(name, _)| {
        let (option, channel) = name.split_once('.')?;
        OPTIONS
            .contains(&option)
            .then_some((name.as_str(), option, channel))
    })
}

fn option_field(name: &str, option: &str, suffix: &str, document: &Document) -> Field {
    let label = |label: &str| format!("{label}{suffix}");
    match option {
        "from" => Field::text(name, label("Sender")).hint("Empty for the installation's own"),
        "subject" => Field::text(name, label("Start of the subject")),
        "digest" => Field::text(name, label("Digest"))
            .hint("Repeats within this time, such as 5m, become one message"),
        "give_up" => Field::text(name, label("Give up after"))
            .hint("Such as 1h; empty for the installation's own time"),
        _ => {
            let teams = document.objects(TEAMS.section).iter();
            let targets = teams.flat_map(|team| {
                channels_of(team).map(|channel| format!("{}.{channel}", team.name))
            });
            Field::select(name, &label("Then tell"), Some("Nobody"), targets)
        }
    }
}

async fn form_page(state: &PagesState, document: &Document, input: &Input) -> Page {
    let locations = state
        .helpdesk
        .logging()
        .locations()
        .await
        .unwrap_or_default();
    let mut fields = SectionPages::identity_fields(input);
    fields.extend([
        Field::new("textarea", "mail", "Mail").hint("One address on each line"),
        Field::new("textarea", "pager", "Pager")
            .hint("One address on each line; each gets a short mail"),
        Field::select(
            "webhook",
            "Webhook",
            Some("None"),
            current_settings(&state.settings).webhooks.keys(),
        )
        .hint("These are under [webhooks] in arch.toml"),
        Field::text("file", "File").hint("Such as logs/payments.log"),
        Field::text("database", "Table").hint("arch_data is the log of the Events page"),
        Field::text("snmp", "SNMP receiver").hint("Such as nms.example.com:162"),
        Field::select("case", "Helpdesk case at", Some("None"), locations),
    ]);
    fields.extend(OPTIONS.map(|option| option_field(option, option, "", document)));
    for (name, option, channel) in channel_options(input) {
        fields.push(option_field(
            name,
            option,
            &format!(", for {channel} only"),
            document,
        ));
    }
    let mut form = Form::post(TEAMS.form_path(""), fields, "Save")
        .in_columns()
        .filled(input);
    if !is_new(input) {
        form = form
            .button("test", "Send a test")
            .button("delete", "Delete the team");
    }
    let lead = "Fill in the channels that the team should have. A test goes to the channels as they are saved.";
    TEAMS.form_page(input, lead).section("", [form.into()])
}

fn team_from_form(input: &Input) -> Object {
    let mut team = Object::new(input.raw("name"));
    let names = Channel::ALL.map(Channel::name).into_iter().chain(OPTIONS);
    for name in names.chain(channel_options(input).map(|(name, ..)| name)) {
        input.lines(name).for_each(|value| team.push(name, value));
    }
    team
}

fn test_row(test: &ChannelTest) -> [Cell; 4] {
    [
        Cell::badge(if test.result.delivered {
            "delivered"
        } else {
            "error"
        }),
        Cell::word(&test.channel),
        Cell::text(&test.result.recipient),
        Cell::text(&test.result.reply),
    ]
}

pub(super) async fn submit(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    input: Input,
) -> Result<Response, PageError> {
    let button = input.raw("button");
    let tested = if button == "test" {
        state
            .inspector
            .test_team(input.raw("name"))
            .await
            .show_cause()
    } else {
        let team = (button != "delete").then(|| team_from_form(&input));
        let done = if team.is_some() { "saved" } else { "deleted" };
        match TEAMS.apply(&state, &user, &input, team, false).await {
            Ok(_) => return Ok(TEAMS.back_to_list(done).into_response()),
            Err(error) => Err(error),
        }
    };
    let document = state.site.objects().await.show_cause()?;
    let page = form_page(&state, &document, &input).await;
    let page = match tested {
        Ok(tests) => {
            let table = Table::new(
                ["Outcome", "Channel", "To", "Reply"],
                tests.iter().map(test_row),
                "",
            );
            page.first_section("The test", [table.into()])
        }
        Err(error) => page.with_error(error),
    };
    Ok(page.into_response())
}
