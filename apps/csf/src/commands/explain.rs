use super::raise::EventArguments;
use super::{Call, Exit};

pub(crate) async fn run(call: &Call, event: EventArguments) -> Exit {
    let explanation = call.inspector()?.explain(&event.into()).await?;
    let verdict = if explanation.logged {
        "logged"
    } else {
        "filtered, so nobody is told"
    };
    let mut lines = vec![
        format!("gate   {verdict}: {}", explanation.gate),
        format!("text   {}", explanation.text),
    ];
    for route in &explanation.routes {
        let if_logged = if explanation.logged {
            ""
        } else {
            ", if it were logged"
        };
        lines.push(format!(
            "route  {}/{} by {}{if_logged}",
            route.transport, route.distribution, route.reason
        ));
        lines.push(match (&route.problem, &route.destination) {
            (Some(problem), _) => format!("       becomes a dead letter: {problem}"),
            (None, destination) => {
                format!(
                    "       to {}: {}",
                    destination.as_deref().unwrap_or_default(),
                    route.recipients.join(", ")
                )
            }
        });
        let held = route
            .silence
            .as_ref()
            .map(|silence| format!("held back by {silence}"))
            .or(route.digest.clone());
        let fallback = route
            .fallback
            .as_ref()
            .map(|lane| format!("if it gives up, {lane} gets the event"));
        lines.extend(
            held.into_iter()
                .chain(fallback)
                .map(|words| format!("       {words}")),
        );
    }
    lines.extend(
        explanation
            .notes
            .iter()
            .map(|note| format!("note   {note}")),
    );
    call.done(&explanation, lines)
}
