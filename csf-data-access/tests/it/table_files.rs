use crate::assert_contains;
use csf_data_access::internal::{ReadOptions, TableFile, TextTable, write_csv};
use proptest::prelude::*;

const CLEAN: &str = "code,name,note\n008,Zürich,\"a, \"\"b\"\"\"\nNA,Genève,\n";

fn read_with(
    bytes: impl AsRef<[u8]>,
    adjust: impl FnOnce(&mut ReadOptions),
) -> Result<TextTable, String> {
    let mut options = ReadOptions::default();
    adjust(&mut options);
    TableFile::parse("f", bytes.as_ref(), &options)
        .map(TableFile::into_rows)
        .map_err(|error| error.to_string())
}

fn read(bytes: impl AsRef<[u8]>) -> Result<TextTable, String> {
    read_with(bytes, |_| {})
}

fn cells(table: &TextTable) -> Vec<Vec<&str>> {
    table
        .rows()
        .map(|row| row.cells().flatten().collect())
        .collect()
}

#[test]
fn a_file_as_people_save_it_reads_like_a_clean_one() {
    let clean = read(CLEAN).unwrap();
    assert_eq!(
        cells(&clean),
        [["008", "Zürich", "a, \"b\""], ["NA", "Genève", ""]]
    );
    let texts = [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', ",,\n,,,,\n\n"),
        format!("Codes of 2026\n\n{CLEAN}"),
        format!("\"Codes, all\",,\nExported today,,\n,,\n{CLEAN}"),
        "code;name;note\n008;Zürich;\"a, \"\"b\"\"\"\nNA;Genève;\n".into(),
        "sep=|\ncode|name|note\n008|Zürich|a, \"b\"\nNA|Genève\n".into(),
        "Codes, all\ncode\tname\tnote\n008\tZürich\ta, \"b\"\nNA\tGenève\t\n".into(),
        " code , name,note\n008 ,\u{a0}Zürich, \"a, \"\"b\"\" \" \n NA,Genève , \n".into(),
        ",code,name,note\n,008,Zürich,\"a, \"\"b\"\"\"\n,NA,Genève,\n".into(),
        r#"[{"code":"008","name":"Zürich","note":"a, \"b\""},
            {"name":"Genève","code":"NA","note":null}]"#
            .into(),
    ];
    let encoded = [
        CLEAN.chars().map(|character| character as u8).collect(),
        format!("\u{feff}{CLEAN}")
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect(),
        CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
        assert_eq!(
            read(&bytes).as_ref(),
            Ok(&clean),
            "{}",
            bytes.escape_ascii()
        );
    }
}

#[test]
fn what_only_looks_odd_is_read_as_it_is() {
    assert_eq!(
        cells(&read("item;price\ntea;1,50\ncake;2,00\n").unwrap()),
        [["tea", "1,50"], ["cake", "2,00"]]
    );
    assert_eq!(
        cells(&read("name\nA\n\"B, C\"\nD;E\nF\n").unwrap()),
        [["A"], ["B, C"], ["D;E"], ["F"]]
    );
    assert_eq!(
        cells(&read("a,b\n5\" nail,\"Big\" one\n\"x\r\ny\",'tis\n").unwrap()),
        [["5\" nail", "\"Big\" one"], ["x\ny", "'tis"]]
    );
    assert_eq!(
        cells(&read("{\"a\":1.50,\"b\":true}\n{\"a\":1e3}").unwrap()),
        [["1.50", "true"], ["1e3", ""]]
    );
}

#[test]
fn an_ambiguous_file_names_the_flag_that_resolves_it() {
    let (cyrillic, ..) = encoding_rs::WINDOWS_1251.encode("code,name\nRU,Российская Федерация\n");
    assert!(read(&cyrillic).unwrap_err().contains("--encoding"));
    let table = read_with(&cyrillic, |options| {
        options.encoding = Some("windows-1251".into());
    });
    assert_eq!(cells(&table.unwrap()), [["RU", "Российская Федерация"]]);
    assert!(read("a,b;c\n1,2;3\n").unwrap_err().contains("--delimiter"));
    assert_eq!(
        cells(&read_with("a,b;c\n1,2;3\n", |options| options.delimiter = Some(b';')).unwrap()),
        [["1,2", "3"]]
    );
    for titled in ["Codes\n\ncode\nA\n", "Exported,today\n\ncode,b,c\nA,2,3\n"] {
        assert!(
            read(titled).unwrap_err().contains("--header-row"),
            "{titled}"
        );
        let by_line = read_with(titled, |options| options.header_row = Some(3)).unwrap();
        assert_eq!(by_line.row(0).get("code"), Some("A"));
        let by_name = read_with(titled, |options| {
            options.likely_columns = vec!["CODE".into()];
        });
        assert_eq!(by_name.unwrap().len(), 1);
    }
}

#[test]
fn a_malformed_file_is_refused_with_its_place() {
    for (text, message) in [
        (
            "a,b\r1,\"x\ry\"\r2,\"open\r3,4\r".into(),
            "line 4: the quote that opens column 2 is never closed",
        ),
        (
            "a,b\n1,2\n3,4,5,6,7\n".into(),
            "line 3: column 3 has a value, but no name",
        ),
        (
            "a,b\n1,\"x\n2,\"y\"\n".into(),
            "line 2: column 2 goes on after its closing quote",
        ),
        ("a,A\n1,2\n".into(), "line 1: two columns are named"),
        (String::new(), "no header row"),
        (r#"[{"a":[1]}]"#.into(), "row 1: a is not text"),
        (
            format!("a,b\n1,{}\n", "x".repeat(2 << 20)),
            "line 2: column 2 is larger than the limit of 1 MiB",
        ),
        (
            (0..2000).map(|n| format!("c{n},")).collect(),
            "the limit of 1500 columns",
        ),
    ] {
        assert_contains(&read(&text).unwrap_err(), message);
    }
    let error = read(b"a\nZ\xc3\xbcrich\nGen\xe8ve\n").unwrap_err();
    assert_contains(&error, "line 3: this line is not UTF-8");
}

fn exported(table: &TextTable) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_csv(table, &mut bytes).unwrap();
    bytes
}

#[test]
fn no_exported_cell_is_a_formula() {
    let mut table = TextTable::new(["=a"]);
    for cell in ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", "-1.5", "x;=1"] {
        table.push([Some(cell)]).unwrap();
    }
    assert_eq!(
        String::from_utf8(exported(&table)).unwrap(),
        "\"'=a\"\n\"'=1+1\"\n\"'+1\"\n\"'-1+1\"\n\"'@SUM(A1)\"\n\"'\t=1\"\n-1.5\n\"x;=1\"\n"
    );
}

#[test]
fn an_export_is_never_taken_for_another_format() {
    for name in ["PK\x03\x04", "[a", "{a", "sep=;"] {
        let mut table = TextTable::new([name]);
        table.push([Some("x")]).unwrap();
        assert_eq!(read(exported(&table)), Ok(table));
    }
}

proptest! {
    #![proptest_config(csf_testkit::seeded(400))]

    #[test]
    fn an_export_reads_back_unchanged(
        rows in prop::collection::vec(
            ["[a=+'\",;|\t\r\n é1-]{1,6}", "[a=+'\",;|\t\r\n é1-]{0,6}", "[a' ]{0,2}"],
            0..6,
        )
    ) {
        let mut table = TextTable::new(["one", "two", "three"]);
        for row in &rows {
            table.push(row.iter().map(Some)).unwrap();
        }
        prop_assert_eq!(read(exported(&table)), Ok(table));
    }

    #[test]
    fn no_input_makes_the_reader_panic(
        text in "[a\",;\t\r\n é=\\[{:}\\]]{0,40}",
        noise in any::<Vec<u8>>(),
    ) {
        for outcome in [read(&text), read(&noise)] {
            match outcome {
                Ok(table) => prop_assert!(!table.columns().is_empty()),
                Err(error) => prop_assert!(error.starts_with('f'), "the error must name the file"),
            }
        }
    }
}

#[cfg(feature = "xlsx")]
mod workbooks {
    use super::*;
    use std::io::Write;

    fn archive(files: Vec<(String, String)>) -> Vec<u8> {
        let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        for (name, content) in files {
            zip.start_file(name, zip::write::SimpleFileOptions::default())
                .unwrap();
            zip.write_all(content.as_bytes()).unwrap();
        }
        zip.finish().unwrap().into_inner()
    }

    /// Style 1 has the format `000`, and style 2 is a date.
    fn workbook(sheets: &[&str]) -> Vec<u8> {
        let each = |line: &dyn Fn(usize) -> String| (0..sheets.len()).map(line).collect::<String>();
        let relation = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
        let listed = each(&|n| format!(r#"<sheet name="S{n}" sheetId="{}" r:id="r{n}"/>"#, n + 1));
        let related = each(&|n| {
            format!(
                r#"<Relationship Id="r{n}" Type="{relation}/worksheet"
                    Target="worksheets/s{n}.xml"/>"#
            )
        });
        let styles = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="000"/></numFmts>
            <cellXfs>
            <xf numFmtId="0"/><xf numFmtId="164"/><xf numFmtId="14"/></cellXfs></styleSheet>"#;
        let mut files = vec![
            (
                "_rels/.rels".into(),
                format!(
                    r#"<Relationships><Relationship Id="w" Type="{relation}/officeDocument"
                        Target="xl/workbook.xml"/></Relationships>"#
                ),
            ),
            (
                "xl/workbook.xml".into(),
                format!(r#"<workbook xmlns:r="{relation}"><sheets>{listed}</sheets></workbook>"#),
            ),
            (
                "xl/_rels/workbook.xml.rels".into(),
                format!("<Relationships>{related}</Relationships>"),
            ),
            ("xl/styles.xml".into(), styles.into()),
        ];
        for (n, rows) in sheets.iter().enumerate() {
            let content = format!("<worksheet><sheetData>{rows}</sheetData></worksheet>");
            files.push((format!("xl/worksheets/s{n}.xml"), content));
        }
        archive(files)
    }

    const SHEET: &str = r#"<row r="1"><c r="B1" t="inlineStr"><is><t>Title</t></is></c></row>
        <row r="3"><c r="B3" t="inlineStr"><is><t>code</t></is></c>
            <c r="C3" t="inlineStr"><is><t> n </t></is></c>
            <c r="D3" t="inlineStr"><is><t>day</t></is></c></row>
        <row r="4"><c r="B4" s="1"><v>8</v></c><c r="C4"><v>4.0</v></c>
            <c r="D4" s="2"><v>46024</v></c></row>
        <row r="900000"><c r="B900000"><v>12</v></c>
            <c r="C900000"><v>0.30000000000000004</v></c></row>"#;

    #[test]
    fn cells_read_as_the_spreadsheet_shows_them() {
        let table = read(workbook(&["", SHEET])).unwrap();
        assert_eq!(table.columns(), ["code", "n", "day"]);
        assert_eq!(
            cells(&table),
            [["008", "4", "2026-01-02"], ["12", "0.3", ""]]
        );
    }

    #[test]
    fn a_formula_counts_only_with_its_result() {
        let with = |cell: &str| {
            read(workbook(&[
                &SHEET.replace(r#"<c r="C4"><v>4.0</v></c>"#, cell)
            ]))
        };
        let number = with(r#"<c r="C4"><f>2+2</f><v>4</v></c>"#).unwrap();
        assert_eq!(number.row(0).get("n"), Some("4"));
        let empty_text = with(r#"<c r="C4" t="str"><f>""</f><v></v></c>"#).unwrap();
        assert_eq!(empty_text.row(0).get("n"), Some(""));
        let error = with(r#"<c r="C4"><f>2+2</f><v></v></c>"#).unwrap_err();
        assert_contains(&error, "line 4: column 3 has a formula with no result");
    }

    #[test]
    fn two_sheets_need_a_choice() {
        let bytes = workbook(&[SHEET, SHEET]);
        let error = read(&bytes).unwrap_err();
        assert_contains(&error, "the sheets S0, S1; name one with --sheet");
        let chosen = read_with(&bytes, |options| options.sheet = Some("s1".into()));
        assert_eq!(chosen.unwrap().len(), 2);
    }

    #[test]
    fn a_workbook_that_unpacks_to_gigabytes_is_refused() {
        let mut bytes = workbook(&[SHEET]);
        let directory = bytes
            .windows(4)
            .position(|window| window == b"PK\x01\x02")
            .unwrap();
        bytes[directory + 24..directory + 28].copy_from_slice(&(3_u32 << 30).to_le_bytes());
        assert_contains(&read(bytes).unwrap_err(), "more than the limit of 512 MiB");
    }
}
