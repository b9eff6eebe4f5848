//! The last backup, and the replication slots.

use quorate_tools::html::{self, Html, Tone, html, table};
use quorate_values::datetime::Timestamp;

use super::moment;
use crate::readers::{Readers, Slot};

pub fn panel(readers: &Readers, now: Timestamp) -> Html {
    let backup = match readers.last_backup {
        Some(reached) => html!("<p>The last backup reaches {} UTC.</p>", moment(reached, now)),
        None => html!("<p>No backup has been recorded.</p>"),
    };
    let row = |slot: &Slot| {
        let state = match (slot.is_lost, slot.is_active) {
            (true, _) => Tone::Bad.badge("lost"),
            (false, true) => Tone::Good.badge("being read"),
            (false, false) => Tone::Doubtful.badge("no reader"),
        };
        let lag = slot.lag.map(|lag| format!("{:.1} s", lag.as_secs_f64())).unwrap_or_default();
        html!("<td>{}</td><td>{}</td><td>{}</td>", slot.name, state, lag)
    };
    let headings = html!("<th>Slot</th><th>State</th><th>Behind by</th>");
    let slots = table(&headings, readers.slots.iter().map(row), "There is no replication slot.");
    let aside = html!("more in <code>pg_replication_slots</code>");
    html!(
        "<div class='wide'>{}</div>",
        html::panel("Backup and slots", &aside, &html!("{}{}", backup, slots))
    )
}
