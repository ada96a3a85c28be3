use super::{Me, PAGE, Shown, audit, patience};
use crate::pages::input::Input;
use crate::pages::view::{Cell, Field, Form, Page, Part, Refusal, Table};
use crate::server::App;
use axum::Extension;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Redirect;
use csf_core::internal::text::cut;
use csf_notification::internal::DeadLetterScanExt;
use csf_notification::{DeadFilter, DeadLetter};

const PATH: &str = "/console/dead";
const REPLAY: &str = "/console/dead/replay";

fn filter(input: &Input) -> Result<DeadFilter, Refusal> {
    let mut filter = DeadFilter::default();
    (filter.lane, filter.code) = (
        input.get("lane").map(String::from),
        input.code().map_err(Refusal::invalid)?,
    );
    Ok(filter)
}

fn only(id: &str) -> Result<DeadFilter, Refusal> {
    let mut filter = DeadFilter::default();
    filter.id = Some(id.parse().map_err(|_| missing())?);
    Ok(filter)
}

fn missing() -> Refusal {
    Refusal::new(
        StatusCode::NOT_FOUND,
        "There is no such dead letter. It may have been replayed or purged.",
    )
}

fn lane(letter: &DeadLetter) -> Cell {
    Cell::word(
        letter
            .lane()
            .map_or("formatter".into(), ToString::to_string),
    )
}

pub(super) async fn list(State(shared): App, query: Input) -> Result<Page, Refusal> {
    let form = Form::get(
        PATH,
        [
            Field::text("lane", "Transport or lane").hint("Such as EM, or EM/OPS"),
            Field::text("code", "Code"),
        ],
        "Filter",
    )
    .filled(&query);
    let page = Page::new(
        "Dead letters",
        "What could not be delivered, the oldest first. A replay goes only to what failed, by today's tables.",
    );
    let page = page.confirming(
        query
            .get("done")
            .and_then(|count| count.parse::<u64>().ok())
            .map(|count| format!("{count} replayed.")),
    );
    let mut filter = match filter(&query) {
        Ok(filter) => filter,
        Err(refusal) => return Ok(page.section("", [form.into()]).refusing(Some(refusal))),
    };
    filter.after = query.get("after").and_then(|id| id.parse().ok());
    let (letters, next) = shared
        .dead_letters
        .scan(&filter)
        .await
        .shown()?
        .first(PAGE, patience(&query))
        .await
        .shown()?;
    let is_cut_short = next.is_some() && letters.len() < PAGE;
    let row = |letter: &DeadLetter| {
        let (id, to) = (
            letter.id(),
            letter
                .recipient()
                .or(letter.destination())
                .unwrap_or_default(),
        );
        let text = letter
            .notice()
            .map_or("A message that cannot be read", |notice| notice.text());
        [
            Cell::pick(format!("Pick dead letter {id}"), id),
            Cell::time(letter.time()).to(format!("{PATH}/{id}")),
            lane(letter),
            Cell::brief(to),
            Cell::brief(text),
            Cell::brief(letter.error()),
        ]
    };
    let is_filtered = filter.lane.is_some() || filter.code.is_some();
    let if_empty = if is_cut_short {
        "No dead letter matches so far."
    } else if is_filtered {
        "No dead letter matches."
    } else {
        "There are no dead letters."
    };
    let table = Table::new(
        ["Pick", "Died", "Lane", "To", "Text", "Error"],
        letters.iter().map(row),
        if_empty,
    )
    .picking(REPLAY.into(), "Replay the picked ones");
    let later = next.map(|id| {
        query.again(
            PATH,
            &[
                ("after", &id.to_string()),
                ("further", if is_cut_short { "1" } else { "" }),
            ],
        )
    });
    let page = page.section(
        "",
        [
            form.into(),
            table
                .paging(
                    "Oldest",
                    filter.after.map(|_| query.again(PATH, &[("after", "")])),
                )
                .paging(
                    if is_cut_short {
                        "Search further"
                    } else {
                        "Later"
                    },
                    later,
                )
                .into(),
        ],
    );
    let hidden = [
        Field::hidden("all", "yes"),
        Field::hidden("lane", query.raw("lane")),
        Field::hidden("code", query.raw("code")),
    ];
    let all = Form::post(
        REPLAY,
        hidden,
        if is_filtered {
            "Replay all that match"
        } else {
            "Replay all"
        },
    );
    Ok(if letters.is_empty() {
        page
    } else {
        page.section(
            "All at once",
            [
                Part::Note(
                    "Also those on the other pages. Mend the cause first, or they die again."
                        .into(),
                ),
                all.into(),
            ],
        )
    })
}

pub(super) async fn show(State(shared): App, Path(id): Path<String>) -> Result<Page, Refusal> {
    let letter = shared
        .dead_letters
        .scan(&only(&id)?)
        .await
        .shown()?
        .next_page()
        .await
        .shown()?
        .and_then(|mut page| page.pop())
        .ok_or_else(missing)?;
    let mut facts = vec![("Died", Cell::time(letter.time())), ("Lane", lane(&letter))];
    facts.extend(
        [
            ("Destination", letter.destination()),
            ("Recipient", letter.recipient()),
        ]
        .into_iter()
        .filter_map(|(name, value)| Some((name, Cell::text(value?)))),
    );
    facts.extend([
        ("Attempts", Cell::number(letter.attempts().into())),
        ("Error", Cell::text(letter.error())),
    ]);
    facts.extend(
        letter
            .event_id()
            .map(|id| ("Event", Cell::code(id).to(format!("/console/events/{id}")))),
    );
    if let Some(notice) = letter.notice() {
        facts.extend([
            ("Severity", Cell::badge(notice.severity())),
            ("Code", Cell::word(format!("{:04}", notice.code()))),
        ]);
        facts.extend([
            ("Source", Cell::text(notice.source())),
            ("Text", Cell::text(notice.text())),
        ]);
    }
    facts.extend(letter.bytes().map(|bytes| {
        (
            "Message",
            Cell::code(cut(&String::from_utf8_lossy(bytes), 20_000)),
        )
    }));
    let replay = Form::post(
        REPLAY,
        [Field::hidden("id", letter.id().to_string())],
        "Replay",
    );
    Ok(Page::new(format!("Dead letter {}", letter.id()), "")
        .link("All dead letters", PATH)
        .section("", [Part::Facts(facts), replay.into()]))
}

pub(super) async fn replay(
    State(shared): App,
    Extension(user): Me,
    input: Input,
) -> Result<Redirect, Refusal> {
    let ids: Vec<_> = input.all("id").take(1000).collect();
    let (filters, what) = match input.get("all") {
        Some(_) => (
            vec![filter(&input)?],
            format!(
                "all of lane {} and code {}",
                input.get("lane").unwrap_or("any"),
                input.get("code").unwrap_or("any")
            ),
        ),
        None if ids.is_empty() => {
            return Err(Refusal::invalid(
                "No dead letter was picked. Go back, and tick those that you want to replay.",
            ));
        }
        None => (
            ids.iter().map(|id| only(id)).collect::<Result<_, _>>()?,
            format!("numbers {}", ids.join(", ")),
        ),
    };
    // On its own, so that neither the replay nor its entry ends with a request that runs out of
    // time.
    let work = tokio::spawn(async move {
        let (mut replayed, mut outcome) = (0, Ok(()));
        for filter in &filters {
            outcome = outcome.and(
                shared
                    .dead_letters
                    .replay(filter)
                    .await
                    .map(|report| replayed += report.replayed),
            );
        }
        audit::note(
            &shared,
            &user,
            "dead letters",
            &format!("replayed {replayed}: {what}"),
        )
        .await;
        outcome.map(|()| replayed)
    });
    let replayed = work
        .await
        .map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
        .shown()?;
    Ok(Redirect::to(&format!("{PATH}?done={replayed}")))
}
