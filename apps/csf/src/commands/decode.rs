//! `csf decode`: looks up rows of a code table by their key.

use super::{Call, Exit, exit};
use crate::output::{fields, paragraphs};
use csf_codedecode::CodeDecode;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A table, a view, or a name under codedecode.files
    table: String,
    /// The column to look in
    key_column: String,
    /// The value to look for
    #[arg(allow_hyphen_values = true)]
    key: String,
    /// A further column of the key, with its value
    #[arg(long, num_args = 2, value_names = ["COLUMN", "KEY"])]
    and: Vec<String>,
    /// Print all matches; without this, several are an error
    #[arg(long)]
    all: bool,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let table = &arguments.table;
    let mut columns = vec![arguments.key_column.as_str()];
    let mut keys = vec![arguments.key.as_str()];
    // clap takes exactly two values for each `--and`, so nothing remains.
    let (further_keys, _remainder) = arguments.and.as_chunks();
    for [column, key] in further_keys {
        columns.push(column.as_str());
        keys.push(key.as_str());
    }
    let index = CodeDecode::new(&call.settings()?)?
        .index(table, &columns)
        .await?;
    if arguments.all {
        let records: Vec<_> = index.records_by(&keys)?.collect();
        let lines = paragraphs(records.iter().map(|record| fields(record.cells())));
        call.output.show(&records, lines)?;
        return exit(!records.is_empty());
    }
    match index.record_by(&keys)? {
        Some(record) => call.done(&record, fields(record.cells())),
        None => anyhow::bail!(
            "{table} has no row whose {} is {}",
            columns.join(" + "),
            keys.join(" + ")
        ),
    }
}
