//! The statements that take the most time.

use quorate_context::SqlNode;
use quorate_system::monitor::StatementRow;
use quorate_tools::html::{Html, duration, html, nothing, panel, table, whole};

use super::{Viewer, statement};

const TITLE: &str = "Slow statements";
const MAX_STATEMENTS: usize = 8;
/// Each node sends only its own slowest, but enough that the first few of their sum are among them.
const ASKED_OF_EACH_NODE: usize = 100;

pub async fn slowest(node: &SqlNode, viewer: &Viewer<'_>) -> Html {
    if !viewer.is_confirmed {
        let why = nothing("Statements are hidden until pg_global can confirm your role.");
        return panel(TITLE, &Html::default(), &why);
    }
    let mut rows = quorate_system::monitor::all_statements(node, ASKED_OF_EACH_NODE).await;
    rows.sort_by(|a, b| b.tally.total.total_cmp(&a.tally.total));
    let cells = |row: &StatementRow| {
        let [mean, max, total] = [row.tally.mean(), row.tally.max, row.tally.total].map(duration);
        let figures = [whole(row.tally.calls as f64), mean, max, total];
        html!(
            "<td title='Run by {}'>{}</td>{}",
            viewer.role_name(row.user()),
            statement(row.is_visible_to(&viewer.authority).then_some(&row.text)),
            figures.iter().map(|figure| html!("<td class='number'>{}</td>", figure)).collect::<Html>()
        )
    };
    let figures = ["Calls", "Mean", "Longest", "Total"].map(|name| html!("<th class='number'>{}</th>", name));
    let headings = html!("<th>Statement</th>{}", Html::from_iter(figures));
    let list = table(&headings, rows.iter().take(MAX_STATEMENTS).map(cells), "No statement has run yet.");
    panel(TITLE, &html!("more in <code>pg_stat_statements</code>"), &list)
}
