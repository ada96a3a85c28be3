use super::{Call, Exit, exit};
use crate::output::fields;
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

pub(crate) async fn run(
    call: &Call,
    Arguments {
        table,
        key_column,
        key,
        and,
        all,
    }: Arguments,
) -> Exit {
    let more = and
        .as_chunks()
        .0
        .iter()
        .map(|[column, key]| (column.as_str(), key.as_str()));
    let (columns, keys): (Vec<_>, Vec<_>) = [(key_column.as_str(), key.as_str())]
        .into_iter()
        .chain(more)
        .unzip();
    let index = CodeDecode::new(&call.settings()?)?
        .index(&table, &columns)
        .await?;
    if all {
        let records: Vec<_> = index.records_by(&keys)?.collect();
        call.output.show(
            &records,
            records
                .iter()
                .map(|record| fields(record.cells()))
                .collect::<Vec<_>>()
                .join(&String::new()),
        )?;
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
