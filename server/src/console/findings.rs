//! The damage that the nodes have found in their files. Without any, there is no panel.

use quorate_replication::Finding;
use quorate_tools::html::{self, Html, Tone, html, table};
use quorate_values::datetime::Timestamp;

use super::moment;

const MAX_FINDINGS: usize = 5;

pub fn panel(findings: &[Finding], now: Timestamp) -> Html {
    if findings.is_empty() {
        return Html::default();
    }
    let row = |finding: &Finding| {
        html!(
            "<td>{}</td><td>{}</td><td>{}</td><td>{}</td><td>{}</td>",
            moment(Timestamp::from_unix_micros(finding.found_at as i64), now),
            finding.node,
            finding.tablespace.as_deref().unwrap_or_default(),
            Tone::Bad.badge(finding.kind.name()),
            finding.detail
        )
    };
    let headings = html!("<th>UTC</th><th>Node</th><th>Tablespace</th><th>Kind</th><th></th>");
    let list = table(&headings, findings.iter().rev().take(MAX_FINDINGS).map(row), "");
    let aside = html!("more in <code>quorate.findings</code>");
    html!("<div class='wide'>{}</div>", html::panel("Damage found", &aside, &list))
}
