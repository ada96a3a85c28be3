use crate::{Folder, refused, service, util};
use csf_gateway::Hook;
use csf_testkit::WebSink;

const ORDERS: &str = "<?xml version='1.0' encoding='UTF-8'?>\n<!DOCTYPE orders [<!ENTITY co 'Müller &amp; Co'><!ATTLIST order state CDATA 'new'>]>
<orders><order id='2' total='1234.5'>&co;</order>\r\n<order id='1' total='7' state='paid'><![CDATA[a<b]]> €</order><!-- c --></orders>";

fn stylesheet(content: &str) -> String {
    let names = "xmlns:xsl='http://www.w3.org/1999/XSL/Transform' xmlns:exsl='http://exslt.org/common' xmlns:func='http://exslt.org/functions' xmlns:my='urn:my'";
    format!(
        "<xsl:stylesheet version='1.0' {names} extension-element-prefixes='exsl func' exclude-result-prefixes='my'>\n{content}</xsl:stylesheet>"
    )
}

fn at_root(content: &str) -> String {
    format!("<xsl:template match='/'>{content}</xsl:template>")
}

async fn transform(folder: &Folder, content: &str, payload: &str) -> Result<Vec<u8>, String> {
    folder.write("x.xsl", stylesheet(content));
    folder
        .apply(
            "xslt",
            &[("stylesheet", "x.xsl"), ("who", "it's \"me\"")],
            "execute",
            payload,
        )
        .await
}

#[tokio::test]
async fn a_transformation_is_byte_for_byte_that_of_xsltproc() {
    let folder = Folder::new("");
    folder.write(
        "parts/one.xsl",
        stylesheet("<xsl:import href='../t%20w%20o.xsl'/>"),
    );
    folder.write(
        "t w o.xsl",
        stylesheet("<xsl:template match='order'>[<xsl:value-of select='@state'/>]</xsl:template>"),
    );
    folder.write("codes.xml", "<codes><code id='1'>one</code></codes>");
    let copy = at_root("<xsl:copy-of select='.'/>");
    for content in [
        copy.clone(),
        format!("<xsl:output encoding='ISO-8859-1' indent='yes' standalone='yes'/>{copy}"),
        format!("<xsl:output encoding='UTF-16'/>{copy}"),
        format!(
            "<xsl:output method='html'/>{}",
            at_root("<html><head/><body><br/><xsl:value-of select='.'/></body></html>")
        ),
        format!(
            "<xsl:output method='text' encoding='windows-1252'/><xsl:param name='who'/>{}",
            at_root("<xsl:value-of select='concat($who, .)'/>")
        ),
        format!("<xsl:output method='text'/>{}", at_root("")),
        "<xsl:include href='parts/one.xsl'/><xsl:strip-space elements='*'/>".into(),
        at_root(
            "<xsl:for-each select='//order'><xsl:sort select='@id'/><t n='{format-number(@total, \"#,##0.00\")}'/></xsl:for-each>",
        ),
        at_root(
            "<a><xsl:value-of select='document(\"codes.xml\")//code[@id = 1]'/><xsl:value-of select='count(document(\"none.xml\") | document(\"\"))'/></a>",
        ),
        at_root(
            "<xsl:variable name='v'><a/><a/></xsl:variable><xsl:message>fine</xsl:message><n><xsl:value-of select='count(exsl:node-set($v)/a)'/></n>",
        ),
    ] {
        let ours = transform(&folder, &content, ORDERS).await;
        let mut xsltproc = csf_testkit::programs::command("xsltproc");
        let theirs = csf_testkit::output(
            xsltproc
                .args([
                    "--stringparam",
                    "who",
                    "it's \"me\"".replace('"', "").as_str(),
                    "x.xsl",
                    "-",
                ])
                .current_dir(folder.path("")),
            ORDERS.as_bytes(),
        );
        // xsltproc takes no value with both sorts of quotes.
        let ours = ours.map(|bytes| {
            if content.contains("$who") {
                bytes.into_iter().filter(|byte| *byte != b'"').collect()
            } else {
                bytes
            }
        });
        assert!(theirs.status.success());
        assert_eq!(
            ours.map(|bytes| bytes.escape_ascii().to_string()),
            Ok(theirs.stdout.escape_ascii().to_string()),
            "{content}"
        );
    }
}

#[tokio::test]
async fn bad_documents_are_refused_with_their_cause() {
    let (folder, copy) = (Folder::new(""), at_root("<xsl:copy-of select='.'/>"));
    let laughs: String = (1..12)
        .map(|level| {
            format!(
                "<!ENTITY e{level} '{}'>",
                format!("&e{};", level - 1).repeat(10)
            )
        })
        .collect();
    for (payload, words) in [
        (
            "<a>\n<b></a>".into(),
            "line 2: Opening and ending tag mismatch",
        ),
        (String::new(), "empty"),
        (
            format!("<!DOCTYPE a [<!ENTITY e0 'lol'>{laughs}]><a>&e11;</a>"),
            "ntity",
        ),
        (
            format!(
                "<!DOCTYPE a [<!ENTITY e '{}'>]><a>{}</a>",
                "x".repeat(100_000),
                "&e;".repeat(100_000)
            ),
            "ntity",
        ),
        ("<!DOCTYPE a [<!ENTITY e '&e;'>]><a>&e;</a>".into(), "loop"),
        ("<a>".repeat(100_000), "depth"),
    ] {
        refused(transform(&folder, &copy, &payload).await, words);
    }
}

#[tokio::test]
async fn bad_stylesheets_are_refused_with_their_cause() {
    let folder = Folder::new("");
    let call = "<xsl:call-template name='again'><xsl:with-param name='n' select='$n - 1'/></xsl:call-template>";
    let again = |content: &str| {
        format!(
            "<xsl:template name='again' match='/'><xsl:param name='n' select='60'/>{content}</xsl:template>"
        )
    };
    for (content, words) in [
        ("<xsl:template>".into(), "x.xsl, line 2"),
        (at_root("<xsl:value-of select='1 +'/>"), "x.xsl line 2"),
        (
            "<xsl:include href='none.xsl'/>".into(),
            "cannot read none.xsl",
        ),
        (
            at_root("<xsl:message terminate='yes'>no order</xsl:message>"),
            "no order",
        ),
        (again(call), "recursion"),
        (
            again(&format!("<xsl:if test='$n'>{call}{call}</xsl:if>")),
            "steps",
        ),
        (
            format!(
                "<func:function name='my:f'><func:result select='my:f()'/></func:function>{}",
                at_root("<xsl:value-of select='my:f()'/>")
            ),
            "recursion",
        ),
    ] {
        refused(transform(&folder, &content, "<a/>").await, words);
    }
}

#[tokio::test]
async fn nothing_reaches_the_network_or_a_file_outside_the_folder() {
    let (folder, web) = (Folder::new(""), WebSink::agreeing());
    folder.write("../secret.xml", "<secret>hunter2</secret>");
    folder.write("inside.xml", "<secret>hunter2</secret>");
    std::os::unix::fs::symlink("../secret.xml", folder.path("link.xml")).unwrap();
    let absolute = folder
        .path("../secret.xml")
        .canonicalize()
        .unwrap()
        .display()
        .to_string();
    for place in [
        "../secret.xml",
        "%2e%2e/secret.xml",
        "link.xml",
        &absolute,
        &format!("file://{absolute}"),
        &web.url("/x.dtd"),
    ] {
        let copy = at_root("<xsl:copy-of select='.'/>");
        for (content, payload) in [
            (
                at_root(&format!("<xsl:copy-of select='document(\"{place}\")'/>")),
                "<a/>".into(),
            ),
            (format!("<xsl:include href='{place}'/>"), "<a/>".into()),
            (
                copy.clone(),
                format!("<!DOCTYPE a [<!ENTITY e SYSTEM '{place}'>]><a>&e;</a>"),
            ),
            (
                copy.clone(),
                format!("<!DOCTYPE a [<!ENTITY % e SYSTEM '{place}'>%e;]><a/>"),
            ),
        ] {
            let error = transform(&folder, &content, &payload).await.unwrap_err();
            assert!(
                ["inside the folder", "external entity", "refused"]
                    .iter()
                    .any(|words| error.contains(words))
                    && !error.contains("hunter2"),
                "{error}"
            );
        }
        assert!(
            transform(
                &folder,
                &copy,
                &format!("<!DOCTYPE a SYSTEM '{place}'><a/>")
            )
            .await
            .is_ok(),
            "a DTD is passed over"
        );
        folder.write("x.xsd", format!("<schema xmlns='http://www.w3.org/2001/XMLSchema'><import namespace='n' schemaLocation='{place}'/></schema>"));
        refused(
            folder
                .apply("xsd", &[("schema", "x.xsd")], "execute", "<a/>")
                .await,
            "inside the folder",
        );
    }
    refused(
        transform(
            &folder,
            &at_root(""),
            "<!DOCTYPE a [<!ENTITY e SYSTEM 'inside.xml'>]><a>&e;</a>",
        )
        .await,
        "external entity",
    );
    let written = folder
        .path("../written")
        .display()
        .to_string()
        .replace(' ', "%20");
    refused(
        transform(
            &folder,
            &at_root(&format!(
                "<exsl:document href='{written}'><a/></exsl:document>"
            )),
            "<a/>",
        )
        .await,
        "refused",
    );
    assert!(web.requests().is_empty() && !folder.path("../written").exists());
}

#[tokio::test]
async fn validation_agrees_with_xmllint_and_names_the_line() {
    let folder = Folder::new("");
    let schema = |content: &str| {
        format!("<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema'>{content}</xs:schema>")
    };
    folder.write("s/id.xsd", schema("<xs:element name='id' type='xs:int'/>"));
    folder.write("s/a.xsd", schema("<xs:include schemaLocation='id.xsd'/><xs:element name='a'><xs:complexType><xs:sequence><xs:element ref='id'/></xs:sequence></xs:complexType></xs:element>"));
    folder.write("s/id.ent", "<!ELEMENT id (#PCDATA)>");
    folder.write(
        "s/a.dtd",
        "<!ENTITY % id SYSTEM 'id.ent'>%id;<!ELEMENT a (id)>",
    );
    for (plugin, file, option) in [
        ("xsd", "s/a.xsd", "--schema"),
        ("dtd", "s/a.dtd", "--dtdvalid"),
    ] {
        for payload in [
            "<a><id>1</id></a>",
            "<a>\n\n<id>x</id></a>",
            "<a>\n\n<id b='1'>1</id></a>",
            "\n\n<a/>",
        ] {
            let ours = folder
                .apply(plugin, &[("schema", file)], "validate", payload)
                .await;
            match folder.tool(&format!("xmllint --noout {option} {file} -"), payload) {
                Ok(_) => assert_eq!(ours, Ok(payload.into())),
                Err(_) => drop(refused(ours, "line 3: ")),
            }
        }
        folder.write("broken", "<!ELEMENT");
        refused(
            folder
                .apply(plugin, &[("schema", "broken")], "validate", "<a/>")
                .await,
            "broken, line 1",
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_share_one_stylesheet_and_keep_their_own_errors() {
    let folder = Folder::new("");
    folder.write("a.dtd", "<!ELEMENT a (#PCDATA)>");
    let fail = "<xsl:if test='. mod 2'><xsl:message terminate='yes'>odd <xsl:value-of select='.'/>!</xsl:message></xsl:if>";
    folder.write(
        "x.xsl",
        stylesheet(&format!(
            "<xsl:output method='text'/>{}",
            at_root(&format!("{fail}<xsl:value-of select='. * 2'/>"))
        )),
    );
    let chain = util("dtd", &[("schema", "a.dtd")], "PreSend", "execute")
        + &util(
            "com.pb.msgif.util.DefaultXSLTTransformUtil",
            &[("stylesheet", "x.xsl")],
            "PreSend",
            "execute",
        );
    let gateway = folder.services(&[service("s", "SEND", "queue:A", &chain)]);
    let apply = |number: usize| gateway.apply("s", Hook::PreSend, format!("<a>{number}</a>"));
    for (number, outcome) in futures_util::future::join_all((0..2000).map(apply))
        .await
        .into_iter()
        .enumerate()
    {
        if number % 2 == 0 {
            assert_eq!(outcome.unwrap(), (2 * number).to_string().as_bytes())
        } else {
            drop(crate::fails(outcome, &format!("odd {number}!")))
        }
    }
}

#[tokio::test]
async fn a_payload_that_costs_far_more_than_its_size_is_refused() {
    let (folder, content) = (Folder::new(""), at_root("<a/>"));
    let defaults = format!(
        "<!DOCTYPE r [<!ATTLIST a x CDATA '>{}'>]><r>{}</r>",
        "x".repeat(100_000),
        "<a/>".repeat(3000)
    );
    refused(
        transform(&folder, &content, &defaults).await,
        "attribute defaults",
    );
    let attributes = |count| {
        format!(
            "<a{}/>",
            String::from_iter((0..count).map(|n| format!(" a{n} = '>'")))
        )
    };
    transform(&folder, &content, &attributes(1000))
        .await
        .unwrap();
    refused(
        transform(&folder, &content, &attributes(1001)).await,
        "limit of 1000 attributes",
    );
}

#[tokio::test]
async fn nothing_is_silently_left_out_of_a_result_and_the_profiles_stay_unread() {
    let folder = Folder::new("");
    let value = |path| {
        format!(
            "<xsl:output method='text'/>{}",
            at_root(&format!("<xsl:value-of select='{path}'/>"))
        )
    };
    let payload = "<!DOCTYPE a SYSTEM 'missing.dtd' [<!ATTLIST a cur CDATA 'EUR'>]><a/>";
    assert_eq!(
        transform(&folder, &value("a/@cur"), payload).await.unwrap(),
        b"EUR"
    );
    folder.write("broken.xml", "<codes>\n<a></codes>");
    let lookup = value("document(a/@href)");
    refused(
        transform(&folder, &lookup, "<a href='broken.xml'/>").await,
        "broken.xml, line 2",
    );
    refused(
        transform(&folder, &lookup, "<a href='services.xml'/>").await,
        "it holds the profiles",
    );
}

#[tokio::test]
async fn a_param_keeps_its_space_on_request_and_its_letters_beside_a_stray_byte() {
    let folder = Folder::new("");
    let content = at_root("<xsl:value-of select='$who'/>");
    folder.write(
        "x.xsl",
        stylesheet(&format!(
            "<xsl:output method='text'/><xsl:param name='who'/>{content}"
        )),
    );
    let plugin = util(
        "xslt",
        &[("stylesheet", "x.xsl"), ("who", " Müller, ")],
        "PreSend",
        "execute",
    );
    let profile = service(
        "one",
        "SEND",
        "queue:A",
        &plugin.replace("'who'", "'who' xml:space='preserve'"),
    );
    folder.write(
        "services.xml",
        [
            b"<Services><!-- \xe9 -->",
            profile.as_bytes(),
            b"</Services>",
        ]
        .concat(),
    );
    let result = csf_gateway::Gateway::new(&folder.settings)
        .apply("one", Hook::PreSend, "<a/>")
        .await;
    assert_eq!(result.unwrap(), " Müller, ".as_bytes());
}

#[tokio::test]
async fn what_libxml2_passes_over_passes_unless_it_spoils_a_verdict() {
    let (folder, copy) = (Folder::new(""), at_root("<xsl:copy-of select='.'/>"));
    let properties = format!("<a><![CDATA[{}]]></a>", "k=\"v\"\n".repeat(1001));
    for payload in [
        "<a xmlns='urn:bücher' xmlns:x='http://example.com/My Service'/>",
        "<a xml:id='1'><b xml:id='1'/></a>",
        &properties,
    ] {
        let ours = transform(&folder, &copy, payload).await.unwrap();
        let theirs = csf_testkit::output(
            csf_testkit::programs::command("xsltproc")
                .args(["x.xsl", "-"])
                .current_dir(folder.path("")),
            payload.as_bytes(),
        );
        assert_eq!(ours, theirs.stdout);
    }
    refused(
        transform(
            &folder,
            &copy,
            &format!("<a>{}</a>", "ü text\r\n".repeat(1_400_000)),
        )
        .await,
        "huge text node",
    );
    folder.write(
        "a.dtd",
        "<!ELEMENT a ((b,c)|(b,d))><!ELEMENT b EMPTY><!ELEMENT c EMPTY><!ELEMENT d EMPTY>",
    );
    refused(
        folder
            .apply("dtd", &[("schema", "a.dtd")], "validate", "<a><d/><d/></a>")
            .await,
        "determinist",
    );
}
