use csf_core::{ErrorKind, Fault};
use csf_data_access::Datasources;
use csf_data_access::internal::StartingRows;
use csf_message_handling::internal::raised_json;
use csf_message_handling::{Class, Event, MessageHandler, Outcome, Settings, Severity, emit};
use csf_queue::internal::Frame;
use csf_queue::{Broker, Limits, Queue};
use csf_testkit::{Database, Nats, NatsVersion, Proxy, scratch, wait_for};
use serde_json::Value;

pub(crate) struct Fixture {
    pub(crate) database: Database,
    pub(crate) settings: Settings,
    _folder: tempfile::TempDir,
}

impl Fixture {
    pub(crate) async fn new(more_settings: &str) -> Self {
        let (database, folder) = (Database::sqlite(), scratch());
        let toml = format!(
            "{}message_handling.refresh = '50ms'\n{more_settings}",
            database.setting()
        );
        let settings = Settings::from_toml(&toml, folder.path()).unwrap();
        let datasource = Datasources::new(&settings).get("archdb").unwrap();
        datasource
            .migrate()
            .await
            .and(datasource.add_starting_rows().await)
            .unwrap();
        Self {
            database,
            settings,
            _folder: folder,
        }
    }

    pub(crate) async fn handler(&self) -> MessageHandler {
        MessageHandler::connect(&self.settings).await.unwrap()
    }

    fn queue(&self) -> Queue {
        Broker::new(&self.settings.queue).queue("MH_Queue").unwrap()
    }

    /// The events of each queued frame.
    pub(crate) async fn frames(&self) -> Vec<Vec<Value>> {
        let queued = self
            .queue()
            .browse(0, Limits::up_to(10_000).bytes(1 << 30))
            .await
            .unwrap();
        let event = |record: &[u8]| serde_json::from_str(&raised_json(record).unwrap()).unwrap();
        queued
            .iter()
            .map(|queued| {
                Frame::decode(queued.message().body())
                    .unwrap()
                    .records()
                    .map(event)
                    .collect()
            })
            .collect()
    }

    pub(crate) async fn first_params(&self) -> Vec<String> {
        self.frames()
            .await
            .concat()
            .iter()
            .map(|event| event["params"][0].as_str().unwrap().into())
            .collect()
    }
}

pub(crate) fn logged(param: impl std::fmt::Display) -> Event {
    Event::new(1, Severity::CRITICAL, Class::COMMONSERVICES).param(param)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_event_is_accepted_filtered_or_refused() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    let events = [
        logged("a"),
        Event::new(1, "warning", "Interfaces"),
        Event::new(1, 9, 1),
        Event::new(1, "fatal", 1),
        logged("b"),
    ];
    let outcomes = handler.raise_all(events).await.unwrap();
    let said: Vec<_> = outcomes[1..4]
        .iter()
        .map(|outcome| match outcome {
            Ok(Outcome::Filtered(reason)) => reason.to_string(),
            other => other.as_ref().unwrap_err().to_string(),
        })
        .collect();
    assert_eq!(
        said,
        [
            "severity Warning of class INTERFACES is switched off in mh_logging_level",
            "severity 9 of class ARCHITECTURE has no row in mh_logging_level",
            "there is no severity \"fatal\"; use a number or one of Trace, Information, Warning, Critical",
        ]
    );
    let id = handler
        .raise(logged("c"))
        .await
        .unwrap()
        .id()
        .unwrap()
        .to_string();
    assert_eq!(site.first_params().await, ["a", "b", "c"]);
    assert_eq!(
        (
            site.frames().await[1][0]["id"].as_str().unwrap(),
            &id[14..15]
        ),
        (id.as_str(), "7")
    );
    handler.close().await.unwrap();
    assert!(
        handler
            .raise(logged("late"))
            .await
            .unwrap_err()
            .to_string()
            .contains("closed")
    );
}

#[tokio::test]
async fn raises_that_overlap_share_a_frame() {
    let site = Fixture::new("").await;
    let (handler, mut tasks) = (site.handler().await, tokio::task::JoinSet::new());
    for number in 0..200 {
        let handler = handler.clone();
        tasks.spawn(async move { handler.raise(logged(number)).await.unwrap().id().unwrap() });
    }
    assert_eq!(
        tasks
            .join_all()
            .await
            .into_iter()
            .collect::<std::collections::HashSet<_>>()
            .len(),
        200
    );
    let frames = site.frames().await;
    assert!(
        frames.concat().len() == 200 && frames.len() < 10,
        "{} frames",
        frames.len()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn emitted_events_keep_their_order_and_a_filtered_one_is_not_built() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    std::thread::scope(|scope| {
        drop(
            scope
                .spawn(|| (0..2000).for_each(|number| drop(handler.emit(logged(number)).unwrap()))),
        )
    });
    handler.raise(logged(2000)).await.unwrap();
    let evaluated = std::cell::Cell::new(0);
    assert_eq!(
        emit!(
            handler,
            1,
            Severity::TRACE,
            Class::DATABASE,
            evaluated.replace(1)
        )
        .unwrap(),
        None
    );
    assert!(
        emit!(handler, 1, "critical", 4, 2001 + evaluated.get())
            .unwrap()
            .is_some()
    );
    handler.flush().await.unwrap();
    assert_eq!(
        site.first_params().await,
        (0..=2001)
            .map(|number| number.to_string())
            .collect::<Vec<_>>()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_full_queue_emit_keeps_the_old_events_and_refuses_the_new() {
    let mut site = Fixture::new("queue.max_messages = 1").await;
    let handler = site.handler().await;
    handler.raise(logged("first")).await.unwrap();
    assert_eq!(
        handler.raise(logged("refused")).await.unwrap_err().kind(),
        ErrorKind::Full
    );
    let big = |number: usize| logged(number).param("x".repeat(200 << 10));
    let taken = (0..1000)
        .take_while(|number| handler.emit(big(*number)).is_ok())
        .count();
    assert_eq!(
        (taken, handler.overflowed()),
        (82, 1),
        "16 MiB of events of 200 KiB"
    );
    assert_eq!(handler.flush().await.unwrap_err().kind(), ErrorKind::Full);
    let mut arrived = Vec::new();
    site.settings.queue.max_messages = 1000;
    while arrived.len() <= taken {
        arrived.extend(site.first_params().await);
        site.queue().purge().await.unwrap();
        let _ = handler.flush().await;
    }
    assert_eq!(
        arrived[1..],
        (0..taken)
            .map(|number| number.to_string())
            .collect::<Vec<_>>()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gate_follows_the_table_and_the_file_and_keeps_its_last_good_copy() {
    let mut site = Fixture::new("").await;
    let (handler, file) = (
        site.handler().await,
        site.settings.message_handling.level_file.clone(),
    );
    let becomes = |trace, critical| {
        wait_for("the gate", || {
            (
                handler.enabled(1, 1),
                handler.enabled("Critical", "architecture"),
            ) == (trace, critical)
        })
    };
    becomes(false, true);
    site.database
        .sql("UPDATE mh_logging_level SET log_level_flag = ' true ' WHERE msg_severity = 1;");
    becomes(true, true);
    std::fs::write(
        &file,
        "Levels\r\nCLS_TYPE;MSG_SEVERITY;LOG_LEVEL_FLAG\r\n1;1.0;n\r\n1;2;maybe\r\nArchitecture;Critical;Yes\r\n",
    )
    .unwrap();
    becomes(false, true);
    assert!(!handler.enabled(2, 1) && !handler.enabled(4, 3));
    // The new name shows that the tables have been read since the file broke.
    std::fs::write(&file, "").unwrap();
    site.database
        .sql("INSERT INTO mh_clstype_code_table VALUES (5, 'NEW');");
    wait_for("the new class", || !handler.enabled(4, "new"));
    becomes(false, true);
    site.database.go_down();
    std::fs::remove_file(&file).unwrap();
    becomes(true, true);
    assert!(!handler.enabled(3, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_levels_to_read_everything_is_accepted_with_its_names() {
    let mut site = Fixture::new("").await;
    site.database.go_down();
    let outcome = site
        .handler()
        .await
        .raise(Event::new(1, "trace", "nonsense"))
        .await
        .unwrap();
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
    handler.raise(logged("down from the start")).await.unwrap();
    server.start_again();
    let has = |server: &Nats, count| {
        let info = || server.api("STREAM.INFO.csf~MH_Queue", "");
        wait_for("the frames", || {
            info().is_some_and(|info| info["state"]["messages"] == count)
        });
    };
    has(&server, 1);
    proxy.stall(true);
    handler.raise(logged("stalled")).await.unwrap();
    proxy.stall(false);
    has(&server, 2);
    server.kill();
    handler.raise(logged("down midway")).await.unwrap();
    server.start_again();
    has(&server, 3);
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
    handler.raise(logged("spooled")).await.unwrap();
    server.start_again();
    let raise = || {
        tokio::task::block_in_place(|| {
            tokio::runtime::Handle::current().block_on(handler.raise(logged("x")))
        })
    };
    wait_for("the refusal", || {
        raise().is_err_and(|error| error.kind() == ErrorKind::Configuration)
    });
}

#[tokio::test]
async fn any_error_can_be_raised() {
    let settings = Settings::from_toml("", "/nowhere").unwrap();
    let error = Datasources::new(&settings)
        .get("archdb")
        .unwrap()
        .connect()
        .await
        .unwrap_err();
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
    handler.emit(logged("before")).unwrap();
    handler.emit(logged(&large)).unwrap();
    handler.flush().await.unwrap();
    handler.raise(logged("after")).await.unwrap();
    assert_eq!(site.first_params().await, ["before", "after"]);
    assert!(site.settings.message_handling.spool.exists());
}
