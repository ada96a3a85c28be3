//! The plugins `xslt`, `xsd` and `dtd`.

use crate::{Folder, assert_fails, assert_refused, service, util};
use csf_gateway::{Gateway, Hook};
use csf_testkit::WebSink;
use csf_testkit::programs::command;
use std::process::Output;

const ORDERS: &str = "<?xml version='1.0' encoding='UTF-8'?>\n\
    <!DOCTYPE orders [<!ENTITY co 'Müller &amp; Co'><!ATTLIST order state CDATA 'new'>]>\n\
    <orders><order id='2' total='1234.5'>&co;</order>\r\n\
    <order id='1' total='7' state='paid'><![CDATA[a<b]]> €</order><!-- c --></orders>";
const COPY_EVERYTHING: &str = "<xsl:template match='/'><xsl:copy-of select='.'/></xsl:template>";
const TEXT_OUTPUT: &str = "<xsl:output method='text'/>";

/// Returns a stylesheet in which `content` starts on line 2.
fn stylesheet(content: &str) -> String {
    format!(
        "<xsl:stylesheet version='1.0' \
         xmlns:xsl='http://www.w3.org/1999/XSL/Transform' \
         xmlns:exsl='http://exslt.org/common' \
         xmlns:func='http://exslt.org/functions' \
         xmlns:my='urn:my' \
         extension-element-prefixes='exsl func' exclude-result-prefixes='my'>\n\
         {content}</xsl:stylesheet>"
    )
}

fn root_template(content: &str) -> String {
    format!("<xsl:template match='/'>{content}</xsl:template>")
}

/// Returns the content of a stylesheet that outputs the value of an XPath expression as text.
fn output_value_of(xpath: &str) -> String {
    let template = root_template(&format!("<xsl:value-of select='{xpath}'/>"));
    format!("{TEXT_OUTPUT}{template}")
}

/// Writes a stylesheet with this content to `x.xsl`, and applies it with the plugin.
async fn transform(folder: &Folder, content: &str, payload: &str) -> Result<Vec<u8>, String> {
    folder.write("x.xsl", stylesheet(content));
    let params = [("stylesheet", "x.xsl"), ("who", "it's \"me\"")];
    folder.apply("xslt", &params, "execute", payload).await
}

/// Applies `x.xsl` with `xsltproc`.
fn xsltproc(folder: &Folder, options: &[&str], payload: &str) -> Output {
    let mut xsltproc = command("xsltproc");
    xsltproc.args(options).args(["x.xsl", "-"]);
    xsltproc.current_dir(folder.path(""));
    csf_testkit::output(&mut xsltproc, payload.as_bytes())
}

#[tokio::test]
async fn a_transformation_is_byte_for_byte_that_of_xsltproc() {
    let folder = Folder::new("");
    let import = "<xsl:import href='../t%20w%20o.xsl'/>";
    folder.write("parts/one.xsl", stylesheet(import));
    let imported = "<xsl:template match='order'>[<xsl:value-of select='@state'/>]</xsl:template>";
    folder.write("t w o.xsl", stylesheet(imported));
    folder.write("codes.xml", "<codes><code id='1'>one</code></codes>");
    for content in [
        COPY_EVERYTHING.into(),
        format!(
            "<xsl:output encoding='ISO-8859-1' indent='yes' standalone='yes'/>{COPY_EVERYTHING}"
        ),
        format!("<xsl:output encoding='UTF-16'/>{COPY_EVERYTHING}"),
        format!(
            "<xsl:output method='html'/>{}",
            root_template("<html><head/><body><br/><xsl:value-of select='.'/></body></html>")
        ),
        format!(
            "<xsl:output method='text' encoding='windows-1252'/><xsl:param name='who'/>{}",
            root_template("<xsl:value-of select='concat($who, .)'/>")
        ),
        format!("{TEXT_OUTPUT}{}", root_template("")),
        "<xsl:include href='parts/one.xsl'/><xsl:strip-space elements='*'/>".into(),
        root_template(
            "<xsl:for-each select='//order'><xsl:sort select='@id'/>\
             <t n='{format-number(@total, \"#,##0.00\")}'/></xsl:for-each>",
        ),
        root_template(
            "<a><xsl:value-of select='document(\"codes.xml\")//code[@id = 1]'/>\
             <xsl:value-of select='count(document(\"none.xml\") | document(\"\"))'/></a>",
        ),
        root_template(
            "<xsl:variable name='v'><a/><a/></xsl:variable><xsl:message>fine</xsl:message>\
             <n><xsl:value-of select='count(exsl:node-set($v)/a)'/></n>",
        ),
    ] {
        let mut actual = transform(&folder, &content, ORDERS).await.expect(&content);
        // xsltproc takes no value with both kinds of quotes, so it gets none of the double ones.
        let expected = xsltproc(&folder, &["--stringparam", "who", "it's me"], ORDERS);
        if content.contains("$who") {
            actual.retain(|byte| *byte != b'"');
        }
        assert!(expected.status.success());
        assert_eq!(
            actual.escape_ascii().to_string(),
            expected.stdout.escape_ascii().to_string(),
            "{content}"
        );
    }
}

#[tokio::test]
async fn bad_documents_are_refused_with_their_cause() {
    let folder = Folder::new("");
    let mut nested_entities = String::from("<!ENTITY e0 'lol'>");
    for level in 1..12 {
        let references = format!("&e{};", level - 1).repeat(10);
        nested_entities += &format!("<!ENTITY e{level} '{references}'>");
    }
    let exponential_expansion = format!("<!DOCTYPE a [{nested_entities}]><a>&e11;</a>");
    let quadratic_expansion = format!(
        "<!DOCTYPE a [<!ENTITY e '{}'>]><a>{}</a>",
        "x".repeat(100_000),
        "&e;".repeat(100_000)
    );
    for (payload, expected) in [
        (
            "<a>\n<b></a>".into(),
            "line 2: Opening and ending tag mismatch",
        ),
        (String::new(), "empty"),
        // This matches both "Entity" and "entity".
        (exponential_expansion, "ntity"),
        (quadratic_expansion, "ntity"),
        ("<!DOCTYPE a [<!ENTITY e '&e;'>]><a>&e;</a>".into(), "loop"),
        ("<a>".repeat(100_000), "depth"),
    ] {
        let outcome = transform(&folder, COPY_EVERYTHING, &payload).await;
        assert_refused(outcome, expected);
    }
}

#[tokio::test]
async fn bad_stylesheets_are_refused_with_their_cause() {
    let folder = Folder::new("");
    let recurse = "<xsl:call-template name='again'><xsl:with-param name='n' select='$n - 1'/>\
        </xsl:call-template>";
    let recursive_template = |content: &str| {
        format!(
            "<xsl:template name='again' match='/'><xsl:param name='n' select='60'/>\
             {content}</xsl:template>"
        )
    };
    for (content, expected) in [
        ("<xsl:template>".into(), "x.xsl, line 2"),
        (
            root_template("<xsl:value-of select='1 +'/>"),
            "x.xsl line 2",
        ),
        (
            "<xsl:include href='none.xsl'/>".into(),
            "cannot read none.xsl",
        ),
        (
            root_template("<xsl:message terminate='yes'>no order</xsl:message>"),
            "no order",
        ),
        (recursive_template(recurse), "recursion"),
        (
            recursive_template(&format!("<xsl:if test='$n'>{recurse}{recurse}</xsl:if>")),
            "steps",
        ),
        (
            format!(
                "<func:function name='my:f'><func:result select='my:f()'/></func:function>{}",
                root_template("<xsl:value-of select='my:f()'/>")
            ),
            "recursion",
        ),
    ] {
        assert_refused(transform(&folder, &content, "<a/>").await, expected);
    }
}

#[tokio::test]
async fn nothing_reaches_the_network_or_a_file_outside_the_folder() {
    let folder = Folder::new("");
    let web = WebSink::always_ok();
    folder.write("../secret.xml", "<secret>hunter2</secret>");
    folder.write("inside.xml", "<secret>hunter2</secret>");
    std::os::unix::fs::symlink("../secret.xml", folder.path("link.xml")).unwrap();
    let secret_path = folder.path("../secret.xml").canonicalize().unwrap();
    let absolute = secret_path.display().to_string();
    for location in [
        "../secret.xml",
        "%2e%2e/secret.xml",
        "link.xml",
        &absolute,
        &format!("file://{absolute}"),
        &web.url("/x.dtd"),
    ] {
        let document_call =
            root_template(&format!("<xsl:copy-of select='document(\"{location}\")'/>"));
        let include = format!("<xsl:include href='{location}'/>");
        let entity = format!("<!DOCTYPE a [<!ENTITY e SYSTEM '{location}'>]><a>&e;</a>");
        let parameter_entity = format!("<!DOCTYPE a [<!ENTITY % e SYSTEM '{location}'>%e;]><a/>");
        for (content, payload) in [
            (document_call.as_str(), "<a/>"),
            (include.as_str(), "<a/>"),
            (COPY_EVERYTHING, entity.as_str()),
            (COPY_EVERYTHING, parameter_entity.as_str()),
        ] {
            let error = transform(&folder, content, payload).await.unwrap_err();
            let reasons = ["inside the folder", "external entity", "refused"];
            let has_reason = reasons.iter().any(|reason| error.contains(reason));
            assert!(has_reason, "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }

        let external_dtd = format!("<!DOCTYPE a SYSTEM '{location}'><a/>");
        let outcome = transform(&folder, COPY_EVERYTHING, &external_dtd).await;
        assert!(outcome.is_ok(), "a DTD is skipped: {outcome:?}");

        let schema = format!(
            "<schema xmlns='http://www.w3.org/2001/XMLSchema'>\
             <import namespace='n' schemaLocation='{location}'/></schema>"
        );
        folder.write("x.xsd", schema);
        let params = [("schema", "x.xsd")];
        let outcome = folder.apply("xsd", &params, "execute", "<a/>").await;
        assert_refused(outcome, "inside the folder");
    }

    let entity_in_folder = "<!DOCTYPE a [<!ENTITY e SYSTEM 'inside.xml'>]><a>&e;</a>";
    let outcome = transform(&folder, &root_template(""), entity_in_folder).await;
    assert_refused(outcome, "external entity");

    let output_path = folder.path("../written");
    let href = output_path.display().to_string().replace(' ', "%20");
    let write_file = format!("<exsl:document href='{href}'><a/></exsl:document>");
    let outcome = transform(&folder, &root_template(&write_file), "<a/>").await;
    assert_refused(outcome, "refused");
    assert!(!output_path.exists());
    assert!(web.requests().is_empty());
}

#[tokio::test]
async fn validation_agrees_with_xmllint_and_names_the_line() {
    let folder = Folder::new("");
    let schema = |content: &str| {
        format!("<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema'>{content}</xs:schema>")
    };
    folder.write("s/id.xsd", schema("<xs:element name='id' type='xs:int'/>"));
    let main_schema = schema(
        "<xs:include schemaLocation='id.xsd'/><xs:element name='a'><xs:complexType>\
         <xs:sequence><xs:element ref='id'/></xs:sequence></xs:complexType></xs:element>",
    );
    folder.write("s/a.xsd", main_schema);
    folder.write("s/id.ent", "<!ELEMENT id (#PCDATA)>");
    let main_dtd = "<!ENTITY % id SYSTEM 'id.ent'>%id;<!ELEMENT a (id)>";
    folder.write("s/a.dtd", main_dtd);
    for (plugin, file, option) in [
        ("xsd", "s/a.xsd", "--schema"),
        ("dtd", "s/a.dtd", "--dtdvalid"),
    ] {
        let params = [("schema", file)];
        let xmllint = format!("xmllint --noout {option} {file} -");
        for payload in [
            "<a><id>1</id></a>",
            "<a>\n\n<id>x</id></a>",
            "<a>\n\n<id b='1'>1</id></a>",
            "\n\n<a/>",
        ] {
            let outcome = folder.apply(plugin, &params, "validate", payload).await;
            if folder.run_tool(&xmllint, payload).is_ok() {
                assert_eq!(outcome, Ok(payload.into()));
            } else {
                assert_refused(outcome, "line 3: ");
            }
        }

        folder.write("broken", "<!ELEMENT");
        let params = [("schema", "broken")];
        let outcome = folder.apply(plugin, &params, "validate", "<a/>").await;
        assert_refused(outcome, "broken, line 1");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_share_one_stylesheet_and_keep_their_own_errors() {
    let folder = Folder::new("");
    folder.write("a.dtd", "<!ELEMENT a (#PCDATA)>");
    let double_unless_odd = root_template(
        "<xsl:if test='. mod 2'>\
         <xsl:message terminate='yes'>odd <xsl:value-of select='.'/>!</xsl:message></xsl:if>\
         <xsl:value-of select='. * 2'/>",
    );
    let content = format!("{TEXT_OUTPUT}{double_unless_odd}");
    folder.write("x.xsl", stylesheet(&content));
    let dtd = util("dtd", &[("schema", "a.dtd")], "PreSend", "execute");
    let xslt_alias = "com.pb.msgif.util.DefaultXSLTTransformUtil";
    let xslt = util(xslt_alias, &[("stylesheet", "x.xsl")], "PreSend", "execute");
    let gateway = folder.gateway(&[service("s", "SEND", "queue:A", &(dtd + &xslt))]);
    let apply = |number: usize| gateway.apply("s", Hook::PreSend, format!("<a>{number}</a>"));
    let outcomes = futures_util::future::join_all((0..2000).map(apply)).await;
    for (number, outcome) in outcomes.into_iter().enumerate() {
        if number % 2 == 0 {
            assert_eq!(outcome.unwrap(), (2 * number).to_string().as_bytes());
        } else {
            assert_fails(outcome, &format!("odd {number}!"));
        }
    }
}

#[tokio::test]
async fn a_payload_that_costs_far_more_than_its_size_is_refused() {
    let folder = Folder::new("");
    let content = root_template("<a/>");
    let large_defaults = format!(
        "<!DOCTYPE r [<!ATTLIST a x CDATA '>{}'>]><r>{}</r>",
        "x".repeat(100_000),
        "<a/>".repeat(3000)
    );
    let outcome = transform(&folder, &content, &large_defaults).await;
    assert_refused(outcome, "attribute defaults");

    let with_attributes = |count| {
        let attributes: String = (0..count).map(|n| format!(" a{n} = '>'")).collect();
        format!("<a{attributes}/>")
    };
    let at_limit = transform(&folder, &content, &with_attributes(1000)).await;
    at_limit.unwrap();
    let over_limit = transform(&folder, &content, &with_attributes(1001)).await;
    assert_refused(over_limit, "limit of 1000 attributes");
}

#[tokio::test]
async fn nothing_is_silently_left_out_of_a_result_and_the_profiles_stay_unread() {
    let folder = Folder::new("");
    let payload = "<!DOCTYPE a SYSTEM 'missing.dtd' [<!ATTLIST a cur CDATA 'EUR'>]><a/>";
    let outcome = transform(&folder, &output_value_of("a/@cur"), payload).await;
    assert_eq!(outcome.unwrap(), b"EUR");

    folder.write("broken.xml", "<codes>\n<a></codes>");
    let lookup = output_value_of("document(a/@href)");
    let outcome = transform(&folder, &lookup, "<a href='broken.xml'/>").await;
    assert_refused(outcome, "broken.xml, line 2");
    let outcome = transform(&folder, &lookup, "<a href='services.xml'/>").await;
    assert_refused(outcome, "it holds the profiles");
}

#[tokio::test]
async fn a_param_can_preserve_spaces_and_is_not_garbled_by_a_stray_byte() {
    let folder = Folder::new("");
    let template = root_template("<xsl:value-of select='$who'/>");
    let content = format!("{TEXT_OUTPUT}<xsl:param name='who'/>{template}");
    folder.write("x.xsl", stylesheet(&content));
    let params = [("stylesheet", "x.xsl"), ("who", " Müller, ")];
    let plugin = util("xslt", &params, "PreSend", "execute");
    let plugin = plugin.replace("'who'", "'who' xml:space='preserve'");
    let profile = service("one", "SEND", "queue:A", &plugin);
    let start_with_stray_byte = b"<Services><!-- \xe9 -->";
    let file = [start_with_stray_byte, profile.as_bytes(), b"</Services>"].concat();
    folder.write("services.xml", file);
    let gateway = Gateway::new(&folder.settings);
    let outcome = gateway.apply("one", Hook::PreSend, "<a/>").await;
    assert_eq!(outcome.unwrap(), " Müller, ".as_bytes());
}

#[tokio::test]
async fn an_error_that_libxml2_tolerates_is_accepted_unless_it_makes_the_result_wrong() {
    let folder = Folder::new("");
    let properties = format!("<a><![CDATA[{}]]></a>", "k=\"v\"\n".repeat(1001));
    for payload in [
        "<a xmlns='urn:bücher' xmlns:x='http://example.com/My Service'/>",
        "<a xml:id='1'><b xml:id='1'/></a>",
        &properties,
    ] {
        let actual = transform(&folder, COPY_EVERYTHING, payload).await.unwrap();
        assert_eq!(actual, xsltproc(&folder, &[], payload).stdout);
    }

    let huge_text = format!("<a>{}</a>", "ü text\r\n".repeat(1_400_000));
    let outcome = transform(&folder, COPY_EVERYTHING, &huge_text).await;
    assert_refused(outcome, "huge text node");

    let ambiguous_dtd =
        "<!ELEMENT a ((b,c)|(b,d))><!ELEMENT b EMPTY><!ELEMENT c EMPTY><!ELEMENT d EMPTY>";
    folder.write("a.dtd", ambiguous_dtd);
    let outcome = folder
        .apply("dtd", &[("schema", "a.dtd")], "validate", "<a><d/><d/></a>")
        .await;
    assert_refused(outcome, "determinist");
}
