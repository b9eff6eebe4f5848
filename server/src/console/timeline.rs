//! The latest changes of views, quorums and nodes, and their causes.

use quorate_replication::Event;
use quorate_tools::html::{self, Html, Tone, html, table};
use quorate_values::datetime::Timestamp;

use super::moment;

const MAX_EVENTS: usize = 8;

pub fn time_of(event: &Event) -> Timestamp {
    Timestamp::from_unix_micros(event.at.as_micros() as i64)
}

pub fn panel(events: &[Event], now: Timestamp) -> Html {
    let row = |event: &Event| {
        html!(
            "<td>{}</td><td>{}</td><td><b>{}</b> {}</td>",
            moment(time_of(event), now),
            if event.is_failure { Tone::Bad } else { Tone::Plain }.badge(event.kind.name()),
            event.subject,
            event.message
        )
    };
    let (headings, rows) =
        (html!("<th>UTC</th><th>Change</th><th></th>"), events.iter().rev().take(MAX_EVENTS));
    let list = table(&headings, rows.map(row), "Nothing has changed since this node started.");
    html::panel("Timeline", &html!("more in <code>quorate.events</code>"), &list)
}
