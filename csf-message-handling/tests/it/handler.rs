use crate::fixture::{Fixture, logged_event};
use csf_core::{ErrorKind, Fault};
use csf_data_access::Datasources;
use csf_message_handling::{Class, Event, Outcome, Settings, Severity, emit};
use csf_testkit::{Nats, NatsVersion, Proxy, wait_for};
use std::collections::HashSet;

/// Returns the numbers from 0 to `count - 1` as text.
fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_event_is_accepted_filtered_or_refused() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    let events = [
        logged_event("a"),
        Event::new(1, "warning", "Interfaces"),
        Event::new(1, 9, 1),
        Event::new(1, "grave", 1),
        logged_event("b"),
    ];
    let outcomes = handler.raise_all(events).await.unwrap();
    let reasons: Vec<_> = outcomes[1..4]
        .iter()
        .map(|outcome| match outcome {
            Ok(Outcome::Filtered(reason)) => reason.to_string(),
            other => other.as_ref().unwrap_err().to_string(),
        })
        .collect();
    assert_eq!(
        reasons,
        [
            "severity Warning of class INTERFACES is switched off in mh_logging_level",
            "severity 9 of class ARCHITECTURE has no row in mh_logging_level",
            "there is no severity \"grave\"; \
             use a number or one of Trace, Information, Warning, Critical",
        ]
    );

    let outcome = handler.raise(logged_event("c")).await.unwrap();
    let id = outcome.id().unwrap().to_string();
    assert_eq!(site.first_params().await, ["a", "b", "c"]);
    assert_eq!(site.frames().await[1][0]["id"], id);
    assert_eq!(&id[14..15], "7", "the UUID's version");

    handler.close().await.unwrap();
    let error = handler.raise(logged_event("late")).await.unwrap_err();
    assert!(error.to_string().contains("closed"), "{error}");
}

#[tokio::test]
async fn raises_that_overlap_share_a_frame() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    let mut tasks = tokio::task::JoinSet::new();
    for number in 0..200 {
        let handler = handler.clone();
        tasks.spawn(async move {
            let outcome = handler.raise(logged_event(number)).await.unwrap();
            outcome.id().unwrap()
        });
    }
    let ids: HashSet<_> = tasks.join_all().await.into_iter().collect();
    assert_eq!(ids.len(), 200);
    let frames = site.frames().await;
    assert_eq!(frames.concat().len(), 200);
    assert!(frames.len() < 10, "{} frames", frames.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn emitted_events_keep_their_order_and_a_filtered_one_is_not_built() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in 0..2000 {
                handler.emit(logged_event(number)).unwrap();
            }
        });
    });
    handler.raise(logged_event(2000)).await.unwrap();

    // If the filtered event's parameter were evaluated, the last event would have 2002.
    let evaluated = std::cell::Cell::new(0);
    let filtered = emit!(
        handler,
        1,
        Severity::TRACE,
        Class::DATABASE,
        evaluated.replace(1)
    );
    assert_eq!(filtered.unwrap(), None);
    let accepted = emit!(handler, 1, "critical", 4, 2001 + evaluated.get());
    assert!(accepted.unwrap().is_some());

    handler.flush().await.unwrap();
    assert_eq!(site.first_params().await, numbers(2002));
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_full_queue_emit_keeps_the_old_events_and_refuses_the_new() {
    let mut site = Fixture::new("queue.max_messages = 1").await;
    let handler = site.handler().await;
    handler.raise(logged_event("first")).await.unwrap();
    let error = handler.raise(logged_event("refused")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Full);
    let big = |number: usize| logged_event(number).param("x".repeat(200 << 10));
    let taken = (0..1000)
        .take_while(|number| handler.emit(big(*number)).is_ok())
        .count();
    assert_eq!(taken, 82, "16 MiB of events of 200 KiB");
    assert_eq!(handler.overflowed(), 1);
    assert_eq!(handler.flush().await.unwrap_err().kind(), ErrorKind::Full);
    let mut arrived = Vec::new();
    site.settings.queue.max_messages = 1000;
    while arrived.len() <= taken {
        arrived.extend(site.first_params().await);
        site.queue().purge().await.unwrap();
        let _ = handler.flush().await;
    }
    assert_eq!(arrived[1..], numbers(taken));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gate_follows_the_table_and_the_file_and_keeps_its_last_good_copy() {
    let mut site = Fixture::new("").await;
    let handler = site.handler().await;
    let file = site.settings.message_handling.level_file.clone();
    // Critical events of this class stay enabled throughout, while Trace events change.
    let wait_until_trace_is_enabled = |expected: bool| {
        wait_for("the gate", || {
            handler.enabled(1, 1) == expected && handler.enabled("Critical", "architecture")
        })
    };
    wait_until_trace_is_enabled(false);
    site.database
        .sql("UPDATE mh_logging_level SET log_level_flag = ' true ' WHERE msg_severity = 1;");
    wait_until_trace_is_enabled(true);
    let levels = "Levels\r\n\
        CLS_TYPE;MSG_SEVERITY;LOG_LEVEL_FLAG\r\n\
        1;1.0;n\r\n\
        1;2;maybe\r\n\
        Architecture;Critical;Yes\r\n";
    std::fs::write(&file, levels).unwrap();
    wait_until_trace_is_enabled(false);
    assert!(!handler.enabled(2, 1));
    assert!(!handler.enabled(4, 3));
    // The new name shows that the tables have been read since the file broke.
    std::fs::write(&file, "").unwrap();
    site.database
        .sql("INSERT INTO mh_clstype_code_table VALUES (5, 'NEW');");
    wait_for("the new class", || !handler.enabled(4, "new"));
    wait_until_trace_is_enabled(false);
    site.database.go_down();
    std::fs::remove_file(&file).unwrap();
    wait_until_trace_is_enabled(true);
    assert!(!handler.enabled(3, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_levels_to_read_everything_is_accepted_with_its_names() {
    let mut site = Fixture::new("").await;
    site.database.go_down();
    let handler = site.handler().await;
    let event = Event::new(1, "trace", "nonsense");
    let outcome = handler.raise(event).await.unwrap();
    assert!(outcome.id().is_some());
    assert_eq!(site.frames().await[0][0]["class"], "nonsense");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_process_forwards_what_it_spooled() {
    let mut server = Nats::start(NatsVersion::Current);
    let proxy = Proxy::to(server.port);
    let site = Fixture::new(&format!("queue.url = 'nats://127.0.0.1:{}'", proxy.port)).await;
    server.kill();
    let handler = site.handler().await;
    handler
        .raise(logged_event("down from the start"))
        .await
        .unwrap();
    server.start_again();
    let wait_for_messages = |server: &Nats, count| {
        let info = || server.api("STREAM.INFO.csf~MH_Queue", "");
        wait_for("the frames", || {
            info().is_some_and(|info| info["state"]["messages"] == count)
        });
    };
    wait_for_messages(&server, 1);
    proxy.stall(true);
    handler.raise(logged_event("stalled")).await.unwrap();
    proxy.stall(false);
    wait_for_messages(&server, 2);
    server.kill();
    handler.raise(logged_event("down midway")).await.unwrap();
    server.start_again();
    wait_for_messages(&server, 3);
    assert_eq!(
        site.first_params().await,
        ["down from the start", "stalled", "down midway"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_after_an_outage_is_not_spooled() {
    let mut server = Nats::with(
        NatsVersion::Current,
        false,
        "authorization { token: s3cret }",
    );
    let site = Fixture::new(&format!("queue.url = '{}'", server.url())).await;
    server.kill();
    let handler = site.handler().await;
    handler.raise(logged_event("spooled")).await.unwrap();
    server.start_again();
    let raise = || {
        tokio::task::block_in_place(|| {
            tokio::runtime::Handle::current().block_on(handler.raise(logged_event("x")))
        })
    };
    wait_for("the refusal", || {
        raise().is_err_and(|error| error.kind() == ErrorKind::Configuration)
    });
}

#[tokio::test]
async fn any_error_can_be_raised() {
    let settings = Settings::from_toml("", "/nowhere").unwrap();
    let datasource = Datasources::new(&settings).get("archdb").unwrap();
    let error = datasource.connect().await.unwrap_err();
    assert_eq!(
        Event::from_error(&error, 4, 4),
        Event::new(7, 4, 4).param(error)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_emitted_event_that_nats_finds_too_large_is_spooled_and_holds_up_no_other() {
    let server = Nats::with(NatsVersion::Current, false, "max_payload: 4KB");
    let site = Fixture::new(&format!("queue.url = '{}'", server.url())).await;
    let handler = site.handler().await;
    let large: String = (0..400).map(|_| uuid::Uuid::new_v4().to_string()).collect();
    handler.emit(logged_event("before")).unwrap();
    handler.emit(logged_event(&large)).unwrap();
    handler.flush().await.unwrap();
    handler.raise(logged_event("after")).await.unwrap();
    assert_eq!(site.first_params().await, ["before", "after"]);
    assert!(site.settings.message_handling.spool.exists());
}
