//! What the gateway adds to a send, and to a transformation.

use crate::measure::{Samples, seconds};
use crate::queue::Queue;
use csf_gateway::{Gateway, Hook};
use csf_message_handling::Settings;
use csf_queue::{Broker, Message};
use csf_testkit::programs::command;
use csf_testkit::{Database, Site, output};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

const SERVICES: &str = "<Services>
    <Service><Name>plain</Name><Type>SEND</Type><Target>queue:Gateway</Target></Service>
    <Service>
        <Name>xslt</Name><Type>SEND</Type><Target>queue:Gateway</Target>
        <Plugin><Util>
            <UtilName>xslt</UtilName>
            <Param name='stylesheet'>orders.xsl</Param>
            <PreSend><Method>execute</Method></PreSend>
        </Util></Plugin>
    </Service>
</Services>";

const STYLESHEET: &str = "\
<xsl:stylesheet version='1.0' xmlns:xsl='http://www.w3.org/1999/XSL/Transform'>
    <xsl:template match='/orders'>
        <invoices>
            <xsl:apply-templates><xsl:sort select='customer'/></xsl:apply-templates>
        </invoices>
    </xsl:template>
    <xsl:template match='order'>
        <invoice number='{@id}' to='{customer}'>
            <xsl:value-of select='format-number(sum(line/@price), \"#,##0.00\")'/>
        </invoice>
    </xsl:template>
</xsl:stylesheet>";

/// How often `xsltproc --repeat` reads and transforms a document.
const REPEATS: usize = 20;
/// In each round the two sides alternate this often, so that a change in the host's speed affects
/// both alike.
const TURNS: usize = 20;
const PAYLOAD: [u8; 1000] = [7; 1000];

fn gateway_site(queue: Queue) -> Site {
    let site = queue.site(Database::sqlite());
    site.write("services.xml", SERVICES);
    site.write("orders.xsl", STYLESHEET);
    site
}

pub(crate) fn compare_with_queue_and_xsltproc(rounds: usize) {
    const ONE_TASK: Load = Load {
        tasks: 1,
        sends_per_task: 100,
    };
    const MANY_TASKS: Load = Load {
        tasks: 64,
        sends_per_task: 20,
    };
    let runtime = Runtime::new().unwrap();
    for queue in Queue::DEFAULTS {
        compare_sends(&runtime, queue, ONE_TASK, rounds);
        compare_sends(&runtime, queue, MANY_TASKS, rounds);
    }
    for orders in [5, 2000] {
        compare_transformations(&runtime, orders, rounds);
    }
}

/// What is sent in one turn.
#[derive(Clone, Copy)]
struct Load {
    tasks: usize,
    sends_per_task: usize,
}

impl Load {
    /// Runs the tasks at once, and returns the seconds until all have finished.
    fn time<F>(self, runtime: &Runtime, task: impl Fn() -> F) -> f64
    where
        F: Future<Output = ()> + Send + 'static,
    {
        seconds(|| {
            runtime.block_on(async {
                let tasks: JoinSet<()> = (0..self.tasks).map(|_| task()).collect();
                tasks.join_all().await;
            })
        })
    }
}

fn compare_sends(runtime: &Runtime, queue: Queue, load: Load, rounds: usize) {
    let site = gateway_site(queue);
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    let gateway = Gateway::new(&settings);
    let broker = Broker::new(&settings.queue);
    let send_to_bare_queue = || {
        let bare_queue = broker.queue("Bare").unwrap();
        async move {
            for _ in 0..load.sends_per_task {
                bare_queue.send(Message::new(PAYLOAD)).await.unwrap();
            }
        }
    };
    let send_through_gateway = || {
        let gateway = gateway.clone();
        async move {
            for _ in 0..load.sends_per_task {
                gateway.send("plain", PAYLOAD).await.unwrap();
            }
        }
    };
    let sends_per_round = TURNS * load.tasks * load.sends_per_task;
    let mut bare_rates = Samples::default();
    let mut gateway_rates = Samples::default();
    for _ in 0..rounds {
        let mut bare_seconds = 0.0;
        let mut gateway_seconds = 0.0;
        for _ in 0..TURNS {
            bare_seconds += load.time(runtime, send_to_bare_queue);
            gateway_seconds += load.time(runtime, send_through_gateway);
        }
        bare_rates.push(sends_per_round as f64 / bare_seconds);
        gateway_rates.push(sends_per_round as f64 / gateway_seconds);
    }
    let target = broker.queue("Gateway").unwrap();
    let backlog = runtime.block_on(target.backlog()).unwrap();
    assert_eq!(backlog.depth as usize, rounds * sends_per_round);

    let name = format!("{}, {} at once: the bare queue", queue.name(), load.tasks);
    bare_rates.print(&name, "sends/s", &[]);
    gateway_rates.print(
        "  through the gateway",
        "sends/s",
        &[("the bare queue", &bare_rates)],
    );
}

fn orders_document(orders: usize) -> String {
    let mut document = String::from("<orders>");
    for number in 0..orders {
        // Multiplying by a prime shuffles the customers, so that the stylesheet has to sort.
        let customer = number * 7919 % 1000;
        document += &format!(
            "<order id='{number}'><customer>Customer {customer}</customer>\
             <line price='{number}.50'>tea</line><line price='7'>cups</line></order>"
        );
    }
    document + "</orders>"
}

fn compare_transformations(runtime: &Runtime, orders: usize, rounds: usize) {
    let site = gateway_site(Queue::Embedded);
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    let gateway = Gateway::new(&settings);
    let document = orders_document(orders);
    site.write("orders.xml", &document);
    let run_plugin = || {
        let transform = gateway.apply("xslt", Hook::PreSend, document.as_str());
        runtime.block_on(transform).unwrap()
    };
    let run_xsltproc = || {
        let mut xsltproc = command("xsltproc");
        xsltproc.args(["--repeat", "orders.xsl", "orders.xml"]);
        output(xsltproc.current_dir(site.path("")), b"").stdout
    };
    assert!(run_plugin() == run_xsltproc(), "the two outputs differ");

    let mut xsltproc_micros = Samples::default();
    let mut plugin_micros = Samples::default();
    for _ in 0..5 * rounds {
        xsltproc_micros.push(seconds(run_xsltproc) * 1e6 / REPEATS as f64);
        let time = seconds(|| {
            for _ in 0..REPEATS {
                run_plugin();
            }
        });
        plugin_micros.push(time * 1e6 / REPEATS as f64);
    }
    let name = format!("xsltproc --repeat, {} bytes", document.len());
    xsltproc_micros.print(&name, "µs", &[]);
    plugin_micros.print("  the plugin", "µs", &[("its time", &xsltproc_micros)]);
}
