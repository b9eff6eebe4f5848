//! `quorate status`: the nodes, the copies, and how many more failures each tablespace can take.

use anyhow::Result;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::client::{Target, explain};
use crate::terminal::printable;

const REPORTS: [&str; 3] = [
    "SELECT name AS node, address, state,
            concat_ws(', ', CASE WHEN witness THEN 'witness' ELSE 'data' END,
                      CASE WHEN voter THEN 'voter' END, CASE WHEN draining THEN 'draining' END,
                      CASE WHEN disk_full THEN 'DISK FULL' END,
                      -- A node of an earlier release has no such column.
                      CASE WHEN to_jsonb(nodes) @> '{\"disk_stalled\": true}' THEN 'DISK STALLED' END) AS role
     FROM quorate.nodes ORDER BY name",
    "SELECT name AS tablespace, CASE WHEN available THEN 'available' ELSE 'UNAVAILABLE' END AS state,
            lock_site AS \"led by\", view_id AS view, write_quorum AS \"write quorum\",
            failures_tolerated AS \"more failures it can take\"
     FROM quorate.tablespaces ORDER BY name",
    "SELECT tablespace, node AS copy, votes,
            concat_ws(', ', state, CASE WHEN leaving THEN 'leaving' END,
                      copied_bytes / 1048576 || ' MB copied') AS state, lag
     FROM quorate.copies ORDER BY tablespace, node",
];

pub async fn run(url: Option<&str>) -> Result<()> {
    show(&Target::new(url)?).await
}

pub async fn show(server: &Target) -> Result<()> {
    let client = server.connect().await?;
    let mut tables = Vec::new();
    for sql in REPORTS {
        tables.push(align(&fetch(&client, sql).await?));
    }
    print!("{}", tables.join("\n"));
    Ok(())
}

/// The headings, then the rows.
pub async fn fetch(client: &Client, sql: &str) -> Result<Vec<Vec<String>>> {
    let line = |message| match message {
        SimpleQueryMessage::RowDescription(columns) => {
            Some(columns.iter().map(|c| c.name().to_uppercase()).collect())
        }
        // A tablespace's name may hold control characters, which a terminal would obey.
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|column| printable(row.get(column).unwrap_or("-"))).collect())
        }
        _ => None,
    };
    Ok(client.simple_query(sql).await.map_err(explain)?.into_iter().filter_map(line).collect())
}

pub fn align(lines: &[Vec<String>]) -> String {
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let pad = |(column, cell): (usize, &String)| format!("{cell:0$}  ", width(column));
    lines
        .iter()
        .map(|line| line.iter().enumerate().map(pad).collect::<String>().trim_end().to_owned() + "\n")
        .collect()
}
