//! What the gateway adds to a send, and to a transformation.

use crate::Queue;
use crate::measure::{Samples, seconds};
use csf_gateway::{Gateway, Hook};
use csf_message_handling::Settings;
use csf_queue::{Broker, Message};
use csf_testkit::programs::command;
use csf_testkit::{Database, Site, output};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

const SERVICES: &str = "<Services>
    <Service><Name>plain</Name><Type>SEND</Type><Target>queue:Ours</Target></Service>
    <Service><Name>xslt</Name><Type>SEND</Type><Target>queue:Ours</Target><Plugin><Util>
        <UtilName>xslt</UtilName><Param name='stylesheet'>orders.xsl</Param><PreSend><Method>execute</Method></PreSend>
    </Util></Plugin></Service>
</Services>";

const STYLESHEET: &str = "<xsl:stylesheet version='1.0' xmlns:xsl='http://www.w3.org/1999/XSL/Transform'>
    <xsl:template match='/orders'>
        <invoices><xsl:apply-templates><xsl:sort select='customer'/></xsl:apply-templates></invoices>
    </xsl:template>
    <xsl:template match='order'>
        <invoice number='{@id}' to='{customer}'><xsl:value-of select='format-number(sum(line/@price), \"#,##0.00\")'/></invoice>
    </xsl:template>
</xsl:stylesheet>";

/// How often `xsltproc --repeat` reads and transforms a document.
const REPEATS: usize = 20;

fn open(queue: Queue) -> (Site, Settings) {
    let site = queue.site(Database::sqlite());
    site.write("services.xml", SERVICES);
    site.write("orders.xsl", STYLESHEET);
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    (site, settings)
}

/// In short turns, so that both meet the same moods of the host.
pub(crate) fn beside_queue_and_xsltproc(rounds: usize) {
    const TURNS: usize = 20;
    let runtime = Runtime::new().unwrap();
    for (queue, (tasks, each)) in Queue::BOTH
        .into_iter()
        .flat_map(|queue| [(queue, (1, 100)), (queue, (64, 20))])
    {
        let ((_site, settings), mut rates) = (open(queue), <[Samples; 2]>::default());
        let (gateway, broker) = (Gateway::new(&settings), Broker::new(&settings.queue));
        let sender = |is_ours: bool| {
            let (gateway, bare) = (gateway.clone(), broker.queue("Bare").unwrap());
            async move {
                for _ in 0..each {
                    if is_ours {
                        gateway.send("plain", [7; 1000]).await.unwrap()
                    } else {
                        bare.send(Message::new([7; 1000])).await.unwrap()
                    }
                }
            }
        };
        for _ in 0..rounds {
            let mut times = [0.0; 2];
            for side in (0..2 * TURNS).map(|turn| turn % 2) {
                times[side] += seconds(|| {
                    runtime.block_on(async {
                        (0..tasks)
                            .map(|_| sender(side == 1))
                            .collect::<JoinSet<_>>()
                            .join_all()
                            .await;
                    })
                });
            }
            rates
                .iter_mut()
                .zip(times)
                .for_each(|(rates, time)| rates.push((TURNS * tasks * each) as f64 / time));
        }
        assert_eq!(
            runtime
                .block_on(broker.queue("Ours").unwrap().backlog())
                .unwrap()
                .depth as usize,
            rounds * TURNS * tasks * each
        );
        rates[0].print(
            &format!("{}, {tasks} at once: the bare queue", queue.name()),
            "sends/s",
            &[],
        );
        rates[1].print(
            "  through the gateway",
            "sends/s",
            &[("the bare queue", &rates[0])],
        );
    }
    [5, 2000]
        .into_iter()
        .for_each(|orders| transform(&runtime, orders, rounds));
}

fn transform(runtime: &Runtime, orders: usize, rounds: usize) {
    let ((site, settings), mut times) = (open(Queue::Embedded), <[Samples; 2]>::default());
    let order = |number: usize| {
        format!(
            "<order id='{number}'><customer>Customer {}</customer><line price='{number}.50'>tea</line><line price='7'>cups</line></order>",
            number * 7919 % 1000
        )
    };
    let (document, gateway) = (
        format!(
            "<orders>{}</orders>",
            (0..orders).map(order).collect::<String>()
        ),
        Gateway::new(&settings),
    );
    site.write("orders.xml", &document);
    let ours = || {
        runtime
            .block_on(gateway.apply("xslt", Hook::PreSend, document.as_str()))
            .unwrap()
    };
    let theirs = || {
        output(
            command("xsltproc")
                .args(["--repeat", "orders.xsl", "orders.xml"])
                .current_dir(site.path("")),
            b"",
        )
        .stdout
    };
    assert!(ours() == theirs());
    for _ in 0..5 * rounds {
        times[0].push(seconds(|| drop(theirs())) * 1e6 / REPEATS as f64);
        times[1].push(seconds(|| (0..REPEATS).for_each(|_| drop(ours()))) * 1e6 / REPEATS as f64);
    }
    times[0].print(
        &format!("xsltproc --repeat, {} bytes", document.len()),
        "µs",
        &[],
    );
    times[1].print("  the plugin", "µs", &[("its time", &times[0])]);
}
